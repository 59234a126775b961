"""The usual course of a run: it keeps a history, stops once it settles, and notices if it diverges."""

import math
import time
from collections.abc import Callable

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.base import Backend
from gpurecon.backends.lazy import lazy, squared_norm
from gpurecon.errors import DivergenceError
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.loop import Course, Record, Run, Solver, State, Stopping

# A GPU is read this seldom. Every backend decides to stop at the same marks, so that all give the same image.
_LOOK_EVERY = 5


def probe_misfit(data: DataTerm, image: Array) -> float:
    """The mean squared residual over the noise's variance, in the views that a sweep visits first."""
    whole = data.subsets[0]
    probe, _ = whole.part(0, data.parts)
    residual = lazy(probe.measured) - data.backend.project(image, probe.rays)
    precision = data.precision_in(whole)
    with np.errstate(all="ignore"):  # an overflow is a rise
        return float((residual * residual * probe.weights * precision).sum()) / probe.measured.size


def has_risen(misfit: float, least: float) -> bool:
    """A fit that is still within the noise has not, since a prior raises it that far. NaN has."""
    return not misfit <= tuning.DIVERGING_MISFIT * max(least, 1.0)


def is_diverging(misfit: float, least: float, *, change: float, earlier_change: float) -> bool:
    """A strong prior worsens the fit too, but then the steps shrink."""
    return has_risen(misfit, least) and not change < tuning.SHRINKING_STEPS * earlier_change


class RecordedCourse(Course):
    """With `data` to judge its fit by, a run that begins to diverge loses its momentum.

    `asks_to_stop` is called after each iteration.
    """

    def __init__(
        self,
        solver: Solver,
        run: Run,
        stopping: Stopping,
        *,
        backend: Backend,
        data: DataTerm | None,
        asks_to_stop: Callable[[Run], bool] | None = None,
    ) -> None:
        super().__init__(solver, run, stopping)
        self._data = data
        self._asks_to_stop = asks_to_stop
        self._looks_each_time = asks_to_stop is not None or not backend.asynchronous
        self._unread: list[tuple[Array, Array]] = []  # the squared norms of each change and image
        self._began = time.perf_counter() - self._seconds_so_far()
        if not run.history:
            self._watch_fit()

    def step(self, state: State) -> State:
        previous = state["image"]
        state = self.solver.step(state, self.done)
        moved = squared_norm(lazy(state["image"]) - previous)
        self._unread.append((moved, squared_norm(state["image"])))
        return state

    def is_time_to_look(self) -> bool:
        return self._looks_each_time or self.done % _LOOK_EVERY == 0

    def look(self, state: State) -> None:
        norms = [(float(moved), float(size)) for moved, size in self._unread]
        self._unread = []
        history = self._longer_history(norms)
        movement = math.sqrt(norms[-1][0] / state["image"].size)
        settled = self._has_settled(history, movement)
        vars(self.run).update(state=state, history=history, settled=settled)  # at once, as Ctrl-C may save it
        self._watch_fit()

    def is_asked_to_stop(self) -> bool:
        return self._asks_to_stop is not None and self._asks_to_stop(self.run)

    def ended_unsettled(self) -> bool:
        """Whether the run diverged, and its safe steps have not brought the fit back."""
        if self._data is None or not self.run.cautious:
            return False
        return has_risen(probe_misfit(self._data, self.run.state["image"]), self.run.least_misfit)

    def _seconds_so_far(self) -> float:
        return self.run.history[-1].seconds if self.run.history else 0.0

    def _longer_history(self, norms: list[tuple[float, float]]) -> list[Record]:
        """Reading waits for the device, so the time since the last look is shared among the iterations."""
        history = list(self.run.history)
        times = np.linspace(self._seconds_so_far(), time.perf_counter() - self._began, len(norms) + 1)
        for (moved, size), seconds in zip(norms, times[1:].tolist(), strict=True):
            iteration = len(history) + 1
            if not math.isfinite(moved + size):
                raise DivergenceError(
                    f"{self.run.name} gave a non-finite image in iteration {iteration}; "
                    "check the scale of the sinogram and any settings that were given"
                )
            change = math.sqrt(moved / size) if size else 0.0
            history.append(Record(iteration=iteration, change=change, seconds=seconds))
        return history

    def _has_settled(self, history: list[Record], movement: float) -> bool:
        if len(history) % _LOOK_EVERY:
            return False
        if movement <= self.stopping.settled_below:
            return True
        if len(history) == _LOOK_EVERY:
            return False
        return history[-1].change > self.stopping.stalled_above * history[-1 - _LOOK_EVERY].change

    def _watch_fit(self) -> None:
        """Only momentum can make the steps diverge."""
        run = self.run
        has_momentum = "ahead" in run.state and not run.cautious
        if self._data is None or not has_momentum or len(run.history) % _LOOK_EVERY:
            return
        misfit = probe_misfit(self._data, run.state["image"])
        if run.history:
            earlier = run.history[max(0, len(run.history) - 1 - _LOOK_EVERY)]
            run.cautious = is_diverging(
                misfit, run.least_misfit, change=run.history[-1].change, earlier_change=earlier.change
            )
            run.settled &= not run.cautious
        run.least_misfit = min(run.least_misfit, misfit)
