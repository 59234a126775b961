"""Launching large_formulas.cu."""

import math
import struct
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import Array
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

LANES = 4
LEAST_VALUES = 2**16  # for fewer, packing the program again takes longer than it saves
_MOST_INDEX = 2**31 - 2**20  # with room for the lanes beyond the end
_FLOAT = np.finfo(np.float32)
_FLAT = -2
_OPERAND = struct.Struct(f"2P{RANK + 4}i")
_DIVISOR = struct.Struct("I2i")
_PROGRAM = struct.Struct(
    f"{_OPERAND.size}s{MOST_LOADS * _OPERAND.size}sd{(RANK + 1) * _DIVISOR.size}s{RANK + 7}i"
    f"{4 * MOST_CONSTANTS}s{MOST_CODES}s"
)


class _Operand(NamedTuple):
    """As `codes.load` packs it, with strides in values."""

    address: int
    places: int
    sides: tuple[int, ...]
    strides: tuple[int, ...]
    axis: int
    lag: int
    is_wide: bool
    is_far: bool

    @classmethod
    def of(cls, fields: tuple[int, ...]) -> "_Operand":
        address, places, *layout, axis, lag, wide, far = fields
        sides = tuple(layout[:RANK])
        strides = tuple(each // 4 for each in layout[RANK:])
        return cls(address, places, sides, strides, axis, lag, bool(wide), bool(far))

    def fits(self) -> bool:
        furthest = sum(
            abs(stride) * (side - 1) for side, stride in zip(self.sides, self.strides, strict=True)
        )
        return not (self.is_wide or self.is_far) and furthest < _MOST_INDEX

    def is_flat(self, shape: tuple[int, ...]) -> bool:
        steps = (math.prod(shape[axis + 1 :]) for axis in range(RANK))
        in_order = all(a == b or side == 1 for a, b, side in zip(self.strides, steps, shape, strict=True))
        return self.axis < 0 and self.sides == shape and in_order

    def packed(self, *, flat: bool) -> bytes:
        strides = [stride * (side > 1) for side, stride in zip(self.sides, self.strides, strict=True)]
        moved = (_FLAT if flat else -1, 0, 0, 0)
        if self.axis >= 0:
            step = self.strides[self.axis] if self.places else strides[self.axis]
            moved = (self.axis, self.lag, self.sides[self.axis] - 1, step)
            strides[self.axis] = 0
        return _OPERAND.pack(self.address, self.places, *strides, *moved)


def _divisor(size: int) -> bytes:
    shift = 31 + (size - 1).bit_length()
    return _DIVISOR.pack(blocks(1 << shift, size), shift, size)


def _flat_steps(shape: tuple[int, ...], kept: tuple[bool, ...], results: int) -> tuple[int, int]:
    """Of a result and of one of its values; zeros if kept and reduced axes alternate."""
    order = [own for own, side in zip(kept, shape, strict=True) if side > 1]
    if order == sorted(order):
        return 1, results
    return (math.prod(shape) // results, 1) if order == sorted(order, reverse=True) else (0, 0)


@dataclass(frozen=True)
class LargeProgram:
    program: Program
    operands: list[_Operand]
    constants: np.ndarray
    out_shape: tuple[int, ...]

    def run(self, out: Array, splits: int, divisor: int) -> None:
        """With several `splits`, `out` has a row of results for each."""
        program = self.program
        shape = (*ONES[len(program.shape)], *program.shape)
        results = math.prod(self.out_shape)
        reduced = math.prod(shape) // results
        kept = tuple(side > 1 for side in self.out_shape)
        steps = _flat_steps(shape, kept, results)
        flat = [any(steps) and each.is_flat(shape) for each in self.operands]
        written = _Operand.of(LOAD.unpack(load(out)))
        writes_flat = reduced > 1 or written.is_flat(shape)
        packed = _PROGRAM.pack(
            written.packed(flat=writes_flat),
            b"".join(each.packed(flat=own) for each, own in zip(self.operands, flat, strict=True)),
            divisor,
            b"".join(map(_divisor, (*shape, results))),
            *kept,
            reduced,
            splits,
            *steps,
            not (writes_flat and all(flat)),
            CODES[program.join],
            len(program.codes),
            self.constants.tobytes(),
            program.codes,
        )
        grid = (blocks(results * splits, LANES * THREADS),)
        if reduced == 1:
            kernel("large_formulas", "evaluate_large")(grid, (THREADS,), by_value(packed))
        else:
            kernel("large_formulas", "reduce_large")(grid, (THREADS,), by_value(packed), written.is_wide)


def prepared(program: Program, out: Array) -> LargeProgram | None:
    """None for a program that is small, or that needs doubles or longer indices."""
    size = math.prod(program.shape)
    if not LEAST_VALUES <= size < _MOST_INDEX or CODES["widen"] in program.codes:
        return None
    operands = list(map(_Operand.of, LOAD.iter_unpack(program.loads)))
    written = _Operand.of(LOAD.unpack(load(out)))
    constants = np.array([value for (value,) in CONSTANT.iter_unpack(program.constants)])
    sizes = np.abs(constants[np.isfinite(constants) & (constants != 0)])
    in_range = ((sizes >= _FLOAT.tiny) & (sizes <= _FLOAT.max)).all()
    can_write = written.fits() if out.size == size else out.flags.c_contiguous
    if not (in_range and can_write and all(each.fits() for each in operands)):
        return None
    return LargeProgram(program, operands, constants.astype(np.float32), written.sides)
