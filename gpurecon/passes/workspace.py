"""Where a run's arrays lie between its passes, and what runs the tasks of a pass."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.base import Backend
from gpurecon.backends.lazy import assign
from gpurecon.passes.boxes import Box, index_of, whole
from gpurecon.progress import Clock
from gpurecon.threads import on_threads

Found = dict[str, np.ndarray]
"""The small results of a task."""


class Stored(NamedTuple):
    """An array of a store. It is written in whole chunks, and read in any boxes."""

    name: str
    shape: tuple[int, ...]  # three axes, and the channels
    chunk: tuple[int, ...]  # along the three
    front: tuple[int, ...] = ()  # further axes before those


class Store(ABC):
    @abstractmethod
    def read(self, array: Stored, box: Box) -> Array:
        """Which may be the store's own memory."""

    @abstractmethod
    def write(self, array: Stored, box: Box, values: Array) -> None: ...

    @abstractmethod
    def drop(self, *arrays: Stored) -> None: ...


class Bench(NamedTuple):
    """What a task works with."""

    store: Store
    backend: Backend

    def read(self, array: Stored, box: Box) -> Array:
        return self.backend.asarray(self.store.read(array, box))


class Pass(NamedTuple):
    name: str  # which no other pass of the run has
    task: Callable[[Bench, Any], Found | None]
    items: Sequence[Any]
    work: float  # in the units of passes/work.py
    bytes_each: int | None = None  # for tasks that use one thread each, and so run side by side
    together: int | None = None  # for a task that takes a list of items; how many must not change a result


class Workspace(ABC):
    store: Store
    clock: Clock
    spare_bytes: float  # that a process has for its tasks

    @abstractmethod
    def run(self, step: Pass) -> Iterable[Found]:
        """Do all its tasks. Their results come in the order of the items."""


class MemoryStore(Store):
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._arrays: dict[str, Array] = {}

    def read(self, array: Stored, box: Box) -> Array:
        return self._arrays[array.name][index_of(box)]

    def write(self, array: Stored, box: Box, values: Array) -> None:
        if box == whole(array.shape):
            self._arrays[array.name] = values
            return
        if array.name not in self._arrays:  # by setdefault, since another thread may be here too
            self._arrays.setdefault(array.name, self._backend.xp.empty(array.front + array.shape, np.float32))
        assign(self._arrays[array.name][index_of(box)], values)

    def drop(self, *arrays: Stored) -> None:
        for array in arrays:
            self._arrays.pop(array.name, None)


class MemoryWorkspace(Workspace):
    spare_bytes = 2**28

    def __init__(self, backend: Backend, clock: Clock) -> None:
        self.store = MemoryStore(backend)
        self.clock = clock
        self._bench = Bench(store=self.store, backend=backend)

    def run(self, step: Pass) -> Iterable[Found]:
        items = step.items
        if step.together:
            items = [items[first : first + step.together] for first in range(0, len(items), step.together)]
        # A task's temporaries are many times its piece, so only a few of the pieces are handled at once.
        threads = min(self._bench.backend.threads, 2 + len(items) // 4) if step.bytes_each else 1
        results = []
        for found in on_threads(lambda item: step.task(self._bench, item), items, threads):
            results.append(found or {})
            self.clock.advance(step.work / len(items))
        return results
