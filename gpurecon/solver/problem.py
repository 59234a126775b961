"""A scan and its grid, laid out for a backend."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import Array, as_volume
from gpurecon.backends.base import Backend
from gpurecon.backends.operands import Rays
from gpurecon.geometry import ConeBeam, Geometry, Grid
from gpurecon.scan import Scan


class GivenImage(NamedTuple):
    """A user's first image."""

    image: Array  # in 1/mm
    grid: Grid  # which may be a part of the problem's


@dataclass(frozen=True, kw_only=True)
class Problem:
    backend: Backend
    geometry: Geometry
    grid: Grid
    sinogram: Array  # (views, detectors, detector rows, channels); a view of the scan's, so not contiguous
    weights: Array | None
    progress: bool = True  # whether to show bars on a terminal
    volumetric: bool = False  # whether priors act along z too
    for_maps: bool = False  # whether material maps will be made of the image
    weak_noise: float = 1.0  # in the weak spectral components, over that in the principal one
    overhang: int = 0  # about how many cells the object's shadow reaches beyond the detector
    start: GivenImage | None = None

    @classmethod
    def of(cls, scan: Scan, grid: Grid, backend: Backend, progress: bool = True) -> "Problem":
        def laid_out(values: Array) -> Array:
            return as_volume(backend.asarray(values)).transpose(2, 3, 0, 1)

        weights = None if scan.weights is None else laid_out(scan.weights)
        return cls(
            backend=backend,
            geometry=scan.geometry,
            grid=grid,
            sinogram=laid_out(scan.filled_sinogram()),
            weights=weights,
            progress=progress,
        )

    @property
    def cone(self) -> ConeBeam | None:
        return self.geometry if isinstance(self.geometry, ConeBeam) else None

    @property
    def channels(self) -> int:
        return self.sinogram.shape[3]

    @property
    def slices(self) -> int:
        return self.grid.slices or 1

    @property
    def image_shape(self) -> tuple[int, ...]:
        return (*self.grid.shape, self.slices, self.channels)

    @property
    def aspect(self) -> float:
        """The weight of differences along z: the pixel size over the slice spacing."""
        return self.grid.spacing / self.grid.step if self.volumetric else 0.0

    @property
    def views_per_voxel(self) -> float:
        return self.geometry.views_per_voxel

    def rays(self) -> Rays:
        return self.backend.rays(self.geometry, self.grid)

    def in_pixels(self) -> "Problem":
        """With lengths in pixels, so that a scan ten times the size does the same arithmetic."""
        geometry = self.geometry.in_units_of(self.grid.spacing)
        return replace(self, geometry=geometry, grid=self.grid.in_pixels())

    def select(self, views: np.ndarray, rows: range) -> "Problem":
        """Some rising views and some detector rows. Unbroken runs are not copied."""
        unbroken = views[-1] - views[0] == len(views) - 1
        index = slice(int(views[0]), int(views[-1]) + 1) if unbroken else self.backend.xp.asarray(views)

        def selected(values: Array) -> Array:
            return values[:, :, rows.start : rows.stop][index]

        return replace(
            self,
            geometry=self.geometry.select_views(views).select_rows(rows),
            sinogram=selected(self.sinogram),
            weights=None if self.weights is None else selected(self.weights),
        )


class WeightedProblem(NamedTuple):
    problem: Problem
    noise: np.ndarray  # each channel's standard deviation, in a ray whose weight is 1
    weights: Array  # None for plain least squares
