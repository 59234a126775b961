"""A scan that is still in its files."""

import itertools
import math
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpurecon.align import Axis
from gpurecon.arrays import host_memory
from gpurecon.errors import InputError, InputWarning
from gpurecon.geometry import ConeBeam, changed
from gpurecon.prep.fields import flat_over_views, likely_times, mean_of_frames
from gpurecon.prep.report import Repairs
from gpurecon.preprocessing import Preprocessing, Readings
from gpurecon.readers.layout import Block
from gpurecon.readers.unpacking import unpacked
from gpurecon.scan import Scan, sample_slices
from gpurecon.storage.reading import check_size

BYTES_TO_PREPARE = 40  # for each value
_SAMPLED_VALUES = 2**24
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

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """As recorded: (slices, channels, views, detectors)."""
        geometry = self.preprocessing.recorded_geometry
        channels = sum(p.data.size("channels") for p in self.parts)
        return len(self.rows), channels, geometry.views, geometry.detectors

    def read(self, slices: slice | list[int] = slice(None)) -> Readings:
        rows = self.rows[slices] if isinstance(slices, slice) else [self.rows[index] for index in slices]
        _check_fits((len(rows), *self.shape[1:]))

        def shaped(part: Part, values: np.ndarray, views: int = 1) -> np.ndarray:
            return np.broadcast_to(values, (len(rows), part.data.size("channels"), views, self.shape[3]))

        def joined(arrays: list[np.ndarray]) -> np.ndarray:
            return np.concatenate(arrays, axis=1, dtype=np.float32)

        values = joined([part.data.pick(rows) for part in self.parts])
        if self.parts[0].flat is not None:
            flats = [(part, *part.flats(rows)) for part in self.parts]
            flat = joined([shaped(part, mean) for part, mean, _ in flats])
            darks = (np.zeros(1) if p.dark is None else mean_of_frames(p.dark.pick(rows)) for p in self.parts)
            dark = joined(list(map(shaped, self.parts, darks)))
            changing = None
            if any(each.shape[2] > 1 for *_, each in flats):
                changing = joined([shaped(part, each, self.shape[2]) for part, _, each in flats])
            return Readings(values, flat, dark, None, changing, np.array(rows))
        weights = [part.weights.pick(rows) for part in self.parts if part.weights is not None]
        return Readings(
            values, weights=joined(weights) if len(weights) == len(self.parts) else None, rows=np.array(rows)
        )

    def piece(self, rows: range, views: np.ndarray) -> "Source":
        """Some of its rows as they were recorded, and some rising views."""
        geometry = self.preprocessing.recorded_geometry.select_views(views)
        spacing = self.preprocessing.slice_spacing
        steps = replace(
            self.preprocessing,
            recorded_geometry=geometry.select_rows(rows),
            slice_spacing=spacing and spacing * rows.step,
        )
        parts = tuple(part.of_views(views) for part in self.parts)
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
                name: unpacked(block, self.rows, next(names)) for name, block in slow.items()
            }
            return part._replace(**blocks)

        return replace(self, parts=tuple(map(quick, self.parts)))

    def __repr__(self) -> str:
        return f"Source(shape={self.shape}, {self.preprocessing.geometry!r})"

    def noting(self, *notes: str) -> "Source":
        """With more that was assumed, for its scans to carry."""
        steps = self.preprocessing
        return replace(self, preprocessing=replace(steps, notes=(*steps.notes, *notes)))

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

    def sample(self, values: int = _SAMPLED_VALUES) -> Sample:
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
        found = axis.require_offset()
        values: dict[str, Any] = {}
        if "offset" in names:  # binning may have moved the detector's middle
            values["offset"] = recorded.offset + (found - self.preprocessing.geometry.offset)
        if "direction" in names and axis.is_reversed:
            values["angles_deg"] = -recorded.angles_deg
        if "roll" in names and recorded.crosses_slices:
            values["roll_deg"] = axis.roll_deg
        preprocessing = replace(self.preprocessing, recorded_geometry=changed(recorded, **values))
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
