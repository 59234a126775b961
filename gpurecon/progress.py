"""All that the library prints."""

import functools
import sys
import threading
from collections.abc import Collection, Iterator
from typing import Any


@functools.cache
def _bar_class() -> Any:
    """tqdm's own lock is a semaphore, which a worker that is stopped would leak."""
    from tqdm import tqdm

    return type("Bar", (tqdm,), {"_lock": threading.RLock()})


def progress_bar(label: str, total: int, done: int = 0, *, show: bool = True) -> Any:
    """A bar on standard error, if that is a terminal."""
    return _bar_class()(desc=label, total=total, initial=done, leave=False, disable=None if show else True)


@functools.cache
def say_compiling(device: str) -> None:
    """Once in a process."""
    if sys.stderr:
        print(
            f"gpurecon: compiling {device} kernels; they are kept, so later runs start at once",
            file=sys.stderr,
        )


def progress_over(label: str, items: Collection[Any]) -> Iterator[Any]:
    with progress_bar(label, len(items)) as bar:
        for item in items:
            yield item
            bar.update()
