"""TIFF stacks and folders."""

import contextlib
import functools
import logging
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers.recording import PROJECTIONS, Key, Lazy, Recording
from gpurecon.storage.reading import check_readable, check_size, reading

SUFFIXES = (".tif", ".tiff")
_FIELDS = {"flat": "flat|white", "dark": "dark"}


class _Complaints(logging.Filter):
    """tifffile only logs that a stack breaks off, and gives the pages before the break."""

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            raise ValueError(record.getMessage())
        return False


@contextlib.contextmanager
def open_file(path: Path) -> Iterator[Any]:
    import tifffile

    log, complaints = logging.getLogger("tifffile"), _Complaints()
    log.addFilter(complaints)
    try:
        with reading(check_readable(path), "a TIFF file"), tifffile.TiffFile(path) as file:
            yield file
    finally:
        log.removeFilter(complaints)


def _shape(file: Any) -> tuple[int, ...]:
    """Pages that were appended one by one each make a series of their own."""
    first, *others = file.series
    if others and all(each.shape == first.shape for each in others):
        return (len(file.series), *first.shape)
    return first.shape


def _fetch_file(path: Path, shape: tuple[int, ...], key: Key) -> np.ndarray:
    with open_file(path) as file:
        first = file.series[0]
        if _shape(file) != shape:
            raise InputError(f"{path} has shape {_shape(file)}, but the files before it have {shape}")
        if shape == first.shape and first.dataoffset is not None:
            dtype = first.dtype.newbyteorder(file.byteorder)
            return np.array(np.memmap(path, dtype, "r", first.dataoffset, shape)[key])
        page = first.keyframe.shape
        check_size(f"a page of {path}", page)
        pages = [each for series in file.series for each in series]
        outer = shape[: max(len(shape) - len(page), 0)]
        wanted = np.arange(math.prod(outer)).reshape(outer)[key[: len(outer)]]
        inner = shape[len(outer) :]
        return np.array([pages[at].asarray().reshape(inner)[key[len(outer) :]].copy() for at in wanted.flat])


def _fetch_files(paths: Sequence[Path], shape: tuple[int, ...], key: Key) -> np.ndarray:
    return np.array([_fetch_file(path, shape, key[1:]) for path in paths[key[0]]])


def open_array(*paths: Path) -> Lazy:
    """Several files are stacked along a new first axis, in natural order."""
    ordered = natural_order(paths)
    with open_file(ordered[0]) as file:
        shape, dtype, attributes = _shape(file), file.series[0].dtype, {"axes": file.series[0].axes}
    if len(paths) == 1:
        return Lazy(paths[0], shape, dtype, functools.partial(_fetch_file, paths[0], shape), attributes)
    fetch = functools.partial(_fetch_files, ordered, shape)
    return Lazy(ordered[0].parent, (len(paths), *shape), dtype, fetch, other_files=tuple(ordered))


def natural_order(paths: Sequence[Path]) -> list[Path]:
    from natsort import natsorted, ns

    return natsorted(paths, alg=ns.PATH | ns.IGNORECASE)


def files_in(folder: Path) -> list[Path]:
    with reading(folder, "a folder"):
        return [p for p in folder.iterdir() if p.suffix.lower() in SUFFIXES and not p.name.startswith(".")]


def _field_of(path: Path) -> str | None:
    """Whether a file or folder is named as a flat or a dark."""
    words = re.findall("[a-z]+", path.stem.lower())
    return next(
        (
            part
            for part, names in _FIELDS.items()
            if any(re.fullmatch(f"({names})(s|fields?)?", w) for w in words)
        ),
        None,
    )


def read_files(paths: Sequence[Path]) -> Recording:
    """Files that make up one array. Those named as flats or darks are taken as such."""
    parts = {part: [path for path in paths if _field_of(path) == part] for part in (None, *_FIELDS)}
    views = parts[None] or list(paths)
    data = open_array(*views)
    kind = "TIFF" if len(views) == 1 else f"{len(views)} TIFF files"
    recording = Recording(data.path, kind, data, usual_axes=PROJECTIONS)
    if data.attributes.get("axes", "").endswith("S") and data.dtype == np.uint8:
        raise InputError(f"{data.path} is a colour picture, not a detector's readings")
    if data.attributes.get("axes") == "CYX":
        recording.axes = ("channels", "views", "detectors")
    if parts[None]:
        recording.flat, recording.dark = (
            open_array(*parts[part]) if parts[part] else None for part in _FIELDS
        )
    return recording


def read_folder(folder: Path) -> Recording:
    """The views are in `folder` or in one folder within. Flats and darks lie beside them, or one level up."""
    inner = {path: files_in(path) for path in natural_order(list(folder.iterdir())) if path.is_dir()}
    holders = {folder: files_in(folder)} | {
        path: files for path, files in inner.items() if not _field_of(path)
    }
    holders = {
        path: views for path, files in holders.items() if (views := [p for p in files if not _field_of(p)])
    }
    if folder in holders and len(holders[folder]) >= max(map(len, holders.values())):
        holders = {folder: holders[folder]}
    if len(holders) != 1:
        names = ", ".join(f"{path.name} ({len(files)})" for path, files in holders.items())
        raise InputError(
            f"{folder} has TIFF files in several places: {names}; name the folder, or one for each channel"
            if holders else f"{folder} holds no TIFF projections"
        )  # fmt: skip
    ((home, views),) = holders.items()
    recording = read_files(views)
    recording.path = folder
    for part in _FIELDS:
        for place in (home, home.parent):
            found = [path for path in files_in(place) if _field_of(path) == part]
            found += [
                p for at in place.iterdir() if at.is_dir() and _field_of(at) == part for p in files_in(at)
            ]
            if found:
                setattr(recording, part, open_array(*found))
                recording.kind += f"; {part} from {natural_order(found)[0].name}" + " and others" * (
                    len(found) > 1
                )
                break
    return recording
