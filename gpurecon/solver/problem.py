"""A scan and its grid, laid out for a backend."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import Array, as_volume
from gpurecon.backends.base import Backend
from gpurecon.backends.operands import Rays
from gpurecon.geometry import ConeBeam, Geometry, Grid
from gpurecon.scan import Scan


class Polychromatic(NamedTuple):
    """A ray through p mm of each material has the line integrals −log(spectra · exp(−p · attenuation))."""

    spectra: np.ndarray  # (channels, energies); each channel's sum to 1
    attenuation: np.ndarray  # (materials, energies), 1/mm
    basis: np.ndarray  # (channels, materials), 1/mm: the image is this times the maps


class Start(NamedTuple):
    """A user's first image."""

    image: Array  # in 1/mm
    grid: Grid  # which may be a part of the problem's


@dataclass(frozen=True)
class Problem:
    backend: Backend
    geometry: Geometry
    grid: Grid
    sinogram: Array  # (views, detectors, detector rows, channels); a view of the scan's, so not contiguous
    weights: Array | None
    progress: bool = True  # whether to show bars on a terminal
    volumetric: bool = False  # whether priors act along z too
    polychromatic: Polychromatic | None = None
    overhang: int = 0  # about how many cells the object's shadow reaches beyond the detector
    start: Start | None = None

    @classmethod
    def of(cls, scan: Scan, grid: Grid, backend: Backend, progress: bool = True) -> "Problem":
        def laid_out(values: Array) -> Array:
            return as_volume(backend.asarray(values)).transpose(2, 3, 0, 1)

        weights = None if scan.weights is None else laid_out(scan.weights)
        return cls(backend, scan.geometry, grid, laid_out(scan.filled_sinogram()), weights, progress)

    @property
    def channels(self) -> int:
        return self.sinogram.shape[3]

    @property
    def image_shape(self) -> tuple[int, ...]:
        return (*self.grid.shape, self.grid.slices or 1, self.channels)

    @property
    def aspect(self) -> float:
        """The weight of differences along z: the pixel size over the slice spacing."""
        return self.grid.spacing / self.grid.step if self.volumetric else 0.0

    @property
    def views_per_voxel(self) -> float:
        geometry = self.geometry
        if not (isinstance(geometry, ConeBeam) and geometry.is_helical):
            return geometry.views
        return float(
            np.median(geometry.views_that_see(geometry.view_heights + np.mean(geometry.beam_limits)))
        )

    def rays(self) -> Rays:
        return self.backend.rays(self.geometry, self.grid)

    def in_pixels(self) -> "Problem":
        """With lengths in pixels, so that a scan ten times the size does the same arithmetic."""
        return replace(
            self, geometry=self.geometry.in_units_of(self.grid.spacing), grid=self.grid.in_pixels()
        )

    def select(self, views: np.ndarray, rows: range) -> "Problem":
        """Of a cone, some rising views and some detector rows. Unbroken runs are not copied."""
        assert isinstance(self.geometry, ConeBeam)
        run = views[-1] - views[0] == len(views) - 1
        index = slice(int(views[0]), int(views[-1]) + 1) if run else self.backend.xp.asarray(views)
        sinogram, weights = (
            None if values is None else values[:, :, rows.start : rows.stop][index]
            for values in (self.sinogram, self.weights)
        )
        geometry = self.geometry.select_views(views).select_rows(rows)
        return replace(self, geometry=geometry, sinogram=sinogram, weights=weights)
