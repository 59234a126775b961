"""Launching formulas.cu."""

import math
import struct

import cupy
import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.cuda import large_programs
from gpurecon.backends.cuda.codes import (
    CODES,
    CONSTANT,
    LOAD,
    MOST_CODES,
    MOST_CONSTANTS,
    MOST_LOADS,
    ONES,
    RANK,
    THREADS,
    Program,
    load,
)
from gpurecon.backends.cuda.launch import blocks, by_value, kernel

_FAN_IN = 64  # as in formulas.cu
_PROGRAM = struct.Struct(
    f"{RANK + 2}qd2i{LOAD.size}s{MOST_LOADS * LOAD.size}s{MOST_CONSTANTS * CONSTANT.size}s{MOST_CODES}s"
)
_ENOUGH_THREADS = 2**16
_LEAST_RUN = 32
_FEWEST_SPLITS = 4


def _packed(program: Program, out: Array, count: int, divisor: int) -> np.ndarray:
    shape = (*ONES[len(program.shape)], *program.shape)
    sizes = out.size, count, divisor, CODES[program.join], len(program.codes)
    return by_value(_PROGRAM.pack(*shape, *sizes, load(out), program.loads, program.constants, program.codes))


def run(program: Program, out: Array, mean: bool = False) -> None:
    """`out` has the program's shape, but size 1 along the axes that are reduced."""
    if not out.size:
        return
    count = math.prod(program.shape) // out.size
    divisor = count if mean else 1
    large = large_programs.prepared(program, out)
    threads = _ENOUGH_THREADS * (large_programs.LANES if large else 1)
    splits = min(threads // out.size, count // _LEAST_RUN)
    if splits < _FEWEST_SPLITS:
        if large:
            large.run(out, 1, divisor)
        else:
            kernel("formulas", "evaluate").over(out.size, _packed(program, out, count, divisor))
        return
    packed = _packed(program, out, count, divisor)
    partial = cupy.empty(splits * out.size, np.float64)
    reduce = kernel("formulas", "reduce")
    if large:
        large.run(partial, splits, 1)
    else:
        reduce.over(partial.size, 0, packed, splits, partial)
    left = splits
    turn = 0
    while left > 1:
        turn += 1
        left = blocks(left, _FAN_IN)
        reduce((blocks(left * out.size, THREADS),), (THREADS,), turn, packed, splits, partial)
