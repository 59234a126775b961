"""A workspace in a folder. It keeps which tasks are done, so a run that is repeated does only the rest.

An array is a file for each chunk. A task writes only chunks of its own, and then its mark.
"""

import collections
import functools
import io
import math
import shutil
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends import get_backend
from gpurecon.backends.base import Backend
from gpurecon.errors import VolumeError
from gpurecon.passes.boxes import Box, index_of, shared, touched
from gpurecon.passes.workspace import Bench, Found, Pass, Store, Stored, Workspace
from gpurecon.progress import Clock
from gpurecon.run.options import Options
from gpurecon.storage.writing import replace_whole
from gpurecon.threads import on_threads, usual_threads
from gpurecon.volume.memory import give_back_freed_memory
from gpurecon.volume.workers import Workers

_MOST_WRITERS = 2  # each holds a copy of a chunk
_KEPT_BY_THREAD = 2**26  # bytes, which the allocator may hold for a thread that has ended


class DamagedWorkError(VolumeError):
    """A file that was marked as done is missing or cut short, as after a power cut."""


def _write_whole(path: Path, content: bytes | memoryview) -> None:
    path.parent.mkdir(exist_ok=True)
    replace_whole(path, content)


@dataclass(frozen=True)
class DiskStore(Store):
    folder: Path

    def _path(self, array: Stored, chunk: Box) -> Path:
        return self.folder / array.name / ".".join(str(span.start) for span in chunk)

    def _mapped(self, array: Stored, chunk: Box) -> np.ndarray:
        path = self._path(array, chunk)
        shape = (*array.front, *map(len, chunk), array.shape[3])
        if not path.is_file() or path.stat().st_size != 4 * math.prod(shape):
            raise DamagedWorkError(f"{path} is damaged")
        return np.memmap(path, np.float32, "r", shape=shape)

    def read(self, array: Stored, box: Box) -> Array:
        values = np.empty((*array.front, *map(len, box), array.shape[3]), np.float32)
        for chunk in touched(box, array.shape, array.chunk):
            part = shared(box, chunk)
            values[index_of(part, box)] = self._mapped(array, chunk)[index_of(part, chunk)]
        return values

    def write(self, array: Stored, box: Box, values: Array) -> None:
        values = to_host(values)

        def write_chunk(chunk: Box) -> None:
            assert shared(box, chunk) == chunk
            part = np.ascontiguousarray(values[index_of(chunk, box)], np.float32)
            _write_whole(self._path(array, chunk), part.data)

        chunks = list(touched(box, array.shape, array.chunk))
        at_once = min(len(chunks), usual_threads(), _MOST_WRITERS)
        collections.deque(on_threads(write_chunk, chunks, at_once), 0)

    def drop(self, *arrays: Stored) -> None:
        for array in arrays:
            shutil.rmtree(self.folder / array.name, ignore_errors=True)


def _backend(options: Options) -> Backend:
    return get_backend(options.backend, threads=options.threads, projector=options.projector)


def _on_bench(store: Store, options: Options, task: Callable[[Bench, Any], Any], item: Any) -> list[Any]:
    """The result is in a list, since a worker that died gives None."""
    backend = _backend(options)
    give_back_freed_memory()
    with backend.active():
        return [task(Bench(store=store, backend=backend), item)]


def _marked(
    marks: Path,
    task: Callable[[Bench, Any], Found | None],
    takes_list: bool,
    bench: Bench,
    items: dict[int, Any],
) -> None:
    found = task(bench, list(items.values()) if takes_list else next(iter(items.values())))
    content = io.BytesIO()
    if found:
        np.savez(content, **found)  # type: ignore[arg-type]
    for index in items:
        _write_whole(marks / str(index), content.getvalue())


def _found_in(mark: Path) -> Found:
    try:
        with np.load(mark, allow_pickle=False) as stored:
            return dict(stored)
    except (EOFError, ValueError, zipfile.BadZipFile) as error:
        raise DamagedWorkError(f"{mark} is damaged") from error


class DiskWorkspace(Workspace):
    def __init__(
        self,
        folder: Path,
        workers: Workers,
        options: Options,
        clock: Clock,
        *,
        spare_bytes: float,
        needed_bytes: float,
    ) -> None:
        self.store = DiskStore(folder)
        self.clock = clock
        self.spare_bytes = spare_bytes
        self._most_threads = min(
            workers.threads or usual_threads(), 1 + (spare_bytes - needed_bytes) / _KEPT_BY_THREAD
        )
        self._folder = folder
        self._workers = workers
        self._options = options._replace(threads=workers.threads)

    def each(
        self, task: Callable[[Bench, Any], Any], items: Sequence[Any], bytes_each: int | None = None
    ) -> Iterator[tuple[Any, Any]]:
        """Each item with its result, as they finish. Nothing is kept."""
        work = functools.partial(_on_bench, self.store, self._options, task)
        results: Iterable[tuple[Any, Any]]
        if self._workers.client is None and bytes_each and not _backend(self._options).asynchronous:
            threads = int(np.clip(self.spare_bytes / bytes_each, 1, self._most_threads))
            results = zip(items, on_threads(work, items, threads), strict=True)
        else:
            results = self._workers.map(work, items)
        for item, result in results:
            if result is None:
                raise VolumeError(
                    "a worker died several times, perhaps for lack of memory; a second run goes on"
                )
            yield item, result[0]
        give_back_freed_memory()

    def run(self, step: Pass) -> Iterable[Found]:
        marks = self._folder / f"done {step.name}"
        missing = [index for index in range(len(step.items)) if not (marks / str(index)).exists()]
        share = step.work / len(step.items)
        self.clock.expect(-share * (len(step.items) - len(missing)))
        count = step.together or 1
        lists = [
            {at: step.items[at] for at in missing[first : first + count]}
            for first in range(0, len(missing), count)
        ]
        for items, _ in self.each(
            functools.partial(_marked, marks, step.task, bool(step.together)), lists, step.bytes_each
        ):
            self.clock.advance(share * len(items))
        return (_found_in(marks / str(index)) for index in range(len(step.items)))
