"""TIFF files and stacks."""

import contextlib
import functools
import html
import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers.recording import Key, Lazy
from gpurecon.readers.text import parse_number
from gpurecon.readers.units import millimetres_in
from gpurecon.storage.reading import check_readable, check_size, reading

SUFFIXES = (".tif", ".tiff")


class _Complaints(logging.Filter):
    """tifffile only logs that a stack breaks off, and gives the pages before the break."""

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            raise ValueError(record.getMessage())
        return False


@contextlib.contextmanager
def open_file(path: Path, alone: bool = False) -> Iterator[Any]:
    """`alone` leaves out the other files that an OME-TIFF file names."""
    import tifffile

    log = logging.getLogger("tifffile")
    complaints = _Complaints()
    log.addFilter(complaints)
    try:
        with (
            reading(check_readable(path), "a TIFF file"),
            tifffile.TiffFile(path, **{"is_ome": False} if alone else {}) as file,
        ):
            yield file
    finally:
        log.removeFilter(complaints)


def _series(file: Any) -> list[Any]:
    """Without thumbnails."""
    largest = max(file.series, key=lambda each: math.prod(each.shape[-2:]))
    found = [each for each in file.series if each.shape[-2:] == largest.shape[-2:]]
    if len(shapes := {each.shape for each in found}) > 1:
        raise ValueError(f"it holds stacks of several shapes, {sorted(shapes)}; save the one that is meant")
    return found


def _shape(file: Any) -> tuple[int, ...]:
    """Pages that were appended one by one each make a series of their own."""
    first, *others = _series(file)
    return (len(others) + 1, *first.shape) if others else first.shape


def _decoded(page: Any) -> np.ndarray:
    handle = page.parent.filehandle
    if not handle.closed:
        return page.asarray()
    handle.open()  # another file of an OME-TIFF set
    with contextlib.closing(handle):
        return page.asarray()


def _fetch_file(path: Path, alone: bool, shape: tuple[int, ...], key: Key) -> np.ndarray:
    with open_file(path, alone) as file:
        first = _series(file)[0]
        if _shape(file) != shape:
            raise InputError(f"{path} has shape {_shape(file)}, but the files before it have {shape}")
        if shape == first.shape and first.dataoffset is not None and first.keyframe.parent is file:
            dtype = first.dtype.newbyteorder(file.byteorder)
            return np.array(np.memmap(path, dtype, "r", first.dataoffset, shape)[key])
        page = first.keyframe.shape
        check_size(f"a page of {path}", page)
        pages = [each for series in _series(file) for each in series]
        outer = shape[: max(len(shape) - len(page), 0)]
        wanted = np.arange(math.prod(outer)).reshape(outer)[key[: len(outer)]]
        inner = shape[len(outer) :]
        return np.array([_decoded(pages[at]).reshape(inner)[key[len(outer) :]].copy() for at in wanted.flat])


def _scale_mm(file: Any) -> dict[str, float]:
    """The pixel's width "x" and height "y", and the slices' spacing "z", where ImageJ or OME state them."""
    sizes: dict[str, tuple[Any, Any]] = {}
    if file.is_ome and (pixels := re.search(r"<(\w+:)?Pixels\s[^>]*>", file.ome_metadata)):
        found = {name: html.unescape(text) for name, text in re.findall(r'(\w+)="([^"]*)"', pixels[0])}
        for axis in "xyz":
            name = f"PhysicalSize{axis.upper()}"
            sizes[axis] = found.get(name), found.get(f"{name}Unit", "um")
    elif stated := file.imagej_metadata:
        across, down = (1 / each if each else 0 for each in file.pages[0].resolution)
        for axis, size in zip("xyz", (across, down, stated.get("spacing")), strict=True):
            sizes[axis] = size, stated.get(f"{axis}unit", stated.get("unit"))
    lengths = {
        axis: (parse_number(str(size)) or 0) * (millimetres_in(str(unit)) or 0)
        for axis, (size, unit) in sizes.items()
    }
    return {axis: length for axis, length in lengths.items() if 0 < length < math.inf}


def open_array(path: Path, alone: bool = False) -> Lazy:
    """Its attributes are `axes`, as tifffile's letters, and `scale_mm`."""
    with open_file(path, alone) as file:
        shape = _shape(file)
        first = _series(file)[0]
        attributes = {"axes": "I" * (len(shape) - len(first.shape)) + first.axes, "scale_mm": _scale_mm(file)}
        pages = list(first) if file.is_ome else []
        if any(page is None for page in pages):  # which tifffile would fill with zeros
            raise InputError(
                f"{path} describes {len(pages)} frames, of which {sum(page is None for page in pages)} are "
                "missing; a file of its set may have been moved or renamed"
            )
        others = tuple({Path(page.parent.filehandle.path) for page in pages})
        page = shape[-len(first.keyframe.shape) :]
        piece = None if first.dataoffset is not None else (1,) * (len(shape) - len(page)) + page
    return Lazy(
        path,
        shape,
        first.dtype,
        functools.partial(_fetch_file, path, alone, shape),
        attributes,
        others,
        piece,
    )
