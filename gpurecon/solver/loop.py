"""The one loop in which every iteration runs. A `Course` says what is run, and when it has ended."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from gpurecon.arrays import Array
from gpurecon.progress import progress_bar

State = dict[str, Array]
"""All that one iteration hands to the next. `state["image"]` is the estimate, in the solver's own units.

A solver with momentum keeps the image that it steps from in `state["ahead"]`.
"""


class Solver(ABC):
    """One method's iteration on one problem."""

    def start(self, image: Array) -> State:
        return {"image": image}

    @abstractmethod
    def step(self, state: State, iteration: int) -> State:
        """The next state; `iteration` counts from 0. It should not read from a device.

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

    @classmethod
    def after(cls, iterations: int) -> "Stopping":
        return cls(iterations=iterations, most=iterations)


class Record(NamedTuple):
    """One line of `Result.history`."""

    iteration: int  # from 1
    change: float  # RMS change of the image, over its RMS
    seconds: float  # since the first iteration began


@dataclass(kw_only=True)
class Run:
    """A run as it was at the last look. This is what a checkpoint stores."""

    name: str
    state: State
    history: list[Record] = field(default_factory=list)
    settled: bool = False
    screened: bool = False  # whether its start changed the data term
    least_misfit: float = math.inf
    cautious: bool = False  # it began to diverge, and has gone on without momentum


class Course(ABC):
    """The rules that a run follows. Reading from a GPU makes the host wait, so they look now and then."""

    def __init__(self, solver: Solver, run: Run, stopping: Stopping) -> None:
        self.solver = solver
        self.run = run
        self.stopping = stopping
        self.done = len(run.history)
        self.total = stopping.iterations or stopping.most

    @property
    def has_ended(self) -> bool:
        return self.done >= self.total or (self.run.settled and not self.stopping.iterations)

    @abstractmethod
    def step(self, state: State) -> State:
        """The state after one more iteration."""

    @abstractmethod
    def is_time_to_look(self) -> bool: ...

    @abstractmethod
    def look(self, state: State) -> None:
        """Judge the state, and leave the one to go on from in the run."""

    def is_asked_to_stop(self) -> bool:
        return False


class Saves(Protocol):
    def due(self) -> bool: ...
    def save(self, run: Run) -> None: ...


def iterate(course: Course, *, progress: bool, checkpoint: Saves | None = None) -> None:
    """Take the course's run to its end."""
    run = course.run
    state = run.state
    try:
        with progress_bar(run.name, course.total, course.done, show=progress) as bar:
            while not course.has_ended:
                if checkpoint and state is run.state:  # which must stay whole, to be saved on Ctrl-C
                    state = {name: values.copy() for name, values in state.items()}
                if run.cautious:
                    state["ahead"] = state["image"]
                state = course.step(state)
                course.done += 1
                bar.update()
                if course.done < course.total and not course.is_time_to_look():
                    continue
                course.look(state)
                state = run.state
                if checkpoint and checkpoint.due():
                    checkpoint.save(run)
                if course.is_asked_to_stop():
                    break
    except KeyboardInterrupt:
        if checkpoint:
            checkpoint.save(run)
        raise
    if checkpoint:
        checkpoint.save(run)
