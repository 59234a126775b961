"""How a scan and its volume are cut into pieces. It follows from their shapes, and never from the memory."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.base import Backend
from gpurecon.backends.operands import Rays
from gpurecon.geometry import ConeBeam, Geometry, Grid
from gpurecon.passes.boxes import Box, even_size, runs, split
from gpurecon.passes.workspace import Stored

HALO = 8  # voxels round a tile, which the priors work on too
_LEAST_TILE = 24  # voxels along a side
_TILE_VALUES = (3 * 2**19, 2**23)  # with the halo; more for larger slices
_SLICES_IN_TILE = 8  # of that many slices' values
_TILES_IN_BLOCK = 4
_TALL = 256  # slices, from which the projector gains no more by longer columns
_CHUNK_VALUES = 2**20
_ROWS_IN_CHUNK = 64
_BATCH_VALUES = 2**24  # in memory
_GROUPS = 16


class Sizes(NamedTuple):
    tile: tuple[int, ...]  # (rows, columns, slices), for the priors
    block: tuple[int, ...]  # whole tiles, for the projector
    batch: int  # values of a sinogram that are back-projected at once

    @classmethod
    def in_memory(cls, grid: Grid) -> "Sizes":
        sides = (*grid.shape, grid.slices or 1)
        return cls(tile=sides, block=sides, batch=_BATCH_VALUES)

    @classmethod
    def streamed(cls, geometry: Geometry, grid: Grid, channels: int) -> "Sizes":
        """They are known before the scan is read, though a wide object will widen the grid."""
        values = int(np.clip(_SLICES_IN_TILE * (geometry.field_of_view / grid.spacing) ** 2, *_TILE_VALUES))
        slices = grid.slices or 1
        depth = _even(slices, round((values / channels) ** (1 / 3)) - 2 * HALO)
        side = math.isqrt(values // channels // min(depth + 2 * HALO, slices)) - 2 * HALO
        rows, columns = (_even(length, side) for length in grid.shape)
        tiles = max(1, _TILES_IN_BLOCK * values // (rows * columns * depth * channels))
        high = min(tiles, math.ceil(min(slices, _TALL) / depth))
        down = math.isqrt(tiles // high)
        across = tiles // high // down
        block = (down * rows, across * columns, high * depth)
        return cls(tile=(rows, columns, depth), block=block, batch=_TILES_IN_BLOCK * values)


def _even(length: int, most: int) -> int:
    """So that every tile's patches lie on the same lattice."""
    return 2 * math.ceil(even_size(length, max(most, _LEAST_TILE)) / 2)


@dataclass(frozen=True, kw_only=True)
class Layout:
    geometry: Geometry
    grid: Grid
    channels: int
    sizes: Sizes
    support: float = math.inf  # pixels from the axis, beyond which the image is zero

    @property
    def image_shape(self) -> tuple[int, ...]:
        return (*self.grid.shape, self.grid.slices or 1, self.channels)

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        geometry = self.geometry
        return geometry.views, geometry.detectors, geometry.rows_for(self.grid.slices or 1), self.channels

    @property
    def view_values(self) -> int:
        return math.prod(self.sinogram_shape[1:])

    @property
    def views_in_chunk(self) -> int:
        return even_size(self.geometry.views, _CHUNK_VALUES // self.view_values)

    @property
    def chunks(self) -> list[range]:
        return runs(range(self.geometry.views), self.views_in_chunk)

    @property
    def groups(self) -> list[list[range]]:
        """Of chunks, for tasks that add up something over the views."""
        chunks = self.chunks
        size = math.ceil(len(chunks) / _GROUPS)
        return [chunks[first : first + size] for first in range(0, len(chunks), size)]

    @property
    def tiles(self) -> list[Box]:
        return split(self.image_shape, self.sizes.tile)

    @property
    def blocks(self) -> list[Box]:
        return split(self.image_shape, self.sizes.block)

    def image(self, name: str, channels: int | None = None, front: tuple[int, ...] = ()) -> Stored:
        return Stored(name, (*self.image_shape[:3], channels or self.channels), self.sizes.tile, front)

    def sinogram(self, name: str) -> Stored:
        _, cells, rows, _ = self.sinogram_shape
        height = rows if rows <= self.sizes.block[2] + _ROWS_IN_CHUNK else 2 * _ROWS_IN_CHUNK
        return Stored(name, self.sinogram_shape, (self.views_in_chunk, cells, height))

    def of_views(self, views: range, rows: range | None = None) -> Box:
        _, cells, all_rows, _ = self.sinogram_shape
        return views, range(cells), range(all_rows) if rows is None else rows

    def grid_of(self, box: Box) -> Grid:
        grid = self.grid
        rows, columns, slices = box
        x = grid.middle[0] + (columns.start + columns.stop - grid.shape[1]) / 2 * grid.spacing
        y = grid.middle[1] - (rows.start + rows.stop - grid.shape[0]) / 2 * grid.spacing
        part = replace(grid, size=(len(rows), len(columns)), middle=(x, y))
        return part.select_slices(slices.start, slices.stop) if grid.slices else part

    def within_support(self, backend: Backend, box: Box) -> Array:
        """(rows, columns, 1, 1): 1 or 0."""
        grid = self.grid_of(box)
        y, x = (np.arange(side) - (side - 1) / 2 for side in grid.shape)
        radii = np.hypot(y[:, None] - grid.middle[1] / grid.spacing, x + grid.middle[0] / grid.spacing)
        return backend.asarray(radii[..., None, None] <= self.support)

    def rows_that_see(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """For each view, the first detector row and the one after the last. They are equal if none does."""
        views, _, rows, _ = self.sinogram_shape
        if not isinstance(self.geometry, ConeBeam):
            return np.zeros(views, int), np.full(views, rows)
        grid = self.grid_of(box)
        radius = min(grid.reach, (self.support + 1) * grid.spacing)
        first, end = self.geometry.shadow_rows(*grid.z_limits, radius)
        return first.clip(0, rows), end.clip(0, rows)

    def rays(self, backend: Backend, box: Box, views: np.ndarray | range, rows: range) -> Rays:
        geometry = self.geometry.select_views(np.asarray(views)).select_rows(rows)
        return replace(backend.rays(geometry, self.grid_of(box)), support=self.support)
