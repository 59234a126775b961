"""All that the passes of one run share. It is small, since every task gets it."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends.lazy import lazy
from gpurecon.dictionary.training import equalising_gains
from gpurecon.errors import InputError
from gpurecon.geometry import ConeBeam, Geometry, Grid
from gpurecon.methods.plan import Plan
from gpurecon.passes.layout import Layout, Sizes
from gpurecon.passes.orbit import Orbit
from gpurecon.passes.region import Region
from gpurecon.prep.noise import RayWeights
from gpurecon.solver import tuning
from gpurecon.solver.noise import measured_noise, weak_share
from gpurecon.solver.problem import Problem, WeightedProblem
from gpurecon.solver.spectra import components_by_edges

_RUN = 4  # neighbouring rows, in which a detector's blur shows
_MOST_RUNS = 4
_MOST_SAMPLED = 2**24  # values, beyond which half of the runs are taken
_SAMPLED_TURNS = 3
_VIEWS_FOR_SPECTRA = 64


def sampled_rays(geometry: Geometry, rows: int, channels: int) -> tuple[range, list[range]]:
    """The views, and the runs of detector rows, that stand for a scan."""
    views = range(geometry.views)
    if geometry.is_helical:
        count = min(len(views), round(_SAMPLED_TURNS * 360 / geometry.angle_step_deg))
        views = views[(len(views) - count) // 2 :][:count]
    is_large = len(views) * geometry.detectors * channels * _RUN * _MOST_RUNS > _MOST_SAMPLED
    count = _MOST_RUNS // 2 if is_large else _MOST_RUNS
    if rows <= count * _RUN:
        return views, [range(rows)]
    firsts = ((run + 1) * rows // (count + 1) - _RUN // 2 for run in range(count))
    return views, [range(first, first + _RUN) for first in firsts]


class Extent(NamedTuple):
    """Where the image is solved, in mm."""

    geometry: Geometry  # of all the rays that are used
    whole: Grid  # holds all that they cross
    radius: float  # beyond which there is nothing
    overhang: int
    region: Region | None = None

    @property
    def grid(self) -> Grid:
        return self.region.grid if self.region else self.whole

    @property
    def diameter(self) -> float:
        """In pixels."""
        return min(2 * self.radius / self.whole.spacing, math.hypot(*self.whole.shape))


def _in_units(grid: Grid, length: float) -> Grid:
    return replace(
        grid,
        pixel=grid.spacing / length,
        slice_spacing=grid.step / length,
        height=grid.height / length,
        middle=(grid.middle[0] / length, grid.middle[1] / length),
    )


def layout_of(extent: Extent, channels: int, *, streamed: bool) -> Layout:
    """In pixels."""
    pixel = extent.grid.spacing
    grid = _in_units(extent.grid, pixel)
    return Layout(
        geometry=extent.geometry.in_units_of(pixel),
        grid=grid,
        channels=channels,
        sizes=Sizes.streamed(extent.geometry, extent.grid, channels) if streamed else Sizes.in_memory(grid),
        support=extent.radius / pixel + 1,
    )


def orbit_of(extent: Extent, layout: Layout) -> Orbit:
    geometry = layout.geometry
    rows_per_slice = 1.0
    if isinstance(geometry, ConeBeam):
        rows_per_slice = geometry.magnification * layout.grid.step / geometry.row_pitch
    return Orbit(
        geometry=geometry,
        diameter=extent.diameter,
        rows_per_slice=rows_per_slice,
        truncated=extent.overhang > 0,
    )


@dataclass(frozen=True, kw_only=True)
class Setting:
    """Lengths are in pixels. Each channel is multiplied by its gain, which gives all the same noise."""

    plan: Plan
    layout: Layout
    orbit: Orbit
    region: Region | None
    pixel: float  # mm
    overhang: int
    noise: np.ndarray  # each channel's, in a ray whose weight is 1, and without the gain
    weigh: RayWeights
    pixel_error_share: float
    weak_noise: float
    rms_gains: np.ndarray
    components: np.ndarray  # the spectral ones, as columns
    volumetric: bool
    for_maps: bool

    @property
    def ray_noise(self) -> float:
        return float(np.exp(np.log(self.noise).mean()))

    @property
    def gains(self) -> np.ndarray:
        return self.ray_noise / self.noise

    @property
    def sweep_noise(self) -> float:
        """The priors' unit, as a sweep over the usual subsets has it. A long chord would only slow them."""
        orbit = self.orbit
        chord = min(math.pi / 4 * orbit.diameter, tuning.LONGEST_CHORD)
        rays_per_voxel = orbit.density * orbit.geometry.views_per_voxel
        return tuning.SUBSETS * self.ray_noise / (chord * math.sqrt(rays_per_voxel))

    @property
    def outside(self) -> Layout | None:
        if self.region is None:
            return None
        grid = self.region.outside
        support = self.layout.support / grid.spacing + 1
        return replace(self.layout, grid=grid, sizes=Sizes.in_memory(grid), support=support)


def _components(lines: Array, gains: np.ndarray, sample: Problem) -> np.ndarray:
    some = lines[:: math.ceil(len(lines) / _VIEWS_FOR_SPECTRA)]
    return components_by_edges([sample.backend.asarray(to_host(lazy(some) * 1) * gains)])


def setting_of(sample: Problem, extent: Extent, plan: Plan, *, streamed: bool) -> Setting:
    """`sample` has the `sampled_rays`, and the pixels of the extent."""
    if not extent.geometry.is_near_plain:
        raise InputError(
            "rounds needs an orbit near a circle or a helix, and rows that are near level; leave it out"
        )
    model = measured_noise(
        sample, stated=plan.noise, cap_weights=plan.reject_outliers, measure_pixel_error=True
    )
    noise = np.array(plan.noise or model.noise)
    weak_noise = 1.0
    if sample.for_maps:
        weak_noise = weak_share(WeightedProblem(sample, noise, model.weights), model.pixel_error_share)
    layout = layout_of(extent, sample.channels, streamed=streamed)
    pixel = extent.grid.spacing
    region = extent.region
    return Setting(
        plan=plan,
        layout=layout,
        orbit=orbit_of(extent, layout),
        region=region and region._replace(grid=layout.grid, outside=_in_units(region.outside, pixel)),
        pixel=pixel,
        overhang=extent.overhang,
        noise=noise,
        weigh=model.weigh,
        pixel_error_share=model.pixel_error_share,
        weak_noise=weak_noise,
        rms_gains=equalising_gains(sample.sinogram),
        components=_components(sample.sinogram, 1 / noise, sample),
        volumetric=bool(plan.volumetric) and (extent.grid.slices or 1) > 1,
        for_maps=sample.for_maps,
    )
