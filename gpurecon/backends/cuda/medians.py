"""Launching medians.cu."""

import cupy
import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.cuda.launch import blocks, kernel

_THREADS = 256
_DIGITS = 16
_SHIFTS = range(28, -1, -4)
LEAST_ROWS_TO_SHARE = 2**13  # for fewer, 16 launches take longer than one block does
_ENOUGH_THREADS = 2**16
_LEAST_RUN = 64


def _by_digits(values: Array, count: int, columns: int, middles: Array) -> None:
    splits = max(1, min(_ENOUGH_THREADS // columns, count // _LEAST_RUN))
    tallies = cupy.empty((2, columns, splits, _DIGITS), np.int32)
    usable = cupy.empty((2, columns), np.int64)
    grid = (blocks(splits * columns, _THREADS), 2)
    for shift in _SHIFTS:
        kernel("medians", "tally_digits")(
            grid, (_THREADS,), values, count, columns, splits, shift, middles, tallies
        )
        kernel("medians", "choose_digit")((columns, 2), (_THREADS,), tallies, splits, shift, usable, middles)


def medians(values: Array) -> np.ndarray:
    """For each index of the last axis, of the values that are not negative."""
    columns = values.shape[-1]
    count = values.size // columns
    middles = cupy.empty((2, columns), np.float32)
    if count >= LEAST_ROWS_TO_SHARE:
        _by_digits(values, count, columns, middles)
    else:
        threads = 32 * min(_THREADS // 32, blocks(count, 1024))
        kernel("medians", "middle_values")((columns, 2), (threads,), values, count, middles)
    return middles.get().mean(axis=0, dtype=float)
