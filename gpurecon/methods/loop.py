"""The loop that every iterative method runs in: history, callback, stopping, progress and checkpoints."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.errors import DivergenceError
from gpurecon.methods.base import Solver, State
from gpurecon.progress import progress_bar

# Reading from a GPU makes the host wait, so it is done this seldom. Every backend decides to stop at the
# same marks, so that all give the same image.
_REVIEW_EVERY = 5


class Record(NamedTuple):
    """One line of `Result.history`."""

    iteration: int  # from 1
    change: float  # RMS change of the image, over its RMS
    seconds: float  # since the first iteration began


@dataclass(frozen=True)
class Progress:
    """What a callback is given after each iteration. It returns True to stop."""

    iteration: int
    change: float
    seconds: float
    _image: Callable[[], Any] = field(repr=False)

    @property
    def image(self) -> Any:
        """A copy of the current image, like `Result.image`."""
        return self._image()


@dataclass
class Run:
    state: State
    history: list[Record] = field(default_factory=list)
    settled: bool = False


class Keeper(Protocol):
    def due(self) -> bool: ...
    def save(self, run: Run) -> None: ...


def _review(solver: Solver, before: Run, state: State, unread: list[tuple[Array, float]]) -> Run:
    history, movement = list(before.history), math.inf
    for squares, seconds in unread:
        moved, size = (float(value) for value in to_host(squares))
        if not math.isfinite(moved + size):
            raise DivergenceError(
                f"{solver.method.name} gave a non-finite image in iteration {len(history) + 1}; "
                "check the scale of the sinogram and any settings that were given"
            )
        history.append(Record(len(history) + 1, math.sqrt(moved / size) if size else 0.0, seconds))
        movement = math.sqrt(moved / state["image"].size)
    if len(history) % _REVIEW_EVERY:
        return Run(state, history)
    earlier = history[-1 - _REVIEW_EVERY].change if len(history) > _REVIEW_EVERY else math.inf
    stalled = history[-1].change > solver.stalled_above * earlier
    return Run(state, history, stalled or movement <= solver.settled_below)


def iterate(
    solver: Solver,
    *,
    resume: Run | None = None,
    callback: Callable[[Progress], Any] | None = None,
    present: Callable[[Array], Any] = lambda image: image,
    keeper: Keeper | None = None,
) -> Run:
    """Run to the end. `present` turns an image in 1/mm into what a callback should see."""
    backend, fixed = solver.problem.backend, solver.method.iterations
    xp, total = backend.xp, fixed or solver.most_iterations
    run = resume or Run(solver.start())
    state, unread = run.state, []
    began = time.perf_counter() - (run.history[-1].seconds if run.history else 0)
    try:
        with progress_bar(solver.method.name, total, len(run.history), show=solver.problem.progress) as bar:
            for done in range(len(run.history) + 1, total + 1):
                if run.settled and not fixed:
                    break
                previous, state = state["image"], solver.step(state, done - 1)
                squares = [xp.vdot(values, values) for values in (state["image"] - previous, state["image"])]
                unread.append((xp.stack(squares), time.perf_counter() - began))
                bar.update()
                if backend.asynchronous and not callback and done % _REVIEW_EVERY and done < total:
                    continue
                run, unread = _review(solver, run, state, unread), []
                if keeper and keeper.due():
                    keeper.save(run)
                if callback and _asks_to_stop(callback, solver, run, present):
                    break
    except KeyboardInterrupt:
        if keeper:
            keeper.save(run)
        raise
    if keeper:
        keeper.save(run)
    return run


def _asks_to_stop(
    callback: Callable[[Progress], Any], solver: Solver, run: Run, present: Callable[..., Any]
) -> bool:
    def image() -> Any:
        with solver.problem.backend.active():
            return present(solver.attenuation(run.state))

    answer = callback(Progress(*run.history[-1], image))
    return answer is True or answer is np.True_  # a logged number or list is not a request
