"""Taking in NumPy, CuPy and torch arrays, and handing back the same kind."""

import contextlib
import importlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gpurecon.errors import BackendError, InputError

Array: TypeAlias = Any
"""A NumPy or CuPy array."""

_DLPACK_CUDA = (2, 13)  # device memory, managed memory


def device_of(array: Any) -> int | None:
    """The CUDA device that holds `array`, or None for the host."""
    if isinstance(array, np.ndarray) or not hasattr(array, "__dlpack_device__"):
        return None
    kind, device = array.__dlpack_device__()
    return int(device) if kind in _DLPACK_CUDA else None


def module_of(array: Any) -> Any:
    if device_of(array) is None:
        return np
    try:
        return importlib.import_module("cupy")
    except ImportError as error:
        raise BackendError(
            f"the array is on a GPU but CuPy does not load ({error}); "
            "install the cuda12 or cuda13 extra, or move the array to the CPU"
        ) from error


def on_device(device: int) -> contextlib.AbstractContextManager[Any]:
    """Setting a device opens a context on it, so none is set that need not be."""
    cuda = importlib.import_module("cupy").cuda
    return contextlib.nullcontext() if cuda.runtime.getDevice() == device else cuda.Device(device)


def on_device_of(array: Any) -> contextlib.AbstractContextManager[Any]:
    return contextlib.nullcontext() if module_of(array) is np else on_device(device_of(array) or 0)


def _held(thing: Any) -> Any:
    """The array of a scan, a result, an image, maps or a volume."""
    return thing.held_array() if hasattr(thing, "held_array") else thing


def is_torch(array: Any) -> bool:
    kinds = type(getattr(array, "image", getattr(array, "concentrations", array))).__mro__
    return any(kind.__module__.partition(".")[0] == "torch" for kind in kinds)


def to_host(array: Array) -> np.ndarray:
    return np.asarray(array) if device_of(array) is None else array.get()


def count_of(mask: Array) -> int:
    """NumPy's own sum is slow on truth values."""
    return int(np.count_nonzero(mask) if isinstance(mask, np.ndarray) else mask.sum())


def as_float32(name: str, values: Any, *, finite: bool = True) -> Array:
    """A contiguous float32 array where `values` lives. It may share memory with `values`."""
    if is_torch(values := _held(values)):
        values = values.detach()
    xp = module_of(values)
    with on_device_of(values):
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(np.float32), np.nan)
        try:
            array = np.asarray(values) if xp is np else xp.from_dlpack(values)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} is not an array of numbers: {error}") from error
        if array.dtype.kind not in "buif":
            raise InputError(f"{name} must hold real numbers, got {array.dtype}")
        if array.size == 0:
            raise InputError(f"{name} is empty: its shape is {array.shape}")
        with np.errstate(over="ignore"):
            array = xp.asarray(array, dtype=np.float32, order="C")
        if finite and (bad := array.size - count_of(xp.isfinite(array))):
            raise InputError(f"{name} has {bad} non-finite values (NaN or infinity); repair or mask them")
    return array


def as_host_float32(name: str, values: Any) -> np.ndarray:
    return to_host(as_float32(name, values))


def hand_back(array: Array, like: Array, torch: bool) -> Any:
    """`array` on the device of `like`, as a tensor if the user gave one."""
    if device_of(like) is None:
        array = to_host(array)
    else:
        with on_device_of(like):
            array = module_of(like).asarray(array)
    return importlib.import_module("torch").from_dlpack(array) if torch else array


def channels_last(array: Array) -> Array:
    """A copy of (slices, channels, a, b) in the backends' order, (a, b, slices, channels)."""
    return array.transpose(2, 3, 0, 1).copy()


def channels_first(array: Array) -> Array:
    """The inverse of `channels_last`."""
    return array.transpose(2, 3, 0, 1).copy()


def as_volume(array: Array) -> Array:
    """A view with four axes: a slice becomes a volume of one slice, and a plane a slice of one channel."""
    return array.reshape(*(1,) * (4 - array.ndim), *array.shape)


def mixed_channels(image: Array, matrix: Array) -> Array:
    """Each voxel's channels, the last axis, times a matrix."""
    return (image.reshape(-1, image.shape[-1]) @ matrix).reshape(*image.shape[:-1], -1)


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Of this process's cgroups and of all above them, in either version. A job under SLURM has several."""
    paths = [""]
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            paths += [path.lstrip("/")] if controllers == "" or "memory" in controllers.split(",") else []
    for group in {each for path in paths for each in (Path(path), *Path(path).parents)}:
        for file in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                yield int((root / "sys/fs/cgroup" / file).read_text())


def host_memory(root: Path = Path("/")) -> float:
    """This machine's bytes of memory, or its cgroup's; infinite where the system does not say."""
    limits: list[float] = [math.inf, *_cgroup_limits(root)]
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)
