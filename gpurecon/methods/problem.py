"""One slice of a scan, laid out for a backend."""

from dataclasses import dataclass

from gpurecon.arrays import Array, channels_last
from gpurecon.backends.base import Backend
from gpurecon.geometry import Geometry, Grid
from gpurecon.scan import Scan


@dataclass(frozen=True)
class Problem:
    backend: Backend
    geometry: Geometry
    grid: Grid
    sinogram: Array  # (views, detectors, channels)
    weights: Array | None
    progress: bool = True  # whether to show bars on a terminal

    @classmethod
    def of(cls, scan: Scan, grid: Grid, backend: Backend, progress: bool = True) -> "Problem":
        weights = None if scan.weights is None else channels_last(backend.asarray(scan.weights))
        return cls(
            backend, scan.geometry, grid, channels_last(backend.asarray(scan.sinogram)), weights, progress
        )

    @property
    def channels(self) -> int:
        return self.sinogram.shape[2]

    @property
    def image_shape(self) -> tuple[int, int, int]:
        return (*self.grid.shape, self.channels)
