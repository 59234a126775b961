"""What each format's reader gives: arrays that are not yet read, and what the file says about them."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers.poses import Statement
from gpurecon.storage.reading import check_size, reading

AXES = ("rows", "channels", "views", "detectors")  # in a scan's order
MAX_SIZES = {"rows": 100_000, "channels": 4096, "views": 1_000_000, "detectors": 65_536}
PROJECTIONS = ("views", "rows", "detectors")

Key = tuple[slice, ...]


class Holes(NamedTuple):
    """Where an array has no values, and its library would give zeros."""

    indices: np.ndarray  # along the first axis
    cause: str


@dataclass(frozen=True, eq=False)
class Lazy:
    """An array in a file. It holds nothing open, so it can be sent to a worker."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Key], Any]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    other_files: tuple[Path, ...] = ()  # beside `path`, those that hold its values
    piece: tuple[int, ...] | None = None  # the least that can be decoded, if it is compressed
    holes: Callable[[], "Holes | None"] | None = None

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
        values = self.read((slice(None),) * len(self.shape))
        self.check_present()
        return values

    def check_present(self, indices: np.ndarray | None = None, advice: str = "") -> None:
        """Of all, or of some indices along the first axis."""
        with reading(self.path, "an array"):
            found = self.holes() if self.holes else None
        if found and (indices is None or np.isin(indices, found.indices).any()):
            raise InputError(found.cause + advice)

    def vector(self, what: str) -> np.ndarray:
        if not self.numeric or not 0 < self.size <= MAX_SIZES["views"]:
            raise InputError(
                f"{self.path}: {what} must be a list of numbers, got {self.dtype} of {self.shape}"
            )
        return self.whole().ravel().astype(float)

    def transposed(self) -> "Lazy":
        fetch = functools.partial(_fetch_transposed, self.fetch)
        return replace(
            self, shape=self.shape[::-1], fetch=fetch, piece=self.piece and self.piece[::-1], holes=None
        )


def _fetch_transposed(fetch: Callable[[Key], Any], key: Key) -> np.ndarray:
    return np.asarray(fetch(key[::-1])).T


def _fetch_joined(arrays: Sequence[Lazy], axes: int, key: Key) -> np.ndarray:
    places = [
        (array, at) for array in arrays for at in range(array.shape[0] if len(array.shape) > axes else 1)
    ]
    frames = []
    for array, run in itertools.groupby(places[key[0]], lambda place: place[0]):
        first, *others = (at for _, at in run)
        own = slice(first, (others or [first])[-1] + 1, key[0].step)
        frames.append(array.read((own, *key[1:])) if len(array.shape) > axes else array.read(key[1:])[None])
    return np.concatenate(frames)


def joined(arrays: Sequence[Lazy], axes: int) -> Lazy:
    """One stack of frames. Each array is a frame of so many axes, or a stack of them."""
    first, *others = arrays
    if not others:
        return first
    axes = axes if max(len(array.shape) for array in arrays) == axes + 1 else len(first.shape)
    shape = first.shape[max(0, len(first.shape) - axes) :]
    for array in (array for array in others if shape not in (array.shape, array.shape[1:])):
        raise InputError(f"{array.path} has shape {array.shape}, but {first.path} has {first.shape}")
    count = sum(array.shape[0] if len(array.shape) > axes else 1 for array in arrays)
    return Lazy(
        first.path.parent,
        (count, *shape),
        first.dtype,
        functools.partial(_fetch_joined, arrays, axes),
        other_files=tuple(file for array in arrays for file in array.files),
        piece=first.piece and (1, *first.piece[max(0, len(first.shape) - axes) :]),
    )


Tree = dict[str, Lazy]
"""Every array in a file, by its path there."""


@dataclass
class Recording:
    """One file or folder."""

    path: Path
    kind: str  # the format, for people
    data: Lazy
    axes: tuple[str, ...] | None = None  # if the file states them
    usual_axes: tuple[str, ...] | None = None  # what files of this format mostly have; () if none is likely
    sizes: dict[str, int] = field(default_factory=dict)  # of axes, where the file states them
    fields: dict[str, list[Lazy]] = field(default_factory=dict)  # "flat" and "dark"
    flipped: frozenset[str] = frozenset()  # axes that were stored backwards
    weights: Lazy | None = None
    frames: dict[str, np.ndarray] = field(default_factory=dict)
    """Where `data` mixes them: which of its frames are "data", "flat" and "dark"."""
    stated: dict[str, Any] = field(default_factory=dict)  # by the names of `Description` and `Preprocessing`
    label: str = ""  # what sets this file apart from those of other channels
    doubted: frozenset[str] = frozenset()  # of offset, direction and roll: stated, but to be checked
    lost: dict[str, str] = field(default_factory=dict)  # settings that the user must give, each with why
    uneven: str = ""  # why the views cannot be taken as evenly spaced
    notes: list[str] = field(default_factory=list)  # assumptions that may well be wrong
    remarks: list[str] = field(default_factory=list)  # ordinary ones, which are stored but draw no warning
    saved_by_gpurecon: bool = False
    linked_files: set[Path] = field(default_factory=set)  # headers and tables, and where HDF5 links lead
    statements: list[Statement] = field(default_factory=list)

    def state(self, name: str, value: Callable[[], Any]) -> None:
        """What cannot be read stops the reading only if the user does not give it."""
        try:
            self.stated[name] = value()
        except InputError as error:
            self.lost[name] = str(error)

    def note(self, text: str) -> None:
        self.notes.append(f"{self.path.name}: {text}")

    def remark(self, text: str) -> None:
        self.remarks.append(f"{self.path.name}: {text}")


def leaf(name: str) -> str:
    return name.rpartition("/")[2]


def listing(tree: Tree) -> str:
    """The largest arrays, for a message."""
    names = sorted(tree, key=lambda name: -tree[name].size)
    return ", ".join(f"{name} {tree[name].shape}" for name in names[:8]) + (", …" if len(names) > 8 else "")
