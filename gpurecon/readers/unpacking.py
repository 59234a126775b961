"""Decoding compressed views once, for a run that then reads a few rows of them at a time."""

import functools
from pathlib import Path

import numpy as np

from gpurecon.readers.layout import Block
from gpurecon.readers.recording import Key, Lazy

_STORED = ("views", "rows", "channels", "detectors")


def _fetch(path: Path, dtype: np.dtype, shape: tuple[int, ...], first_row: int, key: Key) -> np.ndarray:
    rows = slice(key[1].start - first_row, key[1].stop - first_row, key[1].step)
    return np.array(np.memmap(path, dtype, "r", shape=shape)[key[0], rows, key[2], key[3]])


def unpacked(block: Block, rows: range, path: Path) -> Block:
    """A block that gives the same values for these rows, from a raw file that is written at `path`."""
    span = range(rows[0], rows[-1] + 1)
    dtype = block.array.dtype
    dtype = dtype if dtype.itemsize < 4 else np.dtype(np.float32)
    with path.open("wb") as file:
        for group in block.in_groups(span):
            file.write(np.ascontiguousarray(group.transpose(2, 0, 1, 3), dtype).data)
    views, all_rows, *rest = map(block.size, _STORED)
    fetch = functools.partial(_fetch, path, dtype, (views, len(span), *rest), span.start)
    return Block(Lazy(path, (views, all_rows, *rest), dtype, fetch), _STORED)
