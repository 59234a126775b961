"""Filling a volume slice by slice, so that a second run does only what the first left."""

import contextlib
import errno
import functools
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpurecon.errors import BackendError, InputError, VolumeError, one_line
from gpurecon.progress import progress_bar
from gpurecon.storage.fingerprint import digest
from gpurecon.storage.image import Image
from gpurecon.storage.lock import sole_writer
from gpurecon.storage.zarr import Volume
from gpurecon.volume import identity
from gpurecon.volume.memory import give_back_freed_memory
from gpurecon.volume.workers import Workers

_BATCH_BYTES = 2**26
_MOST_IN_BATCH = 8

Reader = Callable[[slice], Sequence[Sequence[Any]]]
"""Gives the arrays of each of some slices of a batch."""
Maker = Callable[[range, Sequence[Any], Sequence[int]], dict[int, np.ndarray]]
"""From a batch, each of its slices' arrays and the slices that are wanted, gives at least those."""


class Begun(Protocol):
    identity: dict[str, Any]
    """All but the input's values that shapes the result."""

    def unpack(self, folder: Path) -> None:
        """Decode into `folder`, which does not exist yet, an input that is slow to read slice by slice."""


class Job(Begun, Protocol):
    slices: int
    bytes_per_slice: int
    slab: int  # the slices that are made together; the first slab begins at slice 0
    separable: bool  # whether a slab's slices can also be made one by one

    def reader(self, batch: range) -> Reader: ...

    def plan(self, workers: Workers) -> tuple[int | None, Image, dict[str, Any]]:
        """A typical slice's index, if it can be stored as it is; that slice; and the settings for all."""

    def maker(self, plan: dict[str, Any], workers: Workers) -> Maker: ...


class _Task(NamedTuple):
    batch: range
    read: Reader
    wanted: Sequence[int]
    separable: bool


def _fingerprints(inputs: dict[int, Any]) -> dict[int, str | None]:
    """Of the values, flat, dark and weights. The rest follows from the same files."""
    distinct = {id(arrays): arrays for arrays in inputs.values() if not isinstance(arrays, InputError)}
    digests = {key: digest(*arrays[:4]) for key, arrays in distinct.items()}
    return {index: digests.get(id(arrays)) for index, arrays in inputs.items()}


def _inputs(task: _Task) -> Iterator[tuple[int, Any]]:
    """Each slice's arrays, or the error that reading it gives."""
    try:
        yield from zip(task.batch, task.read(slice(None)), strict=True)
    except InputError as fault:
        if not task.separable:
            yield from ((index, fault) for index in task.batch)
            return
        for offset, index in enumerate(task.batch):
            try:
                yield index, task.read(slice(offset, offset + 1))[0]
            except InputError as error:
                yield index, error


def _survey(path: Path | None, task: _Task) -> dict[int, tuple[str | None, bool, bool]]:
    """For each slice: its input's fingerprint, whether it is done, and whether the volume expects another."""
    volume = None if path is None else Volume(path)
    found = {}
    for index, given in _fingerprints(dict(_inputs(task))).items():
        made_from = expected = None if volume is None else volume.made_from(index)
        if volume is not None and made_from is None and not volume.has_failed(index):  # which may be mended
            expected = volume.plan["inputs"][index]
        found[index] = (
            given,
            made_from is not None,
            bool(expected and given and not given.startswith(expected)),
        )
    return found


def _attempt(make: Maker, batch: range, inputs: dict[int, Any], wanted: Sequence[int]) -> dict[int, Any]:
    """Each wanted slice's image, or its error. A fault of the machine is raised, and ends the run."""
    try:
        if faults := [inputs[index] for index in batch if isinstance(inputs[index], InputError)]:
            raise faults[0]
        return make(batch, [inputs[index] for index in batch], wanted)
    except (BackendError, MemoryError):
        raise
    except Exception as error:
        return dict.fromkeys(wanted, error)


def _fill(path: Path, plan: str, make: Maker, together: bool, task: _Task) -> dict[int, str]:
    """Returns the slices that failed."""
    volume = Volume(path, "r+", expected_plan=plan)
    give_back_freed_memory()
    failed = {}
    inputs = dict(_inputs(task))
    made = _attempt(make, task.batch, inputs, task.wanted) if together else {}
    fingerprints = _fingerprints(inputs)
    for index in task.wanted:
        image = made.get(index)
        if image is None or (isinstance(image, Exception) and task.separable):
            image = _attempt(make, range(index, index + 1), inputs, [index])[index]
        if isinstance(image, Exception):
            failed[index] = one_line(image)
            volume.mark_failed(index)
        else:
            volume.write(index, image, fingerprints[index] or "")
    return failed


