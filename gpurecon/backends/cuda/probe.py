"""Whether a GPU can be used, and if not, why."""

import functools
import importlib
import importlib.util
import sys

from gpurecon.errors import BackendError, one_line

_ADVICE = 'check the NVIDIA driver with nvidia-smi, and install the "cuda12" or "cuda13" extra to match it'


def cupy_installed() -> bool:
    return sys.modules.get("cupy") is not None or importlib.util.find_spec("cupy") is not None


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {one_line(error)[:400]}"


def device_count() -> int:
    """Raises BackendError with the cause if there is no usable device."""
    if not cupy_installed():
        raise BackendError(f"CuPy is not installed; {_ADVICE}")
    try:
        count = importlib.import_module("cupy").cuda.runtime.getDeviceCount()
    except Exception as error:  # a broken install can raise almost anything
        raise BackendError(f"CuPy finds no usable GPU ({_described(error)}); {_ADVICE}") from error
    if count == 0:
        raise BackendError(f"CuPy finds no GPU; {_ADVICE}")
    return count


@functools.cache
def _fault(device: int) -> str | None:
    from gpurecon.backends.agreement import TOLERANCE, disagreement

    try:
        from gpurecon.backends.cuda.backend import CudaBackend

        errors = disagreement(CudaBackend(device))
    except MemoryError:
        raise  # may pass, so it is not remembered
    except Exception as error:
        return f"the CUDA kernels do not run on GPU {device} ({_described(error)}); {_ADVICE}"
    wrong = [f"{name} by {error:.2g}" for name, error in errors.items() if not error <= TOLERANCE]
    if wrong:
        return f"GPU {device} disagrees with the CPU in {', '.join(wrong)}; see `gpurecon doctor`"
    return None


def working_device(device: int | None) -> int:
    """`device`, or CuPy's current one, once every operation on it has matched the CPU."""
    device_count()
    if device is None:
        device = importlib.import_module("cupy").cuda.runtime.getDevice()
    try:
        fault = _fault(device)
    except MemoryError as error:
        fault = f"GPU {device} has no memory free ({_described(error)})"
    if fault:
        raise BackendError(fault)
    return device
