"""Whether a GPU can be used, and if not, why."""

import functools
import importlib
import importlib.util
import os
import re
import sys
from importlib import metadata
from pathlib import Path

from gpurecon.errors import BackendError, one_line
from gpurecon.progress import say_compiling
from gpurecon.version import __version__


def _advice() -> str:
    """PyTorch brings its own CUDA libraries, and the other extra's would clash with them."""
    try:
        found = re.search(r"cuda-toolkit\S*==(1\d)|-cu(1\d)", " ".join(metadata.requires("torch") or ()))
    except metadata.PackageNotFoundError:
        found = None
    extra = (
        f'the "cuda{found[1] or found[2]}" extra, which matches PyTorch\'s CUDA'
        if found
        else 'the "cuda12" or "cuda13" extra to match it'
    )
    return f"check the NVIDIA driver with nvidia-smi, and install {extra}"


def _prepare_cache() -> None:
    """CuPy fails if it cannot write its cache, and says nothing while it fills it."""
    folder = Path(os.environ.get("CUPY_CACHE_DIR") or Path("~/.cupy/kernel_cache").expanduser())
    mark = folder / f"gpurecon-{__version__}-{importlib.import_module('cupy').__version__}"
    if not os.access(mark, os.W_OK):
        say_compiling("GPU")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            mark.touch()
        except OSError:
            os.environ["CUPY_CACHE_IN_MEMORY"] = "1"


def cupy_installed() -> bool:
    return sys.modules.get("cupy") is not None or importlib.util.find_spec("cupy") is not None


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {one_line(error)[:400]}"


def device_count() -> int:
    """Raises BackendError with the cause if there is no usable device."""
    if not cupy_installed():
        raise BackendError(f"CuPy is not installed; {_advice()}")
    try:
        count = importlib.import_module("cupy").cuda.runtime.getDeviceCount()
    except Exception as error:  # a broken install can raise almost anything
        raise BackendError(f"CuPy finds no usable GPU ({_described(error)}); {_advice()}") from error
    if count == 0:
        raise BackendError(f"CuPy finds no GPU; {_advice()}")
    return count


@functools.cache
def _fault(device: int) -> str | None:
    from gpurecon.backends.agreement import TOLERANCE, disagreement

    try:
        from gpurecon.backends.cuda.backend import CudaBackend

        _prepare_cache()
        errors = disagreement(CudaBackend(device))
    except MemoryError:
        raise  # may pass, so it is not remembered
    except Exception as error:
        return f"the CUDA kernels do not run on GPU {device} ({_described(error)}); {_advice()}"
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
        fault = one_line(error)
    if fault:
        raise BackendError(fault)
    return device
