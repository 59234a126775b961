"""Choosing a backend. Each is imported only when it is used."""

import warnings

from gpurecon.backends.base import Backend
from gpurecon.errors import BackendError, BackendWarning, InputError, check_choice, check_count

NAMES = ("auto", "cuda", "numba", "numpy")


def _cuda(device: int | None, projector: str) -> Backend:
    from gpurecon.backends.cuda.probe import working_device

    device = working_device(device)
    if projector == "torch-radon":
        from gpurecon.backends.cuda.torch_radon import TorchRadonBackend

        return TorchRadonBackend(device)
    from gpurecon.backends.cuda.backend import CudaBackend

    return CudaBackend(device)


def _numba(threads: int | None) -> Backend:
    try:
        from gpurecon.backends.numba import NumbaBackend
    except (ImportError, RuntimeError) as error:
        raise BackendError(f"Numba does not load ({error}); reinstall it") from error
    return NumbaBackend(threads)


def get_backend(
    name: str = "auto", *, device: int | None = None, threads: int | None = None, projector: str = "native"
) -> Backend:
    """The backend named. "auto" is the first of cuda, numba and numpy that works, and warns of faults."""
    check_choice("backend", name, NAMES)
    if threads is not None:
        threads = check_count("threads", threads, most=4096)
    if check_choice("projector", projector, ("native", "torch-radon")) == "torch-radon":
        if name not in ("auto", "cuda"):
            raise InputError(f'projector="torch-radon" runs only on the cuda backend, not on {name}')
        name = "cuda"
    if name == "cuda":
        return _cuda(device, projector)
    if name == "numba":
        return _numba(threads)
    if name == "auto":
        from gpurecon.backends.cuda.probe import cupy_installed

        try:
            if cupy_installed():
                return _cuda(device, projector)
        except BackendError as error:
            warnings.warn(f"using the CPU: {error}", BackendWarning, stacklevel=3)
        try:
            return _numba(threads)
        except BackendError as error:
            warnings.warn(f"using the slow NumPy backend: {error}", BackendWarning, stacklevel=3)
    from gpurecon.backends.numpy import NumpyBackend

    return NumpyBackend()
