"""Finding, compiling and launching the kernels."""

import functools
import operator
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cupy
import numpy as np

OPTIONS = ("--std=c++17",)
ROW_BLOCK = (32, 8)  # for kernels with a thread to each pixel
_GROUP = 16  # channels to a thread, as in common.cuh
MOST_UPDATES = 10**10  # of a voxel's channel by a view, in one launch. A desktop's watchdog ends longer ones
_HEADERS = {
    "projector": ("footprint.cuh",),
    "cone": ("footprint.cuh",),
    "formulas": ("codes.cuh",),
    "large_formulas": ("codes.cuh",),
}
_TYPES: dict[str, Any] = {
    "int": np.int32,
    "long long": np.int64,
    "float": np.float32,
    "float2": np.complex64,
    "double": np.float64,
}


def kernel_folder() -> Path:
    """Inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    return package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"


def source(file: str, defines: dict[str, int]) -> str:
    """One text, since CuPy's cache of compiled code does not notice a change in an included file."""
    parts = [f"#define {name} {value}\n" for name, value in defines.items()]
    shared = ["common.cuh", *_HEADERS.get(file, ())]
    for name in (*shared, f"{file}.cu"):
        parts += [f'#line 1 "{name}"\n', (kernel_folder() / name).read_text(encoding="utf-8")]
    return "".join(parts)


def by_value(packed: bytes) -> np.ndarray:
    """A struct, as CuPy takes one for a kernel's parameter."""
    return np.frombuffer(packed, f"V{len(packed)}")


def _pointer(dtype: np.dtype, label: str) -> Callable[[Any], Any]:
    def checked(value: Any) -> Any:
        if isinstance(value, cupy.ndarray) and value.dtype == dtype and value.flags.c_contiguous:
            return value
        raise TypeError(f"{label} must be a contiguous CuPy array of {dtype}")

    return checked


class Kernel:
    """RawKernel checks no argument, so this gives each the type that the source declares."""

    def __init__(self, file: str, name: str, defines: dict[str, int]) -> None:
        code = source(file, defines)
        self._raw = cupy.RawKernel(code, name, options=OPTIONS)
        declared = re.findall(rf"^{name}\(([^)]*)\)", code, re.MULTILINE)[0]
        pattern = r"(?:const )?(long long|\w+)(\*?)(?: __restrict__)? (\w+)"
        self._converters = [
            _pointer(np.dtype(_TYPES[kind]), label) if star else _TYPES.get(kind, np.asarray)
            for kind, star, label in re.findall(pattern, declared)
        ]

    def __call__(self, grid: tuple[int, ...], block: tuple[int, ...], *values: Any) -> None:
        if len(values) != len(self._converters):
            raise TypeError(f"{self._raw.name} takes {len(self._converters)} arguments, got {len(values)}")
        self._raw(grid, block, tuple(map(operator.call, self._converters, values)))

    def over(self, threads: int, *values: Any) -> None:
        """With a thread for each of so many items."""
        self((blocks(threads, 256),), (256,), *values)

    def in_turns(self, turns: int, count: int, threads: int, *values: Any) -> None:
        """Launches of `count` blocks that differ only in the first argument, which counts them."""
        converted = tuple(map(operator.call, self._converters, (0, *values)))[1:]
        for turn in range(turns):
            self._raw((count,), (threads,), (np.int32(turn), *converted))

    def in_parts(self, updates: int, grid: tuple[int, ...], threads: int, *values: Any) -> None:
        """In launches of at most MOST_UPDATES. The first argument is a launch's first block along x."""
        count, *others = grid
        most = max(1, count * MOST_UPDATES // max(updates, 1))
        for first in range(0, count, most):
            self((min(most, count - first), *others), (threads,), first, *values)


@functools.cache
def kernel(file: str, name: str, channels: int = 1, **defines: int) -> Kernel:
    return Kernel(file, name, {"CHANNELS": channels, **defines})


def blocks(size: int, per_block: int) -> int:
    return -(-size // per_block)


def groups(channels: int) -> int:
    return blocks(channels, _GROUP)


def pixel_grid(rows: int, columns: int, depth: int = 1) -> tuple[int, int, int]:
    return blocks(columns, ROW_BLOCK[0]), blocks(rows, ROW_BLOCK[1]), depth
