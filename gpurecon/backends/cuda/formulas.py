"""Arithmetic on device arrays that is put off until its result is needed, and then takes one launch."""

import functools
import math
from collections.abc import Callable
from typing import Any

import cupy
import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.cuda.codes import CODES, CONSTANT, RANK, Program, fits, load
from gpurecon.backends.cuda.programs import run

_BYTES = {name: bytes([code]) for name, code in CODES.items()}
_LOAD = _BYTES["load"]
_CONSTANT = _BYTES["constant"]
_FLOATS = {np.dtype(kind): kind for kind in (np.float32, np.float64)}
_NUMBERS = (int, float, np.number)
_broadcast = functools.lru_cache(256)(np.broadcast_shapes)
_TRUTHS = {"invert", "less", "less_equal", "greater", "greater_equal", "equal", "bitwise_and", "bitwise_or"}


def _operator(name: str, reflected: bool = False) -> Callable[..., "Formula"]:
    return lambda *operands: Formula.applying(name, *operands[:: -1 if reflected else 1])


class Formula:
    """Takes NumPy's operators and element-wise functions. Truth values are stored as float32's 0 and 1."""

    __slots__ = "_arrays", "_codes", "_constants", "_depth", "_loads", "_plain", "dtype", "shape"

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: Any,
        codes: bytes,
        loads: bytes = b"",
        constants: bytes = b"",
        arrays: tuple[Array, ...] = (),
        depth: int = 1,
    ) -> None:
        self.shape = shape
        self.dtype = dtype
        self._codes = codes
        self._loads = loads
        self._constants = constants
        self._arrays = arrays  # which the loads point into
        self._depth = depth  # of the stack
        self._plain: Array | None = None  # the array, if it is no more than that

    @classmethod
    def of(cls, values: Any) -> "Formula":
        if isinstance(values, cupy.ndarray) and values.ndim <= RANK and (dtype := _FLOATS.get(values.dtype)):
            formula = cls(values.shape, dtype, _LOAD, load(values), b"", (values,))
            formula._plain = values
            return formula
        if isinstance(values, Formula):
            return values
        if isinstance(values, _NUMBERS):
            return cls((), np.float32, _CONSTANT, b"", CONSTANT.pack(values))
        raise TypeError(
            f"a formula takes numbers, and CuPy's floats with up to {RANK} axes; got {type(values)}"
        )

    @classmethod
    def applying(cls, name: str, *operands: Any) -> "Formula":
        """Where the program would grow too long, its longest operand is computed first."""
        parts = list(map(cls.of, operands))
        codes = loads = constants = b""
        arrays: tuple[Array, ...] = ()
        dtype: type = np.float32
        shape = parts[0].shape
        depth = 0
        for below, part in enumerate(parts):
            codes = codes + part._codes
            loads = loads + part._loads
            constants = constants + part._constants
            arrays = arrays + part._arrays
            depth = max(depth, below + part._depth)
            if part.shape and part.shape != shape:
                shape = _broadcast(shape, part.shape)
            if part.dtype is np.float64:
                dtype = part.dtype
        if not fits(codes := codes + _BYTES[name], loads, constants, depth):
            max(parts, key=lambda part: len(part._codes)).array()
            return cls.applying(name, *parts)
        return cls(shape, bool if name in _TRUTHS else dtype, codes, loads, constants, arrays, depth)

    def moved(self, axis: int, lag: int = 0, places: Array | None = None) -> "Formula":
        """Read `lag` further on along `axis`, with the ends repeated; or at the `places`."""
        values = self.array()
        shape = list(self.shape)
        shape[axis] = shape[axis] if places is None else len(places)
        return Formula(
            tuple(shape),
            self.dtype,
            _LOAD,
            load(values, axis % len(shape), lag, places),
            b"",
            (values, places),
        )

    def _program(self, shape: tuple[int, ...], join: str = "add") -> Program:
        return Program(self._codes, self._loads, self._constants, shape, join)

    def write_to(self, out: Array) -> None:
        """`out` may be a view. It may be an operand too, if that is read in no other place."""
        if self.shape != out.shape and _broadcast(self.shape, out.shape) != out.shape:
            raise ValueError(f"a formula of shape {self.shape} does not fit {out.shape}")
        run(self._program(out.shape), out)

    def copy(self) -> Array:
        self.write_to(out := cupy.empty(self.shape, np.float32 if self.dtype is bool else self.dtype))
        return out

    def array(self) -> Array:
        """The result, which from then on takes the formula's place."""
        if self._plain is None:
            self._plain = values = self.copy()
            self._codes = _LOAD
            self._loads = load(values)
            self._constants = b""
            self._arrays = (values,)
            self._depth = 1
        return self._plain

    def astype(self, dtype: type) -> "Formula":
        if dtype is self.dtype:
            return self
        own = Formula.applying("widen", self) if dtype is np.float64 else self
        return Formula(self.shape, dtype, own._codes, own._loads, own._constants, own._arrays, own._depth)

    def _reduced(self, join: str, axis: Any, keepdims: bool, mean: bool = False) -> "Formula":
        rank = len(self.shape)
        axes = (
            range(rank)
            if axis is None
            else [each % rank for each in (axis if isinstance(axis, tuple) else [axis])]
        )
        wide = self.dtype is np.float64 or (self.dtype is bool and join == "add")  # so that counts are exact
        shape = tuple([1 if each in axes else side for each, side in enumerate(self.shape)])
        out = cupy.empty(shape, np.float64 if wide else np.float32)
        run(self._program(self.shape, join), out, mean)
        return Formula.of(
            out if keepdims else out.reshape([side for each, side in enumerate(shape) if each not in axes])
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
        return self._arrays[0].__dlpack_device__()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **keywords: Any) -> Any:
        known = method == "__call__" and ufunc.__name__ in CODES and not keywords
        return Formula.applying(ufunc.__name__, *operands) if known else NotImplemented

    def __array_function__(self, function: Any, _: Any, operands: tuple[Any, ...], keywords: Any) -> Any:
        if function is np.clip and not keywords:
            return Formula.applying("minimum", Formula.applying("maximum", *operands[:2]), operands[2])
        return Formula.applying("where", *operands) if function is np.where else NotImplemented

    def __pow__(self, power: float) -> "Formula":
        """Other than a square, only of what is not negative."""
        return self * self if power == 2 else Formula.applying("power", self, power)

    __add__ = _operator("add")
    __radd__ = _operator("add", True)
    __sub__ = _operator("subtract")
    __rsub__ = _operator("subtract", True)
    __mul__ = _operator("multiply")
    __rmul__ = _operator("multiply", True)
    __truediv__ = _operator("divide")
    __rtruediv__ = _operator("divide", True)
    __lt__ = _operator("less")
    __le__ = _operator("less_equal")
    __gt__ = _operator("greater")
    __ge__ = _operator("greater_equal")
    __and__ = _operator("bitwise_and")
    __or__ = _operator("bitwise_or")
    __invert__ = _operator("invert")
    __neg__ = _operator("negative")
    __abs__ = _operator("absolute")
