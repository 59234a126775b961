"""A scan and its grid, laid out for a backend."""

from dataclasses import dataclass, replace

from gpurecon.arrays import Array, as_volume
from gpurecon.backends.base import Backend
from gpurecon.backends.operands import Rays
from gpurecon.geometry import Geometry, Grid
from gpurecon.scan import Scan


@dataclass(frozen=True)
class Problem:
    backend: Backend
    geometry: Geometry
    grid: Grid
    sinogram: Array  # (views, detectors, detector rows, channels); a view of the scan's, so not contiguous
    weights: Array | None
    progress: bool = True  # whether to show bars on a terminal

    @classmethod
    def of(cls, scan: Scan, grid: Grid, backend: Backend, progress: bool = True) -> "Problem":
        def laid_out(values: Array) -> Array:
            return as_volume(backend.asarray(values)).transpose(2, 3, 0, 1)

        weights = None if scan.weights is None else laid_out(scan.weights)
        return cls(backend, scan.geometry, grid, laid_out(scan.sinogram), weights, progress)

    @property
    def channels(self) -> int:
        return self.sinogram.shape[3]

    @property
    def image_shape(self) -> tuple[int, ...]:
        return (*self.grid.shape, *self.sinogram.shape[2:])

    @property
    def aspect(self) -> float:
        """The pixel size over the slice spacing."""
        return 1.0

    def rays(self) -> Rays:
        return self.backend.rays(self.geometry, self.grid)

    def in_pixels(self) -> "Problem":
        """With lengths in pixels, so that a scan ten times the size does the same arithmetic."""
        geometry = self.geometry.in_units_of(self.grid.spacing)
        return replace(self, geometry=geometry, grid=Grid(self.grid.shape, 1.0))
