"""Working on one device: what it has free, and what its errors mean."""

import contextlib
import sys
from collections.abc import Iterator

import cupy

from gpurecon.arrays import on_device
from gpurecon.errors import BackendError, DeviceMemoryError, one_line

_OUT_OF_MEMORY = 2  # the status in the runtime and in the driver; for cuFFT its result
_DEVICE_ERRORS = ("CUDARuntimeError", "CUDADriverError", "CuFFTError", "CUBLASError")  # which share no base


@contextlib.contextmanager
def using(device: int) -> Iterator[None]:
    """A failed device is the machine's fault and not a slice's. A full one may be free again."""
    try:
        with on_device(device):
            yield
    except (DeviceMemoryError, BackendError):
        raise
    except (MemoryError, RuntimeError) as error:
        known = type(error).__name__ in _DEVICE_ERRORS
        full = known and getattr(error, "status", getattr(error, "result", 0)) == _OUT_OF_MEMORY
        if full or isinstance(error, cupy.cuda.memory.OutOfMemoryError):
            raise DeviceMemoryError(f"GPU {device} has no memory free ({one_line(error)})") from error
        if known:
            raise BackendError(f"GPU {device} failed ({type(error).__name__}: {one_line(error)})") from error
        raise


def cached_by_torch() -> int:
    """The bytes on the current device that PyTorch holds and does not use."""
    cuda = getattr(sys.modules.get("torch"), "cuda", None)
    if cuda is None or not cuda.is_initialized():
        return 0
    device = cupy.cuda.runtime.getDevice()
    return int(cuda.memory_reserved(device) - cuda.memory_allocated(device))


def empty_torchs_cache() -> bool:
    """Returns whether there was any."""
    if cached := cached_by_torch():
        sys.modules["torch"].cuda.empty_cache()
    return bool(cached)


def free_bytes() -> int:
    """On the current device, and within the limit of CuPy's pool if it has one."""
    pool = cupy.get_default_memory_pool()
    free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes() + cached_by_torch()
    return int(max(0, min(free, pool.get_limit() - pool.used_bytes())) if pool.get_limit() else free)
