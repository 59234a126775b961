"""Launching formulas.cu."""

import math
import struct

import cupy
import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.cuda.launch import blocks, by_value, kernel

# All as in formulas.cu. Operations have the names of NumPy's.
RANK = 4
MOST_LOADS = 16
MOST_CONSTANTS = 24
MOST_CODES = 96
DEEPEST = 12
_FAN_IN = 64
_THREADS = 256
_NAMES = (
    "load",
    "constant",
    "where",
    "negative",
    "absolute",
    "sqrt",
    "exp",
    "log",
    "sign",
    "invert",
    "add",
    "subtract",
    "multiply",
    "divide",
    "power",
    "maximum",
    "minimum",
    "less",
    "less_equal",
    "greater",
    "greater_equal",
    "equal",
    "bitwise_and",
    "bitwise_or",
)
CODES = {name: code for code, name in enumerate(_NAMES)}
_LOAD = struct.Struct(f"2P{2 * RANK}q2iq")
CONSTANT = struct.Struct("d")
_PROGRAM = struct.Struct(
    f"{RANK + 2}qd2i{_LOAD.size}s{MOST_LOADS * _LOAD.size}s{MOST_CONSTANTS * CONSTANT.size}s{MOST_CODES}s"
)
_ONES = [(1,) * (RANK - rank) for rank in range(RANK + 1)]
_ENOUGH_THREADS = 2**16
_LEAST_RUN = 32


def load(values: Array, axis: int | None = None, lag: int = 0, places: Array | None = None) -> bytes:
    """Along `axis`, the values are read `lag` further on, or at the `places`."""
    shape = values.shape
    before = _ONES[values.ndim]
    index = 0
    if axis is not None and places is not None:
        shape = (*shape[:axis], len(places), *shape[axis + 1 :])
        index = places.data.ptr
    along = -1 if axis is None else len(before) + axis
    return _LOAD.pack(
        values.data.ptr, index, *before, *shape, *before, *values.strides, along, lag, values.itemsize == 8
    )


def fits(codes: bytes, loads: bytes, constants: bytes, depth: int) -> bool:
    return (
        len(codes) <= MOST_CODES
        and len(loads) <= MOST_LOADS * _LOAD.size
        and len(constants) <= MOST_CONSTANTS * CONSTANT.size
        and depth <= DEEPEST
    )


def run(
    codes: bytes,
    loads: bytes,
    constants: bytes,
    shape: tuple[int, ...],
    out: Array,
    join: str = "add",
    mean: bool = False,
) -> None:
    """`out` has the `shape`, but size 1 along the axes that are reduced."""
    if not out.size:
        return
    count = math.prod(shape) // out.size
    packed = _PROGRAM.pack(
        *_ONES[len(shape)],
        *shape,
        out.size,
        count,
        count if mean else 1,
        CODES[join],
        len(codes),
        load(out),
        loads,
        constants,
        codes,
    )
    splits = min(_ENOUGH_THREADS // out.size, count // _LEAST_RUN)
    if splits < 4:
        kernel("formulas", "evaluate").over(out.size, by_value(packed))
        return
    stages = 1
    left = splits
    while left > 1:
        stages = stages + 1
        left = blocks(left, _FAN_IN)
    kernel("formulas", "reduce").in_stages(
        stages,
        blocks(splits * out.size, _THREADS),
        _THREADS,
        by_value(packed),
        splits,
        cupy.empty(splits * out.size, np.float64),
    )


def medians(values: Array) -> np.ndarray:
    """For each index of the last axis, of the values that are not negative."""
    columns = values.shape[-1]
    count = values.size // columns
    middles = cupy.empty((2, columns), np.float32)
    kernel("formulas", "middle_values")(
        (columns, 2), (32 * min(_THREADS // 32, blocks(count, 1024)),), values, count, middles
    )
    return middles.get().mean(axis=0, dtype=float)
