"""A cone or a helix, as a job: slabs of slices, each from only the rows and views that see it."""

import functools
import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from gpurecon.geometry import ConeBeam, Geometry, Grid
from gpurecon.methods.memory import Shapes
from gpurecon.readers.source import BYTES_TO_PREPARE, Source
from gpurecon.run.extent import rays_that_see
from gpurecon.run.options import Options
from gpurecon.run.scan_warnings import missing_heights
from gpurecon.run.stack import typical_of
from gpurecon.scan import Scan, sample_slices
from gpurecon.storage.image import Image
from gpurecon.volume.pieces import Piece, PieceReadings
from gpurecon.volume.recipes import Channels, Guide
from gpurecon.volume.run import Maker, Reader
from gpurecon.volume.stack import Streamed
from gpurecon.volume.workers import Workers

_OVERLAP = 2  # slices on each side that are made and dropped, beyond those that every cone gets
_GUIDE_SLICES = 12
_USUAL_SLAB = 32
_THINNEST_SLAB = 4


def _read(piece: Piece, count: int, slices: slice) -> list[PieceReadings]:
    return [piece.read()] * len(range(count)[slices])


def _cone(geometry: Geometry) -> ConeBeam:
    assert isinstance(geometry, ConeBeam)
    return geometry


def _widened(grid: Grid, slab: range) -> Grid:
    return grid.select_slices(max(0, slab.start - _OVERLAP), min(grid.slices or 1, slab.stop + _OVERLAP))


def _guide(read: Reader, recipe: Channels, grid: Grid, options: Options) -> Guide:
    (piece,) = read(slice(1))
    return recipe.for_rows(piece.rows).guide(piece.scan(), grid, options)  # type: ignore[attr-defined]


def _make(
    recipe: Channels,
    grid: Grid,
    options: Options,
    planes: int,
    slab: range,
    read: Sequence[PieceReadings],
    _wanted: Sequence[int],
) -> dict[int, np.ndarray]:
    scan = read[0].scan()
    wide = _widened(grid, slab)
    enclosing, _ = wide.enclosing()
    views, _ = rays_that_see(_cone(scan.geometry), wide, enclosing.radius_within(scan.geometry))
    if not len(views):
        return dict.fromkeys(slab, np.zeros((planes, *grid.shape), np.float32))
    images = recipe.for_rows(read[0].rows).make(scan, wide, options)
    return dict(zip(slab, images[min(slab.start, _OVERLAP) :], strict=False))


class Slabs(Streamed):
    separable = False

    def __init__(self, source: Source | Scan, recipe: Channels, grid: Grid, options: Options) -> None:
        super().__init__(source, recipe, grid, options)
        self._cone = _cone(self.steps.geometry)
        self.slices = grid.slices or 1
        self.slab = 1
        self.identity["grid"] |= {"slices": (grid.slices, grid.step, grid.height)}

    def fix(self, slab: int) -> None:
        self.slab = self.identity["slab"] = min(self.slices, slab)

    def _rays(self, slab: range) -> tuple[np.ndarray, range]:
        views, rows = rays_that_see(self._cone, _widened(self.grid, slab), self._cone.field_of_view / 2)
        return (views, rows) if len(views) else (np.arange(self._cone.views)[:8], range(self._cone.rows))

    def solved_slices(self, slab: range) -> int:
        """An iterative method also needs every slice that the slab's rays cross."""
        if self.recipe.method.plan().filter is not None:
            return len(slab) + 2 * _OVERLAP
        views, rows = self._rays(slab)
        seeing = self._cone.select_views(views).select_rows(rows)
        low, high = seeing.crossed_heights(self._cone.field_of_view / 2)
        return max(len(slab), math.ceil((high - low) / self.grid.step))

    def some_slabs(self, size: int) -> list[range]:
        firsts = {0, (self.slices - size) // 2, self.slices - size}
        return [range(max(0, first), max(0, first) + min(size, self.slices)) for first in firsts]

    def bytes_needed(self, size: int) -> int:
        """For the worst slab of so many slices."""
        needs = []
        binning = self.steps.binning
        for slab in self.some_slabs(size):
            views, rows = self._rays(slab)
            sinogram = len(rows), self.shape[1], len(views), self._cone.detectors
            enclosing, _ = self.grid.enclosing()
            shapes = Shapes(grid=(self.solved_slices(slab), *enclosing.shape), sinogram=sinogram)
            solving = self.recipe.method.host_bytes(shapes)
            needs.append(max(solving, BYTES_TO_PREPARE * binning**2 * math.prod(sinogram)))
        return max(needs)

    def _evened(self, size: int) -> int:
        return math.ceil(self.slices / math.ceil(self.slices / size))

    @property
    def usual_slab(self) -> int:
        """A slab gains little from growing far past its overlap, so it need not fill the memory."""
        overlap = max(self.solved_slices(slab) for slab in self.some_slabs(1))
        return self._evened(min(self.slices, max(_USUAL_SLAB, 2 * overlap)))

    def fitting_slab(self, memory: float) -> int:
        """The usual one, or the first thinner one that fits, or else the thinnest."""
        size = self.usual_slab
        while self.bytes_needed(size) > memory and size > _THINNEST_SLAB:
            size = max(_THINNEST_SLAB, size * 3 // 4)
        return self._evened(size)

    def _piece(self, batch: range, middle_rows: int | None = None) -> Piece:
        views, rows = self._rays(batch)
        rows = rows if middle_rows is None else rows[len(rows) // 2 :][:middle_rows]
        return Piece.of(self.source, self.steps, views, rows)

    def reader(self, batch: range) -> Reader:
        return functools.partial(_read, self._piece(batch), len(batch))

    def plan(self, workers: Workers) -> tuple[None, Image, dict[str, Any]]:
        amounts = {
            index: self._piece(range(index, index + 1), 2).amount() for index in sample_slices(self.slices)
        }
        first = max(0, min(typical_of(amounts) - _GUIDE_SLICES // 2, self.slices - _GUIDE_SLICES))
        slab = range(first, min(first + _GUIDE_SLICES, self.slices))
        options = self.options._replace(threads=workers.threads, piece=True)
        guide = workers.call(
            _guide, self.reader(slab), self.recipe, self.grid.select_slices(slab.start, slab.stop), options
        )
        if self._cone.is_helical:  # of which the guide has seen only a few slices
            gaps = missing_heights(self._cone, self.grid, np.ones(self._cone.views, bool)).values()
            others = [text for text in guide.warnings if "never measured; the pitch" not in text]
            notes = [note for note in guide.image.notes if note in others or note not in guide.warnings]
            guide = guide._replace(
                warnings=[*others, *gaps], image=replace(guide.image, notes=(*notes, *gaps))
            )
        image = replace(
            guide.image, values=guide.image.middle, middle_mm=(*self.grid.middle, self.grid.height)
        )
        layout = {"slab": self.slab, "grid": asdict(self.grid), "planes": len(image.names)}
        return None, image, self.planned(guide) | layout

    def maker(self, plan: dict[str, Any], workers: Workers) -> Maker:
        options = self.options._replace(threads=workers.threads, checked=False, piece=True)
        return functools.partial(_make, self.recipe.following(plan), self.grid, options, plan["planes"])
