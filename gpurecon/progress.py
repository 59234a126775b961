"""All that the library prints."""

import functools
import os
import sys
import threading
from collections.abc import Collection, Iterator
from typing import Any, Self

_CLOCK = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"


@functools.cache
def _bar_class() -> Any:
    """tqdm's own lock is a semaphore, which a worker that is stopped would leak."""
    from tqdm import tqdm

    return type("Bar", (tqdm,), {"_lock": threading.RLock()})


def _is_hidden(show: bool) -> bool | None:
    """None leaves it to whether standard error is a terminal."""
    return True if not show else False if os.environ.get("GPURECON_PROGRESS") else None


def progress_bar(label: str, total: int, done: int = 0, *, show: bool = True) -> Any:
    """A bar on standard error, if that is a terminal."""
    return _bar_class()(desc=label, total=total, initial=done, leave=False, disable=_is_hidden(show))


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


class Clock:
    """One bar for several steps. It counts their expected work, and so shows the time that is left."""

    def __init__(self, label: str, work: float, *, show: bool = True) -> None:
        self._bar = _bar_class()(
            desc=label,
            total=work,
            leave=False,
            disable=_is_hidden(show),
            smoothing=0,
            bar_format=_CLOCK,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def advance(self, work: float) -> None:
        self._bar.total = max(self._bar.total, self._bar.n + work)
        self._bar.update(work)

    def expect(self, work: float) -> None:
        """So much more; or less, for what an earlier run has done."""
        self._bar.total = max(self._bar.total + work, self._bar.n)
