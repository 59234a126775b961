"""The threads that run kernels, and the buffers that they work in.

Kernels release the GIL and run on an ordinary thread pool. Unlike Numba's own threading layers it sleeps
when idle, so it does not fight BLAS, and it is safe to use from several threads at once.
"""

import ctypes
import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

_CACHE_LINE = 64


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def aligned(*shape: int, fill: float | None = None) -> np.ndarray:
    """A float32 array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    raw = np.empty(size + _CACHE_LINE // 4, np.float32)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % _CACHE_LINE // 4
    array = raw[skip : skip + size].reshape(shape)
    if fill is not None:
        array.fill(fill)
    return array


class _SingleThreadedBlas:
    """After each call, BLAS's idle threads would spin on the cores that the kernels need.

    The limit belongs to the process, so it is lifted only when the last thread that wanted it leaves.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._libraries = ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = self._libraries.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


SINGLE_THREADED_BLAS = _SingleThreadedBlas()


class ThreadPool:
    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._executor = ThreadPoolExecutor(max(1, threads - 1), "gpurecon")

    def run(self, work: Callable[..., Any], tasks: int, *arguments: Any) -> None:
        """Call `work(part, parts, *arguments)` on as many threads as `tasks` can keep busy."""
        parts = min(self.threads, tasks)
        others = [self._executor.submit(work, part, parts, *arguments) for part in range(1, parts)]
        work(0, parts, *arguments)
        for other in others:
            other.result()
