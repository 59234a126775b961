"""The one thing that the library prints."""

from typing import Any


def progress_bar(label: str, total: int, done: int = 0, *, show: bool = True) -> Any:
    """A bar on standard error, if that is a terminal."""
    from tqdm import tqdm

    return tqdm(desc=label, total=total, initial=done, leave=False, disable=None if show else True)
