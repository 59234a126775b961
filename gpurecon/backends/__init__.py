"""Choosing a backend. Each is imported only when it is used."""

from gpurecon.backends.base import Backend
from gpurecon.errors import check_choice, check_count

NAMES = ("auto", "numpy", "numba")


def get_backend(
    name: str = "auto", *, device: int | None = None, threads: int | None = None, projector: str = "native"
) -> Backend:
    check_choice("backend", name, NAMES)
    if threads is not None:
        threads = check_count("threads", threads)
    if name == "numpy":
        from gpurecon.backends.numpy import NumpyBackend

        return NumpyBackend()
    from gpurecon.backends.numba import NumbaBackend

    return NumbaBackend(threads)
