"""Arithmetic on device arrays that is put off until its result is needed, and then takes one launch."""

import math
from collections.abc import Callable
from typing import Any

import cupy
import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.cuda.programs import (
    CODES,
    DEEPEST,
    MOST_CODES,
    MOST_CONSTANTS,
    MOST_LOADS,
    RANK,
    Load,
    Program,
    run,
)

_LOAD, _CONSTANT = bytes([CODES["load"]]), bytes([CODES["constant"]])
_TRUTHS = {"invert", "less", "less_equal", "greater", "greater_equal", "equal", "bitwise_and", "bitwise_or"}


def _operator(name: str, reflected: bool = False) -> Callable[..., "Formula"]:
    return lambda *operands: applied(name, *operands[:: -1 if reflected else 1])


class Formula:
    """Takes NumPy's operators and element-wise functions. Truth values are stored as float32's 0 and 1."""

    def __init__(self, program: Program, shape: tuple[int, ...], dtype: Any) -> None:
        self.program, self.shape, self.dtype = program, shape, dtype

    @classmethod
    def of(cls, values: Any) -> "Formula":
        if isinstance(values, Formula):
            return values
        if isinstance(values, int | float | np.number):
            return cls(Program(_CONSTANT, constants=(float(values),)), (), np.float32)
        if not (isinstance(values, cupy.ndarray) and values.dtype.char in "fd" and values.ndim <= RANK):
            raise TypeError(
                f"a formula takes numbers, and CuPy's floats with up to {RANK} axes; got {type(values)}"
            )
        return cls(Program(_LOAD, (Load(values),)), values.shape, values.dtype)

    def moved(self, axis: int, lag: int = 0, index: Array | None = None) -> "Formula":
        """Read `lag` further on along `axis`, with the ends repeated; or at the places in `index`."""
        shape = list(self.shape)
        shape[axis] = shape[axis] if index is None else len(index)
        load = Load(self.array(), axis % len(shape) - len(shape), lag, index)
        return Formula(Program(_LOAD, (load,)), tuple(shape), self.dtype)

    def write_to(self, out: Array) -> None:
        """`out` may be a view. It may be an operand too, if that is read in no other place."""
        if self.shape != out.shape and np.broadcast_shapes(self.shape, out.shape) != out.shape:
            raise ValueError(f"a formula of shape {self.shape} does not fit {out.shape}")
        run(self.program, out.shape, out)

    def copy(self) -> Array:
        self.write_to(out := cupy.empty(self.shape, np.float64 if self.dtype == np.float64 else np.float32))
        return out

    def array(self) -> Array:
        """The result, which from then on takes the formula's place."""
        codes, loads, *_ = self.program
        if (
            codes != _LOAD
            or loads[0].axis
            or (loads[0].values.dtype == np.float64) != (self.dtype == np.float64)
        ):
            self.program = Program(_LOAD, (Load(self.copy()),))
        return self.program.loads[0].values

    def astype(self, dtype: Any) -> "Formula":
        return Formula(self.program, self.shape, dtype)

    def _reduced(self, join: str, axis: Any, keepdims: bool, mean: bool = False) -> "Formula":
        rank = len(self.shape)
        axes = [
            each % rank - rank
            for each in (range(rank) if axis is None else axis if isinstance(axis, tuple) else [axis])
        ]
        wide = self.dtype == np.float64 or (self.dtype is bool and join == "add")  # so that counts are exact
        shape = [1 if each - rank in axes else side for each, side in enumerate(self.shape)]
        out = cupy.empty(tuple(shape), np.float64 if wide else np.float32)
        run(self.program, self.shape, out, axes, join, self.size / out.size if mean else 1)
        return Formula.of(
            out
            if keepdims
            else out.reshape(tuple(side for each, side in enumerate(shape) if each - rank not in axes))
        )

    def sum(self, axis: Any = None, keepdims: bool = False) -> "Formula":
        return self._reduced("add", axis, keepdims)

    def mean(self, axis: Any = None, keepdims: bool = False) -> "Formula":
        return self._reduced("add", axis, keepdims, mean=True)

    def max(self, axis: Any = None, keepdims: bool = False) -> "Formula":
        return self._reduced("maximum", axis, keepdims)

    def min(self, axis: Any = None, keepdims: bool = False) -> "Formula":
        return self._reduced("minimum", axis, keepdims)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> "Formula":
        return Formula.of(self.array()[key])

    def reshape(self, *shape: Any) -> "Formula":
        return Formula.of(self.contiguous().reshape(*shape))

    def contiguous(self) -> Array:
        return values if (values := self.array()).flags.c_contiguous else self.copy()

    def get(self) -> np.ndarray:
        return self.contiguous().get()

    def __float__(self) -> float:
        return float(self.get())

    def __int__(self) -> int:
        return int(self.get())

    def __bool__(self) -> bool:
        return bool(self.get())

    def __dlpack_device__(self) -> Any:
        return self.program.loads[0].values.__dlpack_device__()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **keywords: Any) -> Any:
        known = method == "__call__" and ufunc.__name__ in CODES and not keywords
        return applied(ufunc.__name__, *operands) if known else NotImplemented

    def __array_function__(self, function: Any, _: Any, operands: tuple[Any, ...], keywords: Any) -> Any:
        if function is np.clip and not keywords:
            return applied("minimum", applied("maximum", *operands[:2]), operands[2])
        return applied("where", *operands) if function is np.where else NotImplemented

    def __pow__(self, power: float) -> "Formula":
        """Other than a square, only of what is not negative."""
        return self * self if power == 2 else applied("power", self, power)

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __and__, __or__, __invert__ = _operator("bitwise_and"), _operator("bitwise_or"), _operator("invert")
    __neg__, __abs__ = _operator("negative"), _operator("absolute")


def applied(name: str, *operands: Any) -> Formula:
    """Where the program would grow too long, its longest operand is computed first."""
    parts = [Formula.of(operand) for operand in operands]
    while True:
        codes, loads, constants, depth = b"", (), (), 0
        for below, part in enumerate(parts):
            own = part.program
            codes, loads, constants = codes + own.codes, loads + own.loads, constants + own.constants  # type: ignore[assignment]
            depth = max(depth, below + own.depth)
        if (
            len(codes) < MOST_CODES
            and len(loads) <= MOST_LOADS
            and len(constants) <= MOST_CONSTANTS
            and depth <= DEEPEST
        ):
            break
        max(parts, key=lambda part: len(part.program.codes)).array()
    shapes = {part.shape for part in parts if part.shape} or {()}
    dtype = (
        bool
        if name in _TRUTHS
        else np.float64
        if any(part.dtype == np.float64 for part in parts)
        else np.float32
    )
    program = Program(codes + bytes([CODES[name]]), loads, constants, depth)
    return Formula(program, shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes), dtype)
