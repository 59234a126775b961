"""The memory that each process of a streamed run may use."""

import contextlib
import ctypes
import math
import re
from typing import NamedTuple

from gpurecon.arrays import host_memory
from gpurecon.errors import InputError, brief, check_number
from gpurecon.storage.zarr import cluster_module
from gpurecon.volume.workers import Workers

PROGRAM_BYTES = 300_000_000  # Python, the libraries and the kernels
_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?)b?|b)\s*", re.IGNORECASE)
_LEAST_PLAIN_NUMBER = 10**6


def bytes_of(memory: str | float | None) -> float | None:
    """From bytes, or a size such as "700MB" or "4 GiB"."""
    if memory is None:
        return None
    if isinstance(memory, str) and (found := _SIZE.fullmatch(memory)):
        number, prefix, binary = found.groups()
        size = float(number) * (1024 if binary else 1000) ** (
            "kmgt".find(prefix.lower()) + 1 if prefix else 0
        )
        return check_number("memory", size, above=0)
    if isinstance(memory, str) and not memory.strip().isdecimal():
        raise InputError(f"memory must be a size such as 700MB or 4GB, got {brief(memory)}")
    size = check_number("memory", int(memory) if isinstance(memory, str) else memory, above=0)
    if size < _LEAST_PLAIN_NUMBER:
        raise InputError(f"memory is {size:g} bytes; give its unit, as in {size:g}MB or {size:g}GB")
    return size


def size_text(size: float) -> str:
    return f"{math.ceil(size / 1e8) / 10:.1f} GB" if size >= 1e9 else f"{math.ceil(size / 1e6)} MB"


def give_back_freed_memory() -> None:
    """glibc keeps what is freed, apart for each thread, and a limit counts it."""
    with contextlib.suppress(OSError, AttributeError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


class Limit(NamedTuple):
    size: float  # bytes
    origin: str  # for messages

    @property
    def spare(self) -> float:
        """For arrays."""
        return self.size - PROGRAM_BYTES

    def require(self, arrays: float, what: str, remedy: str) -> None:
        if arrays > self.spare:
            raise InputError(
                f"{what} needs {size_text(arrays + PROGRAM_BYTES)} of memory in each process, and "
                f"{self.origin} is {size_text(self.size)}; allow more, or use {remedy}"
            )


def _limit_of_task() -> tuple[float, float]:
    """On a Dask worker: each of its threads' share of its limit, and of its machine."""
    worker = cluster_module("distributed").get_worker()
    threads = worker.state.nthreads
    return (worker.memory_manager.memory_limit or math.inf) / threads, host_memory() / threads


def limit_of(stated: float | None, pool: Workers, *, local: bool) -> Limit:
    """The least of what was stated and what the system allows. `local` workers share this machine."""
    limits = [Limit(host_memory(), "this machine's, or its cgroup's,")]
    if local:
        limits.append(Limit(host_memory() / pool.count, "each worker's share of this machine"))
    elif pool.client is not None:
        own, machine = pool.call(_limit_of_task)
        limits = [Limit(own, "the Dask worker's limit"), Limit(machine, "the Dask worker's machine's")]
    if stated is not None:
        limits.append(Limit(stated, "--memory (memory=)"))
    return min(limits)
