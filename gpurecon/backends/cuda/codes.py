"""A formula's program, in the terms of codes.cuh."""

import struct
from typing import NamedTuple

from gpurecon.arrays import Array

# Operations have the names of NumPy's. "widen" only marks a formula that needs doubles.
RANK = 4
MOST_LOADS = 16
MOST_CONSTANTS = 24
MOST_CODES = 96
DEEPEST = 12
THREADS = 256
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
    "widen",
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
LOAD = struct.Struct(f"2P{2 * RANK}q4i")
CONSTANT = struct.Struct("d")
ONES = [(1,) * (RANK - rank) for rank in range(RANK + 1)]


class Program(NamedTuple):
    codes: bytes
    loads: bytes
    constants: bytes
    shape: tuple[int, ...]
    join: str = "add"  # over the axes along which the output has one value


def load(values: Array, axis: int | None = None, lag: int = 0, places: Array | None = None) -> bytes:
    """Along `axis`, the values are read `lag` further on, or at the `places`."""
    shape = values.shape
    before = ONES[values.ndim]
    index = 0
    if axis is not None and places is not None:
        shape = (*shape[:axis], len(places), *shape[axis + 1 :])
        index = places.data.ptr
    span = (
        sum(abs(stride) * side for side, stride in zip(values.shape, values.strides, strict=True))
        if index
        else 0
    )
    along = -1 if axis is None else len(before) + axis
    return LOAD.pack(
        values.data.ptr,
        index,
        *before,
        *shape,
        *before,
        *values.strides,
        along,
        lag,
        values.itemsize == 8,
        span >= 2**32,
    )


def fits(codes: bytes, loads: bytes, constants: bytes, depth: int) -> bool:
    return (
        len(codes) <= MOST_CODES
        and len(loads) <= MOST_LOADS * LOAD.size
        and len(constants) <= MOST_CONSTANTS * CONSTANT.size
        and depth <= DEEPEST
    )