def _batches(job: Job, indices: Sequence[int], workers: int) -> Iterator[range]:
    """Neighbouring slices are read together. Batches shrink near the end, so that workers finish together."""
    if job.slab > 1 or not job.separable:
        for first in sorted({index // job.slab * job.slab for index in indices}):
            yield range(first, min(first + job.slab, job.slices))
        return
    position = 0
    while position < len(indices):
        share = (len(indices) - position) // (3 * workers)
        size = max(1, min(_MOST_IN_BATCH, _BATCH_BYTES // job.bytes_per_slice, share))
        while indices[position + size - 1] != indices[position] + size - 1:
            size -= 1
        yield range(indices[position], indices[position] + size)
        position += size


def _tasks(job: Job, indices: Sequence[int], workers: int) -> Iterator[_Task]:
    wanted = set(indices)
    for batch in _batches(job, indices, workers):
        yield _Task(batch, job.reader(batch), [index for index in batch if index in wanted], job.separable)


def refusal(path: Path, differing: str) -> InputError:
    return InputError(
        f"{path} was begun with {differing}; repeat the first command, use another name, or pass --overwrite "
        "(overwrite=True) to start again"
    )


def earlier_volume(job: Begun, path: Path, overwrite: bool) -> Volume | None:
    """The volume at `path`, if it was begun with the job's settings."""
    try:
        volume = Volume(path)
        if differing := identity.differences(volume.plan["identity"], job.identity):
            raise refusal(path, "another " + " and ".join(differing))
    except InputError:
        if overwrite or not path.exists():
            return None
        raise
    return None if overwrite and not volume.is_current else volume


def _begin(
    job: Job, path: Path, workers: Workers, overwrite: bool, progress: bool
) -> tuple[Volume, list[int]]:
    """The volume, new or checked against the job, and the slices that it lacks.

    `overwrite` spares an unfinished volume of the same job, so that repeating a command never loses work.
    """
    volume = earlier_volume(job, path, overwrite)
    found: dict[int, tuple[str | None, bool, bool]] = {}
    survey = functools.partial(_survey, None if volume is None else path)
    with progress_bar("checking", job.slices, show=progress) as bar:
        for task, result in workers.map(survey, _tasks(job, range(job.slices), workers.count)):
            found |= result or dict.fromkeys(task.batch, (None, False, False))
            bar.update(len(task.batch))
    fingerprints, done, changed = zip(*(found[index] for index in range(job.slices)), strict=True)
    if overwrite and (any(changed) or (all(done) and volume is not None and volume.is_finished)):
        volume = None
        done = (False,) * job.slices
    elif any(changed):
        raise refusal(path, f"another input: slice {changed.index(True)} differs")
    if volume is None:
        guide, first, plan = job.plan(workers)
        plan["identity"] = identity.fingerprints(job.identity)
        plan["inputs"] = [fingerprint and fingerprint[:16] for fingerprint in fingerprints]
        volume = Volume.create(path, job.slices, first, plan)
        if guide is not None and (given := fingerprints[guide]):
            Volume(path, "r+").write(guide, first.values, given)
            done = tuple(index == guide for index in range(job.slices))
    return volume, [index for index in range(job.slices) if not done[index]]


@contextlib.contextmanager
def alone(job: Begun, path: Path, overwrite: bool) -> Iterator[None]:
    """As the only writer of `path`, and with the job's input unpacked."""
    scratch = path.with_name(f".{path.name[:200]}.unpacked")
    with _naming_the_output(path), sole_writer(path):
        earlier_volume(job, path, overwrite)  # a refusal comes before the work
        shutil.rmtree(scratch, ignore_errors=True)  # a killed run's
        try:
            job.unpack(scratch)
            yield
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


@contextlib.contextmanager
def _naming_the_output(path: Path) -> Iterator[None]:
    """The system's error for a full disk names a chunk, or nothing."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        advice = "the same command resumes once there is room"
        raise OSError(error.errno, f"cannot write {path}: {os.strerror(error.errno)}; {advice}") from error


def run(job: Job, path: Path, workers: Workers, overwrite: bool, progress: bool) -> Volume:
    with alone(job, path, overwrite):
        return _run_alone(job, path, workers, overwrite, progress)


def _run_alone(job: Job, path: Path, workers: Workers, overwrite: bool, progress: bool) -> Volume:
    volume, missing = _begin(job, path, workers, overwrite, progress)
    fill = functools.partial(_fill, path, volume.plan_digest(), job.maker(volume.plan, workers), job.slab > 1)
    failed: dict[int, str] = {}
    results: Any = workers.map(fill, _tasks(job, missing, workers.count))
    with (
        contextlib.closing(results),
        progress_bar("slices", job.slices, job.slices - len(missing), show=progress) as bar,
    ):
        for task, result in results:
            lost = (index for index in task.wanted if result is None and volume.made_from(index) is None)
            failed |= result or dict.fromkeys(lost, "its worker died several times")
            bar.update(len(task.wanted))
    volume.finish()
    if failed:
        failed = dict(sorted(failed.items()))
        first = next(iter(failed))
        raise VolumeError(
            f"slice{'s' * (len(failed) > 1)} {', '.join(map(str, failed))} failed, and the other "
            f"{job.slices - len(failed)} are in {path}; a second run tries only these. "
            f"Slice {first}: {failed[first]}",
            failed,
        )
    return volume
