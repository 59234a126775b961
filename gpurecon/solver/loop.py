"""The loop that every iterative method runs in: history, callback, stopping, progress and checkpoints."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.base import Backend
from gpurecon.backends.lazy import lazy, squared_norm
from gpurecon.errors import DivergenceError
from gpurecon.progress import progress_bar
from gpurecon.solver.watch import has_risen, is_diverging

# Reading from a GPU makes the host wait, so it is done this seldom. Every backend decides to stop at the
# same marks, so that all give the same image.
_REVIEW_EVERY = 5

State = dict[str, Array]
"""All that one iteration hands to the next. `state["image"]` is the estimate, in the solver's own units."""


class Solver(ABC):
    """One method's iteration on one problem."""

    def start(self, image: Array) -> State:
        return {"image": image}

    @abstractmethod
    def step(self, state: State, iteration: int) -> State:
        """The next state; `iteration` counts from 0. It never reads from a device.

        To save memory it may take from `state`, or write over, any array but the image.
        """

    @abstractmethod
    def attenuation(self, image: Array) -> Array:
        """A state's image in 1/mm."""


class Stopping(NamedTuple):
    iterations: int | None  # exactly so many, or else by the rules below
    most: int
    settled_below: float = 0.0  # the RMS change in one iteration, in the solver's units
    stalled_above: float = math.inf  # the change, over what it was five iterations before


class Record(NamedTuple):
    """One line of `Result.history`."""

    iteration: int  # from 1
    change: float  # RMS change of the image, over its RMS
    seconds: float  # since the first iteration began


@dataclass(frozen=True)
class Progress:
    """What a callback is given after each iteration. The callback returns True to stop.

    iteration: counted from 1.
    change: the RMS change of the image in this iteration, over its RMS.
    seconds: since the first iteration began.
    """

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
    """A run as far as its last reviewed iteration."""

    name: str
    state: State
    history: list[Record] = field(default_factory=list)
    settled: bool = False
    screened: bool = False
    least_misfit: float = math.inf
    cautious: bool = False  # it began to diverge, and has gone on without momentum


class Saves(Protocol):
    def due(self) -> bool: ...
    def save(self, run: Run) -> None: ...


def _review(run: Run, state: State, unread: list[tuple[Any, Any]], stopping: Stopping, began: float) -> None:
    """Reading waits for the device, so the time since the last review is shared out among the iterations."""
    history, movement, read = list(run.history), math.inf, [tuple(map(float, squares)) for squares in unread]
    times = np.linspace(history[-1].seconds if history else 0, time.perf_counter() - began, len(read) + 1)
    for (moved, size), seconds in zip(read, times[1:].tolist(), strict=True):
        if not math.isfinite(moved + size):
            raise DivergenceError(
                f"{run.name} gave a non-finite image in iteration {len(history) + 1}; "
                "check the scale of the sinogram and any settings that were given"
            )
        history.append(Record(len(history) + 1, math.sqrt(moved / size) if size else 0.0, seconds))
        movement = math.sqrt(moved / state["image"].size)
    earlier = history[-1 - _REVIEW_EVERY].change if len(history) > _REVIEW_EVERY else math.inf
    stalled = history[-1].change > stopping.stalled_above * earlier
    settled = len(history) % _REVIEW_EVERY == 0 and (stalled or movement <= stopping.settled_below)
    vars(run).update(state=state, history=history, settled=settled)  # at once, as Ctrl-C may save it


def _watch(run: Run, misfit: Callable[[Array], float]) -> None:
    """Only momentum can make the steps diverge, and it lives in the state's `ahead`."""
    if run.cautious or "ahead" not in run.state or len(run.history) % _REVIEW_EVERY:
        return
    now = misfit(run.state["image"])
    if run.history:
        earlier = run.history[max(0, len(run.history) - 1 - _REVIEW_EVERY)]
        run.cautious = is_diverging(now, run.least_misfit, run.history[-1].change, earlier.change)
        run.settled &= not run.cautious
    run.least_misfit = min(run.least_misfit, now)


def ended_unsettled(run: Run, misfit: Callable[[Array], float]) -> bool:
    """Whether the run diverged, and its safe steps have not brought the fit back."""
    return run.cautious and has_risen(misfit(run.state["image"]), run.least_misfit)


def _step(solver: Solver, state: State, iteration: int) -> tuple[State, tuple[Any, Any]]:
    """The next state, and the squared norms of the image's change and of the image."""
    previous, state = state["image"], solver.step(state, iteration)
    return state, (squared_norm(lazy(state["image"]) - previous), squared_norm(state["image"]))


def iterate(
    solver: Solver,
    run: Run,
    stopping: Stopping,
    backend: Backend,
    *,
    progress: bool,
    callback: Callable[[Progress], Any] | None = None,
    present: Callable[[Array], Any] = lambda image: image,
    checkpoint: Saves | None = None,
    misfit: Callable[[Array], float] | None = None,
) -> None:
    """Take `run` to its end. `present` turns an image in 1/mm into what a callback should see.

    With `misfit`, which judges a state's image, a run that begins to diverge loses its momentum.
    """

    def asks_to_stop(image: Array) -> bool:
        def shown() -> Any:
            with backend.active():
                return present(solver.attenuation(image))

        answer = callback and callback(Progress(*run.history[-1], shown))
        return answer is True or answer is np.True_  # a logged number or list is not a request

    total, state, unread = stopping.iterations or stopping.most, run.state, []
    began = time.perf_counter() - (run.history[-1].seconds if run.history else 0)
    if misfit and not run.history:
        _watch(run, misfit)
    try:
        with progress_bar(run.name, total, len(run.history), show=progress) as bar:
            for done in range(len(run.history) + 1, total + 1):
                if run.settled and not stopping.iterations:
                    break
                if checkpoint and state is run.state:  # which must stay whole, to be saved on Ctrl-C
                    state = {name: values.copy() for name, values in state.items()}
                if run.cautious:
                    state = state | {"ahead": state["image"]}
                state, squares = _step(solver, state, done - 1)
                unread.append(squares)
                bar.update()
                if backend.asynchronous and not callback and done % _REVIEW_EVERY and done < total:
                    continue
                _review(run, state, unread, stopping, began)
                unread = []
                if misfit:
                    _watch(run, misfit)
                if checkpoint and checkpoint.due():
                    checkpoint.save(run)
                if asks_to_stop(state["image"]):
                    break
    except KeyboardInterrupt:
        if checkpoint:
            checkpoint.save(run)
        raise
    if checkpoint:
        checkpoint.save(run)
