"""What each format's reader gives: arrays that are not yet read, and what the file says about them."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.storage.reading import check_size, reading

AXES = ("rows", "channels", "views", "detectors")  # in a scan's order
MAX_SIZES = {"rows": 100_000, "channels": 4096, "views": 1_000_000, "detectors": 65_536}
PROJECTIONS = ("views", "rows", "detectors")

Key = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Lazy:
    """An array in a file. It holds nothing open, so it can be sent to a worker."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Key], Any]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    other_files: tuple[Path, ...] = ()  # beside `path`, those that hold its values

    @classmethod
    def of(cls, path: Path, values: Any) -> "Lazy":
        array = np.asarray(values)
        return cls(path, array.shape, array.dtype, array.__getitem__)

    @property
    def files(self) -> tuple[Path, ...]:
        return self.path, *self.other_files

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def numeric(self) -> bool:
        return self.dtype.kind in "buif"

    def read(self, key: Key) -> np.ndarray:
        wanted = tuple(len(range(size)[part]) for size, part in zip(self.shape, key, strict=True))
        check_size(f"the array in {self.path}", wanted)
        with reading(self.path, "an array"):
            return np.asarray(self.fetch(key)).reshape(wanted)

    def whole(self) -> np.ndarray:
        return self.read((slice(None),) * len(self.shape))

    def vector(self, what: str) -> np.ndarray:
        if not self.numeric or not 0 < self.size <= MAX_SIZES["views"]:
            raise InputError(
                f"{self.path}: {what} must be a list of numbers, got {self.dtype} of {self.shape}"
            )
        return self.whole().ravel().astype(float)

    def transposed(self) -> "Lazy":
        fetch = functools.partial(_fetch_transposed, self.fetch)
        return replace(self, shape=self.shape[::-1], fetch=fetch)


def _fetch_transposed(fetch: Callable[[Key], Any], key: Key) -> np.ndarray:
    return np.asarray(fetch(key[::-1])).T


Tree = dict[str, Lazy]
"""Every array in a file, by its path there."""


@dataclass
class Recording:
    """One file or folder."""

    path: Path
    kind: str  # the format, for people
    data: Lazy
    axes: tuple[str, ...] | None = None  # if the file states them
    usual_axes: tuple[str, ...] | None = None  # what files of this format mostly have
    sizes: dict[str, int] = field(default_factory=dict)  # of axes, where the file states them
    flat: Lazy | None = None
    dark: Lazy | None = None
    weights: Lazy | None = None
    frames: dict[str, np.ndarray] = field(default_factory=dict)
    """Where `data` mixes them: which of its frames are "data", "flat" and "dark"."""
    stated: dict[str, Any] = field(default_factory=dict)  # by the names of `Description` and `Preprocessing`
    label: str = ""  # what sets this file apart from those of other channels
    notes: list[str] = field(default_factory=list)
    linked_files: set[Path] = field(default_factory=set)  # that its HDF5 links lead to


def leaf(name: str) -> str:
    return name.rpartition("/")[2]


def listing(tree: Tree) -> str:
    """The largest arrays, for a message."""
    names = sorted(tree, key=lambda name: -tree[name].size)
    return ", ".join(f"{name} {tree[name].shape}" for name in names[:8]) + (", …" if len(names) > 8 else "")
