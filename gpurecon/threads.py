"""Running NumPy's work, and the reading of files, on several threads."""

import collections
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

_NAME = "gpurecon task"
_STATED: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads", default=None)
_Given = ParamSpec("_Given")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def within_threads(threads: object, work: Callable[..., _Result], *arguments: object) -> _Result:
    """Call `work` with at most so many, if that is a count."""
    token = _STATED.set(threads if isinstance(threads, int) and threads > 0 else _STATED.get())
    try:
        return work(*arguments)
    finally:
        _STATED.reset(token)


def obeys_threads(function: Callable[_Given, _Result]) -> Callable[_Given, _Result]:
    """For a function with the keyword `threads`, which then holds for all that it reads and prepares."""

    @functools.wraps(function)
    def obeying(*arguments: _Given.args, **keywords: _Given.kwargs) -> _Result:
        return within_threads(keywords.get("threads"), functools.partial(function, *arguments, **keywords))

    return obeying


def usual_threads() -> int:
    if limit := _STATED.get():
        return limit
    stated = os.environ.get("NUMBA_NUM_THREADS", "")
    return int(stated) if stated.isdecimal() and int(stated) else cores()


def on_threads(
    work: Callable[[_Item], _Result], items: Iterable[_Item], threads: int | None = None
) -> Iterator[_Result]:
    """The results in the items' order. Few are begun ahead, so an error or Ctrl-C soon ends the rest."""
    threads = threads or usual_threads()
    if threads == 1 or threading.current_thread().name.startswith(_NAME):  # whose siblings use the cores
        yield from map(work, items)
        return
    begun: collections.deque[Future[_Result]] = collections.deque()
    executor = ThreadPoolExecutor(threads, _NAME)
    try:
        for item in items:
            begun.append(executor.submit(contextvars.copy_context().run, work, item))
            if len(begun) >= 2 * threads:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
    finally:
        executor.shutdown(cancel_futures=True)
