"""A cone or a helix, as a job: slabs of slices, each from only the rows and views that see it."""

import functools
import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from gpurecon.arrays import to_host
from gpurecon.errors import InputError
from gpurecon.geometry import Grid
from gpurecon.methods import FBP
from gpurecon.preprocessing import Preprocessing, Readings
from gpurecon.readers.source import BYTES_TO_PREPARE, Source
from gpurecon.scan import Scan, sample_slices
from gpurecon.solver.extent import rays_that_see
from gpurecon.solver.memory import Shapes, host_bytes
from gpurecon.solving import Options
from gpurecon.stacks import amount_in, typical_of
from gpurecon.storage.image import Image
from gpurecon.volume.recipes import Channels, Guide
from gpurecon.volume.run import Maker, Reader
from gpurecon.volume.stack import Streamed
from gpurecon.volume.workers import Workers

_OVERLAP = 2  # slices on each side that are made and dropped, beyond those that every cone gets
_GUIDE_SLICES = 12
_USUAL_SLAB, _THINNEST_SLAB = 32, 4


class _Read(NamedTuple):
    """The first four are fingerprinted."""

    values: np.ndarray
    flat: np.ndarray | None
    dark: np.ndarray | None
    weights: np.ndarray | None
    changing_flat: np.ndarray | None
    steps: Preprocessing

    def scan(self) -> Scan:
        return self.steps.prepare(Readings(*self[:5]))


def _read(piece: Source | _Read, count: int, slices: slice) -> list[_Read]:
    read = _Read(*piece.read()[:5], piece.preprocessing) if isinstance(piece, Source) else piece
    return [read] * len(range(count)[slices])


def _widened(grid: Grid, slab: range) -> Grid:
    return grid.select_slices(max(0, slab.start - _OVERLAP), min(grid.slices or 1, slab.stop + _OVERLAP))


def _guide(read: Reader, recipe: Channels, grid: Grid, options: Options) -> Guide:
    (piece,) = read(slice(1))
    return recipe.guide(piece.scan(), grid, options)  # type: ignore[attr-defined]


def _amount(read: Reader) -> float:
    try:
        return amount_in(read(slice(1))[0].scan())  # type: ignore[attr-defined]
    except InputError:  # which the slab will report
        return 0.0


def _make(
    recipe: Channels,
    grid: Grid,
    options: Options,
    planes: int,
    slab: range,
    read: Sequence[_Read],
    _wanted: Sequence[int],
) -> dict[int, np.ndarray]:
    scan, wide = read[0].scan(), _widened(grid, slab)
    cone: Any = scan.geometry
    if not len(rays_that_see(cone, wide, wide.enclosing()[0].radius_within(cone))[0]):
        return dict.fromkeys(slab, np.zeros((planes, *grid.shape), np.float32))
    return dict(zip(slab, recipe.make(scan, wide, options)[min(slab.start, _OVERLAP) :], strict=False))


class Slabs(Streamed):
    separable = False

    def __init__(self, source: Source | Scan, recipe: Channels, grid: Grid, options: Options) -> None:
        super().__init__(source, recipe, grid, options)
        cone: Any = self.steps.geometry
        self._cone, self.slices, self.slab = cone, grid.slices or 1, 1
        self.identity["grid"] |= {"slices": (grid.slices, grid.step, grid.height)}

    def _rays(self, slab: range) -> tuple[np.ndarray, range]:
        views, rows = rays_that_see(self._cone, _widened(self.grid, slab), self._cone.field_of_view / 2)
        return (views, rows) if len(views) else (np.arange(self._cone.views)[:8], range(self._cone.rows))

    def solved_slices(self, slab: range) -> int:
        """An iterative method also needs every slice that the slab's rays cross."""
        if isinstance(self.recipe.method, FBP):
            return len(slab) + 2 * _OVERLAP
        views, rows = self._rays(slab)
        low, high = (
            self._cone.select_views(views).select_rows(rows).crossed_heights(self._cone.field_of_view / 2)
        )
        return max(len(slab), math.ceil((high - low) / self.grid.step))

    def some_slabs(self, size: int) -> list[range]:
        firsts = {0, (self.slices - size) // 2, self.slices - size}
        return [range(max(0, first), max(0, first) + min(size, self.slices)) for first in firsts]

    def bytes_needed(self, size: int) -> int:
        """For the worst slab of so many slices."""
        needs, binning = [], self.steps.binning
        for slab in self.some_slabs(size):
            views, rows = self._rays(slab)
            sinogram = len(rows), self.shape[1], len(views), self._cone.detectors
            solving = host_bytes(
                self.recipe.method,
                Shapes((self.solved_slices(slab), *self.grid.enclosing()[0].shape), sinogram),
            )
            needs.append(max(solving, BYTES_TO_PREPARE * binning**2 * math.prod(sinogram)))
        return max(needs)

    def fitting_slab(self, memory: float) -> int:
        """A slab gains little from growing far past its overlap, so it need not fill the memory."""
        overlap = max(self.solved_slices(slab) for slab in self.some_slabs(1))
        size = min(self.slices, max(_USUAL_SLAB, 2 * overlap))
        while (needed := self.bytes_needed(size)) > memory:
            if size <= _THINNEST_SLAB:
                raise InputError(
                    f"even a slab of {size} slices needs {needed:,} bytes, and each worker has "
                    f"{int(memory):,}; "
                    "use --binning, larger pixels, fewer workers, or --method fbp"
                )
            size = max(_THINNEST_SLAB, size * 3 // 4)
        return math.ceil(self.slices / math.ceil(self.slices / size))

    def reader(self, batch: range, middle_rows: int | None = None) -> Reader:
        (views, rows), source = self._rays(batch), self.source
        rows = rows if middle_rows is None else rows[len(rows) // 2 :][:middle_rows]
        if isinstance(source, Source):
            joined = min(self.steps.binning, self.shape[0])
            return functools.partial(
                _read, source.piece(range(rows.start * joined, rows.stop * joined), views), len(batch)
            )
        values, weights = (
            None if each is None else to_host(each[rows.start : rows.stop])[:, :, views]
            for each in (source.sinogram, source.weights)
        )
        steps = replace(self.steps, recorded_geometry=self._cone.select_views(views).select_rows(rows))
        return functools.partial(_read, _Read(values, None, None, weights, None, steps), len(batch))  # type: ignore[arg-type]

    def plan(self, workers: Workers) -> tuple[None, Image, dict[str, Any]]:
        amounts = {
            index: _amount(self.reader(range(index, index + 1), 2)) for index in sample_slices(self.slices)
        }
        first = max(0, min(typical_of(amounts) - _GUIDE_SLICES // 2, self.slices - _GUIDE_SLICES))
        slab, options = (
            range(first, min(first + _GUIDE_SLICES, self.slices)),
            self.options._replace(threads=workers.threads, piece=True),
        )
        guide = workers.call(
            _guide, self.reader(slab), self.recipe, self.grid.select_slices(slab.start, slab.stop), options
        )
        image = replace(
            guide.image, values=guide.image.middle, middle_mm=(*self.grid.middle, self.grid.height)
        )
        return (
            None,
            image,
            self.planned(guide) | {"slab": self.slab, "grid": asdict(self.grid), "planes": len(image.names)},
        )

    def maker(self, plan: dict[str, Any], workers: Workers) -> Maker:
        options = self.options._replace(threads=workers.threads, checked=False, piece=True)
        return functools.partial(_make, self.recipe.following(plan), self.grid, options, plan["planes"])
