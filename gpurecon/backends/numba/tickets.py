"""Threads that share several short phases of one kernel, without returning to Python between them.

Each task has a ticket, and waits until the phases before its own are done. A thread waits only for tasks that
another has begun, so any number of threads finishes, and one that wakes late just joins in.
"""

import ctypes
import sys
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from gpurecon.backends.numba.simd import inlined, operation

_TAKEN, _DONE = 0, 16  # on cache lines of their own
_SPINS = 2000  # before the core is offered to others

_give_way = (
    ctypes.CDLL("kernel32").SwitchToThread if sys.platform == "win32" else ctypes.CDLL(None).sched_yield
)
binding.add_symbol("gpurecon_give_way", ctypes.cast(_give_way, ctypes.c_void_p).value)


def counters() -> np.ndarray:
    return np.zeros(2 * _DONE, np.int64)


@operation(lambda *_: types.int64)
def _increment(builder: Any, _: Any, data: Any, offset: Any) -> Any:
    return builder.atomic_rmw("add", builder.gep(data, [offset]), offset.type(1), "acq_rel")


@operation(lambda *_: types.int64)
def _read(builder: Any, _: Any, data: Any, offset: Any) -> Any:
    return builder.load_atomic(builder.gep(data, [offset]), "acquire", 8)


@operation(lambda *_: types.none)
def _yield(builder: Any, _: Any, _spins: Any) -> None:
    signature = ir.FunctionType(ir.IntType(32), [])
    builder.call(cgutils.get_or_insert_function(builder.module, signature, "gpurecon_give_way"), [])


@inlined
def first(tickets: np.ndarray) -> int:
    return _increment(tickets, _TAKEN)


@inlined
def following(tickets: np.ndarray) -> int:
    """Mark this thread's task as done, and take another."""
    _increment(tickets, _DONE)
    return _increment(tickets, _TAKEN)


@inlined
def wait(tickets: np.ndarray, done: int) -> None:
    spins = 0
    while _read(tickets, _DONE) < done:
        spins += 1
        if spins > _SPINS:
            _yield(spins)
