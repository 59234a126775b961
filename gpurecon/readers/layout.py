"""Which axis of an array is which, and reading it in a scan's order."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers.recording import AXES, MAX_SIZES, PROJECTIONS, Lazy, Recording
from gpurecon.storage.reading import check_size

_OWN = {2: AXES[2:], 3: AXES[1:], 4: AXES}
_MOST_USUAL_CHANNELS = 64
_FEW_ROWS = 16
_VALUES_IN_GROUP = 2**23


@dataclass(frozen=True, eq=False)
class Block:
    """An array whose axes are known."""

    array: Lazy
    axes: tuple[str, ...]
    frames: np.ndarray | None = None  # rising indices of the views that count, if not all
    flipped: frozenset[str] = frozenset()  # axes that are stored backwards

    def size(self, axis: str) -> int:
        if axis == "views" and self.frames is not None:
            return len(self.frames)
        return self.array.shape[self.axes.index(axis)] if axis in self.axes else 1

    def _piece(self, axis: str) -> int:
        return self.array.piece[self.axes.index(axis)] if self.array.piece and axis in self.axes else 1

    @property
    def decodes_many_rows(self) -> bool:
        """Whether reading one row costs as much as reading many."""
        return self._piece("rows") > _FEW_ROWS

    @property
    def is_slow_by_rows(self) -> bool:
        """Also if each view is a file, which would be opened again for each few rows."""
        has_many_files = self.axes[:1] == ("views",) and len(self.array.other_files) > _FEW_ROWS
        return self.decodes_many_rows or (has_many_files and self.size("rows") > _FEW_ROWS)

    def check_present(self) -> None:
        by_view = self.axes[:1] == ("views",) and self.frames is not None
        self.array.check_present(self.frames if by_view else None, "; --views picks the others" * by_view)

    def in_groups(self, rows: range) -> Iterator[np.ndarray]:
        """What `read` gives, a few views at a time."""
        frames = np.arange(self.size("views")) if self.frames is None else self.frames
        values = len(rows) * self.size("channels") * self.size("detectors")
        piece = self._piece("views")
        count = max(1, _VALUES_IN_GROUP // (values * piece)) * piece
        for group in np.split(frames, np.flatnonzero(np.diff(frames // count)) + 1):
            yield replace(self, frames=group).read(rows)

    def pick(self, rows: Sequence[int]) -> np.ndarray:
        """As `read`, for any rising rows."""
        if isinstance(rows, range):
            return self.read(rows)
        if not self.decodes_many_rows:
            return np.concatenate(
                [self.read(range(row, row + 1)) for row in rows if "rows" in self.axes or row == rows[0]]
            )
        places = np.subtract(rows, rows[0])
        return np.concatenate(
            [group[places] for group in self.in_groups(range(rows[0], rows[-1] + 1))], axis=2
        )

    def read(self, rows: range) -> np.ndarray:
        """(rows, channels, views, detectors), where an axis that the array lacks has size 1."""
        runs = [slice(None)]
        if self.frames is not None:
            steps = np.diff(self.frames)
            even = len(steps) and not np.ptp(steps)
            groups = [self.frames] if even else np.split(self.frames, np.flatnonzero(steps != 1) + 1)
            runs = [slice(int(run[0]), int(run[-1]) + 1, int(steps[0]) if even else 1) for run in groups]
        if "rows" in self.flipped:
            rows = range(self.size("rows") - 1 - rows[-1], self.size("rows") - rows[0], rows.step)
        missing = tuple(axis for axis in AXES if axis not in self.axes)
        parts = []
        for run in runs:
            key = {"rows": slice(rows.start, rows.stop, rows.step), "views": run}
            values = self.array.read(tuple(key.get(axis, slice(None)) for axis in self.axes))
            values = values.reshape(values.shape + (1,) * len(missing))
            values = values.transpose([(self.axes + missing).index(axis) for axis in AXES])
            parts.append(np.flip(values, tuple(map(AXES.index, self.flipped))))
        with np.errstate(over="ignore"):
            return np.concatenate(parts, axis=2, dtype=np.float32)


def _fits(axes: tuple[str, ...], shape: tuple[int, ...], sizes: dict[str, int]) -> bool:
    found = dict(zip(axes, shape, strict=True))
    return all(found.get(axis, 1) == size for axis, size in sizes.items())


def _views_axis(shape: tuple[int, ...], flat: tuple[int, ...]) -> int | None:
    """The one axis in which a flat's shape differs from the scan's, or that it lacks."""
    fitting = [
        at
        for at in range(len(shape))
        if (*shape[:at], *shape[at + 1 :]) in (flat, (*flat[:at], *flat[at + 1 :]))
    ]
    return fitting[0] if len(fitting) == 1 else None


def _has_cells_before_views(data: Lazy, axes: tuple[str, ...]) -> bool:
    """Each view sees about as much of the object as any other, and each cell does not."""
    if axes[-2:] != ("views", "detectors") or min(data.shape[-2:]) < _FEW_ROWS:
        return False
    middle = (slice(size // 2, size // 2 + 1) for size in data.shape[:-2])
    plane = data.read((*middle, slice(None), slice(None))).reshape(data.shape[-2:]).astype(float)
    by_first, by_second = (np.nan_to_num(plane, posinf=0, neginf=0).mean(axis=axis) for axis in (1, 0))
    spreads = [np.subtract(*np.quantile(means, (0.9, 0.1))) for means in (by_first, by_second)]
    is_smooth = np.median(np.abs(np.diff(by_first))) < spreads[0] / 4
    return bool(is_smooth and spreads[0] > 4 * spreads[1] and spreads[0] > 0.05 * abs(by_first.mean()))


def _inferred(recording: Recording, sizes: dict[str, int], flat: tuple[int, ...]) -> tuple[str, ...]:
    shape = recording.data.shape
    name = recording.path
    orders = [o for o in itertools.permutations(AXES, len(shape)) if {"views", "detectors"} <= set(o)]
    # Axes of size 1 can be called anything, and a scan has more than one detector.
    fitting = {
        tuple(axis for axis, size in zip(order, shape, strict=True) if size > 1): order
        for order in orders
        if _fits(order, shape, sizes)
        and shape[order.index("detectors")] > 1
        and ("views" in sizes or shape[order.index("views")] > 1)
    }
    if len(fitting) == 1:
        return next(iter(fitting.values()))
    own = _OWN[len(shape)]
    views_axis = _views_axis(shape, flat)
    likely = [recording.usual_axes or own, own]
    if views_axis is not None:
        likely = [order for order in (*likely, PROJECTIONS) if order.index("views") == views_axis] or likely
    for usual in () if recording.usual_axes == () else likely:
        found = dict(zip(usual, shape, strict=False))
        plausible = found.get("channels", 0) <= min(_MOST_USUAL_CHANNELS, found.get("detectors", 0) - 1)
        if len(usual) == len(shape) and plausible and _fits(usual, shape, sizes):
            if "views" in sizes and shape.count(sizes["views"]) > 1:
                break
            if "views" not in sizes and views_axis is None and _has_cells_before_views(recording.data, usual):
                usual = (*usual[:-2], "detectors", "views")
            said = f"its axes {shape} are taken as {','.join(usual)}"
            if usual == own or "views" not in sizes:
                recording.note(said + "; --axes changes that")
            else:
                recording.remark(said)
            return usual
    known = " and ".join(f"{size} {axis}" for axis, size in sizes.items())
    if not fitting:
        raise InputError(
            f"{name} has shape {shape}, which does not fit {known or 'a scan'}; check --angles and --bins, "
            "or pick the angles that belong to the views with --angle-lines START:STOP"
        )
    options = sorted(fitting.values(), key=lambda order: -shape[order.index("detectors")])
    raise InputError(
        f"{name} has shape {shape}, and the order of its axes is not clear{known and f' from {known}'}; "
        f"settle it with {' or '.join('--axes ' + ','.join(order) for order in options[:4])}"
    )


def data_block(
    recording: Recording, axes: tuple[str, ...] | None, sizes: dict[str, int], flat: tuple[int, ...]
) -> Block:
    """`axes` are the user's. `sizes` are what the angles and bins imply, and `flat` is its flat's shape."""
    array = recording.data
    if not array.numeric or not 2 <= len(array.shape) <= 4 or not array.size:
        raise InputError(
            f"{recording.path} holds {array.dtype} of shape {array.shape}, not 2 to 4 axes of numbers"
        )
    axes = axes or recording.axes or _inferred(recording, recording.sizes | sizes, flat)
    if len(axes) != len(array.shape):
        raise InputError(f"axes names {len(axes)} axes, but {recording.path} has shape {array.shape}")
    for axis, size in zip(axes, array.shape, strict=True):
        if size > MAX_SIZES[axis]:
            raise InputError(f"{recording.path} has {size:,} {axis}, over the limit of {MAX_SIZES[axis]:,}")
    block = Block(array, axes, recording.frames.get("data"), recording.flipped)
    check_size(f"one slice of {recording.path}", tuple(block.size(axis) for axis in AXES[1:]))
    return block


def field_block(name: str, array: Lazy, data: Block, frames: np.ndarray | None = None) -> Block:
    """A flat or dark: like the data with frames for views, like one view, or a number for each channel."""
    one_view = tuple(axis for axis in data.axes if axis != "views")
    wide = [size for size in array.shape if size != 1]
    if array.numeric and len(wide) < len(array.shape) and len(wide) <= 1:  # MATLAB has no 1-D arrays
        array = replace(Lazy.of(array.path, array.whole().reshape(wide)), other_files=array.other_files)
    layouts = [
        data.axes,
        one_view,
        ("views", *one_view),
        (),
        ("channels",),
        ("channels", "detectors"),
        ("detectors",),
    ]
    for axes in layouts if array.numeric and array.size else ():
        sizes = {axis: data.size(axis) for axis in axes if axis != "views"}
        if len(axes) == len(array.shape) and _fits(axes, array.shape, sizes):
            return Block(array, axes, frames, data.flipped & set(axes))
    raise InputError(
        f"{name} in {array.path} has shape {array.shape}, which does not fit views of "
        f"{tuple(map(data.size, one_view))} ({', '.join(one_view)})"
    )
