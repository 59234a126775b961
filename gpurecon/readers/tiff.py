"""TIFF files and stacks."""

import contextlib
import functools
import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers.recording import Key, Lazy
from gpurecon.storage.reading import check_readable, check_size, reading

SUFFIXES = (".tif", ".tiff")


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


def open_array(path: Path) -> Lazy:
    with open_file(path) as file:
        shape, dtype, attributes = _shape(file), file.series[0].dtype, {"axes": file.series[0].axes}
    return Lazy(path, shape, dtype, functools.partial(_fetch_file, path, shape), attributes)
