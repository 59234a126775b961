"""Launching formulas.cu."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import cupy
import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.cuda.launch import blocks, by_value, kernel

# All as in formulas.cu. Operations have the names of NumPy's.
RANK, MOST_LOADS, MOST_CONSTANTS, MOST_CODES, DEEPEST, _FAN_IN, _THREADS = 4, 16, 24, 96, 12, 64, 256
_NAMES = (
    "load", "constant", "where",
    "negative", "absolute", "sqrt", "exp", "log", "sign", "invert",
    "add", "subtract", "multiply", "divide", "power", "maximum", "minimum",
    "less", "less_equal", "greater", "greater_equal", "equal", "bitwise_and", "bitwise_or",
)  # fmt: skip
CODES = {name: code for code, name in enumerate(_NAMES)}
_LOAD = struct.Struct(f"2P{RANK + 1}q4i")
_PROGRAM = struct.Struct(f"{2 * RANK + 2}qP2i{MOST_LOADS * _LOAD.size}s{8 * MOST_CONSTANTS}s{MOST_CODES}sq")
_ENOUGH_THREADS, _LEAST_RUN = 2**16, 32


class Load(NamedTuple):
    """An array. Along `axis`, counted from the end, it is read `lag` further on, or at the `places`."""

    values: Array
    axis: int = 0  # none
    lag: int = 0
    places: Array | None = None


class Program(NamedTuple):
    codes: bytes
    loads: tuple[Load, ...] = ()
    constants: tuple[float, ...] = ()
    depth: int = 1  # of the stack


def _strides(values: Array) -> list[int]:
    """In items, for RANK axes; 0 along those that are broadcast."""
    item = values.dtype.itemsize
    own = [stride // item * (side > 1) for side, stride in zip(values.shape, values.strides, strict=True)]
    return [0] * (RANK - len(own)) + own


def _packed(load: Load, order: Sequence[int]) -> bytes:
    values, axis, lag, places = load
    strides, along, place, last = _strides(values), 0, -1, 0
    if axis:
        along, strides[axis], place = strides[axis], 0, order.index(RANK + axis)
        last = (values.shape[axis] if places is None else len(places)) - 1
    addresses = values.data.ptr, 0 if places is None else places.data.ptr
    return _LOAD.pack(
        *addresses, *[strides[own] for own in order], along, place, lag, last, values.dtype == np.float64
    )


def run(
    program: Program,
    shape: tuple[int, ...],
    out: Array,
    reduced: Sequence[int] = (),
    join: str = "add",
    divisor: float = 1,
) -> None:
    """`out` has the `shape`, but size 1 along the `reduced` axes, which count from the end."""
    if not out.size:
        return
    order = sorted(range(RANK), key=lambda axis: axis - RANK in reduced) if reduced else range(RANK)
    sides, strides, count = (1,) * (RANK - len(shape)) + shape, _strides(out), math.prod(shape) // out.size
    packed = _PROGRAM.pack(
        *[sides[axis] for axis in order],
        *[strides[axis] for axis in order],
        out.size,
        count,
        out.data.ptr,
        out.dtype == np.float64,
        CODES[join],
        b"".join([_packed(load, order) for load in program.loads]),
        struct.pack(f"{len(program.constants)}d", *program.constants),
        program.codes,
        len(program.codes),
    )
    splits = min(_ENOUGH_THREADS // out.size, count // _LEAST_RUN)
    if splits < 4:
        kernel("formulas", "evaluate").over(out.size, by_value(packed), divisor)
        return
    stages, left = 1, splits
    while left > 1:
        stages, left = stages + 1, blocks(left, _FAN_IN)
    kernel("formulas", "reduce").in_stages(
        stages, blocks(splits * out.size, _THREADS), _THREADS,
        by_value(packed), divisor, splits, cupy.empty(splits * out.size, np.float64),
    )  # fmt: skip


def medians(values: Array) -> np.ndarray:
    """For each index of the last axis, of the values that are not negative."""
    columns = values.shape[-1]
    count, middles = values.size // columns, cupy.empty((2, columns), np.float32)
    kernel("formulas", "middle_values")(
        (columns, 2), (32 * min(_THREADS // 32, blocks(count, 1024)),), values, count, middles
    )
    return middles.get().mean(axis=0, dtype=float)
