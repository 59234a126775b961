"""Finding, compiling and launching the kernels."""

import functools
import operator
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cupy
import numpy as np

OPTIONS = ("--std=c++17",)
ROW_BLOCK = (32, 8)  # for kernels with a thread to each pixel
_GROUP = 16  # channels to a thread, as in common.cuh
_WIDEST_STAGE = 4096  # blocks
_FIRST_FLAG = 32  # as in stages.cuh
_HEADERS = dict.fromkeys(("projector", "cone"), ("footprint.cuh",)) | dict.fromkeys(
    ("l0", "l0_planes"), ("l0.cuh",)
)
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
    shared = ["common.cuh", "stages.cuh", *_HEADERS.get(file, ())]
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


_floats = _pointer(np.dtype(np.float32), "an array in a struct")


def address(values: Any) -> int:
    """For a struct. The caller keeps the array until the launch."""
    return _floats(values).data.ptr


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

    def in_stages(self, stages: int, tiles: int, threads: int, *values: Any) -> None:
        """See stages.cuh. `tiles` are those of the largest stage."""
        width = min(tiles, _WIDEST_STAGE)
        if stages > 1 and not os.environ.get("GPURECON_SEPARATE_LAUNCHES"):
            self(
                (stages * (width + 1),),
                (threads,),
                0,
                stages,
                cupy.zeros(_FIRST_FLAG + width, np.int32),
                *values,
            )
            return
        unused = cupy.empty(1, np.int32)
        for stage in range(stages):
            self((width,), (threads,), stage, 1, unused, *values)


@functools.cache
def kernel(file: str, name: str, channels: int = 1, **defines: int) -> Kernel:
    return Kernel(file, name, {"CHANNELS": channels, **defines})


def blocks(size: int, per_block: int) -> int:
    return -(-size // per_block)


def groups(channels: int) -> int:
    return blocks(channels, _GROUP)


def pixel_grid(rows: int, columns: int, depth: int = 1) -> tuple[int, int, int]:
    return blocks(columns, ROW_BLOCK[0]), blocks(rows, ROW_BLOCK[1]), depth
