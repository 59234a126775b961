"""A scan that is still in its files."""

import itertools
import math
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpurecon.align import Axis
from gpurecon.align.moves import Moves, between_rows, taps
from gpurecon.arrays import host_memory
from gpurecon.errors import InputError, InputWarning
from gpurecon.geometry import ConeBeam
from gpurecon.prep.fields import flat_over_views, likely_times, mean_of_frames
from gpurecon.prep.report import Repairs
from gpurecon.preprocessing import Preprocessing, Readings
from gpurecon.readers.layout import Block
from gpurecon.readers.poses import Pose, Statement
from gpurecon.readers.unpacking import unpacked
from gpurecon.scan import Scan, sample_slices
from gpurecon.storage.reading import check_size

BYTES_TO_PREPARE = 40  # for each value
SAMPLE = 2**24
SMALL_SAMPLE = 2**22
_SAMPLED_ROWS = 16
_SAMPLED_TURNS = 3


class Part(NamedTuple):
    """The channels that one file holds."""

    data: Block
    flat: Block | None
    dark: Block | None
    weights: Block | None
    views: np.ndarray  # the numbers of the chosen views, among those that were recorded
    recorded_views: int
    flat_times: np.ndarray | None  # the view at which each of the flat's frames was taken, if that is known

    @property
    def blocks(self) -> dict[str, Block]:
        return {name: block for name, block in self._asdict().items() if isinstance(block, Block)}

    def of_views(self, views: np.ndarray) -> "Part":
        blocks: dict[str, Any] = {
            name: replace(block, frames=views if block.frames is None else block.frames[views])
            for name, block in self.blocks.items()
            if name in ("data", "weights") and "views" in block.axes
        }
        return self._replace(views=self.views[views], **blocks)

    def flats(self, rows: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The mean flat; and the flat in each view, or in one if it does not change."""
        assert self.flat is not None
        frames = self.flat.pick(rows)
        times = self.flat_times
        # Row by row, so that a slice does not depend on those that are read with it.
        each = [
            flat_over_views(
                own, self.views, likely_times(own, self.recorded_views) if times is None else times
            )
            for own in (frames if frames.shape[2] > 1 else ())
        ]
        mean = mean_of_frames(frames, flat=True)
        return mean, np.stack(np.broadcast_arrays(*each)) if each else mean


class Sample(NamedTuple):
    """A stack of a few evenly spread slices, which stand for all."""

    scan: Scan
    slices: list[int]


class Unsteady(NamedTuple):
    """What is still to be taken from the scan itself, beside its axis."""

    statements: tuple[Statement, ...] = ()
    finds_shifts: bool = False
    lines_up: bool = False


@dataclass(frozen=True, eq=False)
class Source:
    """What `gr.open_source` gives. `scan()` reads it all, and `notes` say what was assumed."""

    parts: tuple[Part, ...]
    rows: range
    stacked: bool
    preprocessing: Preprocessing
    kinds: tuple[str, ...]  # each file's format, for people
    notes: tuple[str, ...]  # what was assumed and may well be wrong
    untold: frozenset[str]  # of offset, direction and roll
    asked_for: frozenset[str]  # those of them that were given as "auto"
    doubted: frozenset[str]  # those of them that a scanner's header gives, with signs that are not sure
    files: frozenset[Path]  # all that it reads, however they were named
    span: range  # the detector rows from the first to the last that was chosen; a piece may read them all
    unsteady: Unsteady

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """As recorded: (slices, channels, views, detectors)."""
        geometry = self.preprocessing.recorded_geometry
        channels = sum(p.data.size("channels") for p in self.parts)
        return len(self.rows), channels, geometry.views, geometry.detectors

    def channels_and_views(self) -> list[tuple[slice, np.ndarray]]:
        """Of each part."""
        own_views = self.preprocessing.own_views
        ends = itertools.accumulate((part.data.size("channels") for part in self.parts), initial=0)
        return [
            (
                slice(first, end),
                np.arange(self.shape[2]) if own_views is None else np.flatnonzero(own_views[first]),
            )
            for first, end in itertools.pairwise(ends)
        ]

    def some_views(self, in_turn: int) -> np.ndarray:
        """At least so many in each turn of each channel, evenly spread."""
        geometry = self.preprocessing.recorded_geometry
        turns = geometry.views * geometry.angle_step_deg / 360 if geometry.is_helical else 1
        each = (views for _, views in self.channels_and_views())
        return np.unique(np.concatenate([own[:: max(1, int(len(own) / turns // in_turn))] for own in each]))

    def read(self, slices: slice | list[int] = slice(None)) -> Readings:
        rows = self.rows[slices] if isinstance(slices, slice) else [self.rows[index] for index in slices]
        _check_fits((len(rows), *self.shape[1:]))
        steps = self.preprocessing
        cone = steps.recorded_geometry if isinstance(steps.recorded_geometry, ConeBeam) else None
        if steps.moves is None or len(self.span) == 1:
            return self._read_rows(rows)
        if cone:
            heights, spacing = cone.row_positions[slices], cone.row_pitch
        else:
            heights, spacing = None, (steps.slice_spacing or 0) * steps.recorded_geometry.magnification
        spacing = spacing / self.rows.step or steps.recorded_geometry.pitch
        places = steps.moves.rows_read(np.array(rows), spacing, heights)
        are_in_place = not np.subtract(places.T, rows).any()
        return self._read_rows(rows) if are_in_place else self._read_between(rows, places)

    def _read_between(self, rows: Sequence[int], places: np.ndarray) -> Readings:
        """At the (rows, channels, views) places. Counts and open beam are resampled alike."""
        sources, shares = taps(places - self.span.start, len(self.span))
        needed, sources = np.unique(sources + self.span.start, return_inverse=True)
        sources = sources.reshape(shares.shape)
        is_run = np.ptp(needed) < len(needed)
        wide = self._read_rows(range(needed[0], needed[-1] + 1) if is_run else needed.tolist())
        if wide.flat is None:
            nearest = np.take_along_axis(sources, shares.argmax(axis=0)[None], axis=0)[0, ..., None]
            weights = None if wide.weights is None else np.take_along_axis(wide.weights, nearest, axis=0)
            return Readings(between_rows(wide.values, sources, shares), weights=weights, rows=np.array(rows))
        open_beam = (wide.flat if wide.changing_flat is None else wide.changing_flat) - wide.dark
        flats = between_rows(np.broadcast_to(open_beam, wide.values.shape), sources, shares)
        counts = between_rows(wide.values - wide.dark, sources, shares).clip(0)
        flat = flats.mean(axis=2, keepdims=True)
        return Readings(counts, flat, 0 * flat, None, flats, np.array(rows))

    def _read_rows(self, rows: Sequence[int]) -> Readings:
        _, channels, views, cells = self.shape
        layout = self.channels_and_views()
        measured = [index for index, part in enumerate(self.parts) if len(part.views)]

        def joined(read: Callable[[Part], np.ndarray], views: int = views) -> np.ndarray:
            values = np.zeros((len(rows), channels, views, cells), np.float32)
            for index in measured:
                own_channels, own_views = layout[index]
                is_whole = views in (1, len(own_views))
                values[:, own_channels, slice(None) if is_whole else own_views] = read(self.parts[index])
            return values

        values = (
            self.parts[0].data.pick(rows) if len(self.parts) == 1 else joined(lambda p: p.data.pick(rows))
        )
        values = np.ascontiguousarray(values)
        if self.parts[0].flat is None:
            is_weighted = all(part.weights is not None for part in self.parts)
            weights = joined(lambda part: part.blocks["weights"].pick(rows)) if is_weighted else None
            return Readings(values, weights=weights, rows=np.array(rows))
        flats = {id(self.parts[index]): self.parts[index].flats(rows) for index in measured}
        flat = joined(lambda part: flats[id(part)][0], 1)
        dark = joined(
            lambda part: np.zeros(1) if part.dark is None else mean_of_frames(part.dark.pick(rows)), 1
        )
        changes = any(each.shape[2] > 1 for _, each in flats.values())
        changing = joined(lambda part: flats[id(part)][1]) if changes else None
        return Readings(values, flat, dark, None, changing, np.array(rows))

    def piece(self, rows: range, views: np.ndarray) -> "Source":
        """Some of its rows as they were recorded, and some rising views."""
        steps = self.preprocessing.of_views(views)
        steps = replace(
            steps,
            recorded_geometry=steps.recorded_geometry.select_rows(rows),
            slice_spacing=steps.slice_spacing and steps.slice_spacing * rows.step,
        )
        parts = tuple(
            part.of_views(np.flatnonzero(np.isin(own, views)))
            for part, (_, own) in zip(self.parts, self.channels_and_views(), strict=True)
        )
        return replace(
            self, parts=parts, rows=self.rows[rows.start : rows.stop : rows.step], preprocessing=steps
        )

    @property
    def decodes_many_rows(self) -> bool:
        return any(block.decodes_many_rows for part in self.parts for block in part.blocks.values())

    @property
    def is_slow_by_rows(self) -> bool:
        return any(block.is_slow_by_rows for part in self.parts for block in part.blocks.values())

    def unpacked(self, folder: Path) -> "Source":
        """With each array that is slow to read by rows decoded into a file in `folder`."""
        names = (folder / f"{count}.raw" for count in itertools.count())

        def quick(part: Part) -> Part:
            slow = {name: block for name, block in part.blocks.items() if block.is_slow_by_rows}
            blocks: dict[str, Any] = {
                name: unpacked(block, self.span, next(names)) for name, block in slow.items()
            }
            return part._replace(**blocks)

        return replace(self, parts=tuple(map(quick, self.parts)))

    def __repr__(self) -> str:
        return f"Source(shape={self.shape}, {self.preprocessing.geometry!r})"

    def noting(self, *notes: str) -> "Source":
        """With more that was assumed, for its scans to carry."""
        steps = self.preprocessing
        return replace(self, preprocessing=replace(steps, notes=(*steps.notes, *notes)))

    def doubting(self, *notes: str) -> "Source":
        """As `noting`, for what may well be wrong."""
        return replace(self.noting(*notes), notes=(*self.notes, *notes))

    def with_moves(self, moves: Moves) -> "Source":
        steps = self.preprocessing
        return replace(self, preprocessing=replace(steps, moves=moves.added_to(steps.moves)))

    def posed(self, pose: Pose) -> "Source":
        geometry, moves = pose.applied_to(self.preprocessing.recorded_geometry)
        source = replace(self, preprocessing=replace(self.preprocessing, recorded_geometry=geometry))
        if pose.roll_deg is not None:
            source = replace(source, untold=self.untold - {"roll"}, doubted=self.doubted - {"roll"})
        return source if moves is None else source.with_moves(moves)

    def as_earlier_releases_read_it(self) -> "Source":
        """For finishing a volume that one of them began."""
        return replace(self, unsteady=Unsteady())

    def warn_of_assumptions(self) -> None:
        """On behalf of the function that opened the files."""
        for note in self.notes:
            warnings.warn(note, InputWarning, stacklevel=3)

    def scan(self) -> Scan:
        readings = self.read()
        return self.preprocessing.prepare(readings if self.stacked else readings.select(0))

    def _thinned(self, cone: ConeBeam, values: int) -> "Source":
        """Evenly spread rows, and of a helix the middle turns."""
        views = np.arange(cone.views)
        rows, channels, _, cells = self.shape
        if cone.is_helical:
            distances = np.abs(cone.view_heights - np.median(cone.view_heights))
            views = np.sort(
                np.argsort(distances, kind="stable")[: round(_SAMPLED_TURNS * 360 / cone.angle_step_deg)]
            )
        wanted = max(values // (channels * len(views) * cells), _SAMPLED_ROWS * self.preprocessing.binning)
        step = math.ceil(rows / wanted)
        return self.piece(range((rows - 1) % step // 2, rows, step), views)

    def sample(self, values: int = SAMPLE) -> Sample:
        """Slices that cannot be used are left out. A cone's rows belong together, so a small one is all."""
        if isinstance(cone := self.preprocessing.recorded_geometry, ConeBeam):
            return Sample(self._thinned(cone, values).scan(), list(range(len(self.rows))))
        scans = []
        slices = []
        faults = []
        indices = sample_slices(len(self.rows))
        together = self.read(indices) if self.decodes_many_rows else None
        for place, index in enumerate(indices):
            try:
                scans.append(
                    self.preprocessing.prepare(together.select([place]) if together else self.read([index]))
                )
                slices.append(index)
            except InputError as error:
                faults.append(error)
        if not scans:
            raise faults[0]
        weighted = all(scan.weights is not None for scan in scans)
        stack = scans[0].replace(
            sinogram=np.concatenate([scan.sinogram for scan in scans]),
            weights=np.concatenate([scan.weights for scan in scans]) if weighted else None,
            repairs=self.preprocessing.earlier_repairs or sum((scan.repairs for scan in scans), Repairs()),
        )
        return Sample(stack, slices)

    def with_axis(self, axis: Axis, names: Collection[str]) -> "Source":
        """With the named ones of offset, direction and roll as found in a scan of these files."""
        recorded = self.preprocessing.recorded_geometry
        moved_by_binning = recorded.offset - self.preprocessing.geometry.offset
        geometry = axis.applied_to(recorded, names, moved_by_binning)
        preprocessing = replace(self.preprocessing, recorded_geometry=geometry)
        return replace(
            self,
            preprocessing=preprocessing,
            untold=self.untold - set(names),
            asked_for=frozenset(),
            doubted=frozenset(),
        )


def _check_fits(shape: tuple[int, ...]) -> None:
    advice = "; pick rows with --rows, look at it with --preview, or stream it with -o OUT.zarr"
    check_size("the scan", shape, advice)
    memory = host_memory()
    needed = BYTES_TO_PREPARE * math.prod(shape)
    if needed > memory:
        raise InputError(
            f"the scan of shape {shape} needs {needed:,} bytes, over this machine's {memory:,}{advice}"
        )
