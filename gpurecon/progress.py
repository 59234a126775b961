"""All that the library prints."""

import functools
import sys
from collections.abc import Collection, Iterator
from typing import Any


def progress_bar(label: str, total: int, done: int = 0, *, show: bool = True) -> Any:
    """A bar on standard error, if that is a terminal."""
    from tqdm import tqdm

    return tqdm(desc=label, total=total, initial=done, leave=False, disable=None if show else True)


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
