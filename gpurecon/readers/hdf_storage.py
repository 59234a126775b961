"""How an HDF5 dataset's values are stored: in which files, how compressed, and whether all are there.

HDF5 gives the fill value for a chunk that was never written and for a virtual source that it cannot find.
"""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers.recording import Holes, Key

_DEEPEST = 8  # virtual datasets within virtual datasets
_MOST_SOURCES = 100_000


def opened(path: Path) -> Any:
    import h5py
    import hdf5plugin  # noqa: F401  (it registers the filters that detectors use)

    return h5py.File(path, "r")


def _filters(dataset: Any) -> list[int]:
    settings = dataset.id.get_create_plist()
    return [settings.get_filter(index)[0] for index in range(settings.get_nfilters())]


def values_of(dataset: Any, key: Key) -> np.ndarray:
    import h5py

    try:
        return dataset[key]
    except OSError as error:
        if lacking := [code for code in _filters(dataset) if not h5py.h5z.filter_avail(code)]:
            raise InputError(
                f"{dataset.name} in {dataset.file.filename} is compressed with HDF5 filter {lacking[0]}, "
                "which "
                "is not installed; set HDF5_PLUGIN_PATH to its folder"
            ) from error
        raise


def _places(dataset: Any, name: str) -> list[Path]:
    """Where HDF5 looks for a virtual source's file, in its order."""
    home = Path(dataset.file.filename)
    path = Path(name)
    if name == ".":
        return [home]
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(home.parent)).split(os.pathsep)
    tail = path.name if path.is_absolute() else name
    folders = (*(Path(each) for each in prefixes if each), home.parent, Path(), home.resolve().parent)
    return [path] * path.is_absolute() + [Path(folder, tail) for folder in folders]


@contextlib.contextmanager
def _source(dataset: Any, mapping: Any) -> Iterator[Any]:
    """The dataset behind a virtual one's mapping, or None."""
    with contextlib.ExitStack() as stack:
        try:
            path = next(filter(Path.is_file, _places(dataset, mapping.file_name.replace("%%", "%"))))
            found = stack.enter_context(opened(path))[mapping.dset_name.replace("%%", "%")]
        except (StopIteration, OSError, KeyError, RuntimeError):
            found = None
        yield found if hasattr(found, "shape") else None


def _mappings(dataset: Any) -> list[Any]:
    return dataset.virtual_sources() if dataset.is_virtual else []


def files_behind(dataset: Any, seen: set[tuple[str, str]] | None = None) -> tuple[Path, ...]:
    """Where a dataset's values may lie: behind an external link, in virtual sources or in raw files."""
    home = Path(dataset.file.filename)
    seen = set() if seen is None else seen
    if (place := (str(home.resolve()), dataset.name)) in seen or len(seen) > _MOST_SOURCES:
        return ()
    seen.add(place)
    files = [
        home,
        *(path for name, *_ in dataset.external or () for path in (Path(name), home.parent / name)),
    ]
    for mapping in {(each.file_name, each.dset_name): each for each in _mappings(dataset)}.values():
        with _source(dataset, mapping) as source:
            files += () if source is None else files_behind(source, seen)
    return tuple(files)


def piece_of(dataset: Any) -> tuple[int, ...] | None:
    for mapping in _mappings(dataset)[:1]:
        with _source(dataset, mapping) as source:
            compressed = source is not None and source.ndim > 1 and _filters(source)
            return ((1,) * dataset.ndim + source.chunks)[-dataset.ndim :] if compressed else None
    return dataset.chunks if _filters(dataset) else None


def _unwritten(dataset: Any) -> np.ndarray:
    """For each index along the first axis, whether some of it was never written."""
    count = dataset.shape[0]
    chunk = dataset.chunks
    if chunk is None:
        return np.full(count, not dataset.external and dataset.id.get_storage_size() == 0)
    along, *across = (-(-size // step) for size, step in zip(dataset.shape, chunk, strict=True))
    if dataset.id.get_num_chunks() == along * math.prod(across):
        return np.zeros(count, bool)
    starts: list[int] = []
    dataset.id.chunk_iter(lambda written: starts.append(written.chunk_offset[0] // chunk[0]))
    return np.repeat(np.bincount(np.array(starts, int), minlength=along) < math.prod(across), chunk[0])[
        :count
    ]


def _frames(space: Any, count: int) -> np.ndarray:
    """The indices along the first axis that a selection touches."""
    import h5py

    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return np.arange(count)
    if not space.is_regular_hyperslab():
        low, high = space.get_select_bounds()
        return np.arange(low[0], high[0] + 1)
    start, stride, blocks, length = (each[0] for each in space.get_regular_hyperslab())
    return (start + stride * np.arange(min(blocks, count))[:, None] + np.arange(min(length, count))).ravel()


def _absent(dataset: Any, depth: int = 0) -> tuple[np.ndarray, str]:
    count = dataset.shape[0]
    cause = "was not written in full; the file may be truncated, or its scan aborted"
    if not dataset.is_virtual:
        return _unwritten(dataset), cause
    absent, mapped = np.zeros((2, count), bool)
    for mapping in _mappings(dataset):
        frames = _frames(mapping.vspace, count)
        mapped[frames := frames[frames < count]] = True
        with _source(dataset, mapping) as source:
            if source is None or depth > _DEEPEST:
                where = mapping.dset_name if mapping.file_name == "." else mapping.file_name
                absent[frames] = True
                cause = f"takes its values from {where}, which is missing or lacks them"
            elif source.ndim == dataset.ndim and source.size:
                lacking = np.append(_absent(source, depth + 1)[0], True)  # the last stands for beyond its end
                own = np.minimum(_frames(mapping.src_space, len(frames)), len(source))[: len(frames)]
                absent[frames] |= lacking[own] if len(own) == len(frames) else lacking[own].any()
    return absent | ~mapped, cause


def holes_in(path: Path, name: bytes) -> Holes | None:
    with opened(path) as file:
        if not (dataset := file[name]).ndim or not dataset.size:
            return None
        absent, cause = _absent(dataset)
    if not len(indices := np.flatnonzero(absent)):
        return None
    where = f"{len(indices)} of its {len(absent)} frames, from {indices[0]}"
    return Holes(indices, f"{os.fsdecode(name)} in {path} {cause} ({where})")
