"""Filtered back-projection of a problem."""

import functools
from dataclasses import dataclass, field, replace

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.lazy import assign, lazy, taken, update
from gpurecon.fbp.filter import RAMP, Filter, padding
from gpurecon.fbp.roll import Shears, is_level, levelled, set_upright, shears_of, unrolled
from gpurecon.fbp.truncation import extended, extended_geometry
from gpurecon.geometry import ConeBeam, Geometry, Grid, PosedCone
from gpurecon.geometry.redundancy import helical_weights, ray_weights
from gpurecon.solver.problem import Problem

_MOST_VIEWS_AT_ONCE = 128
_VALUES_AT_ONCE = 2**23
_SLABS_IN_BEAM = 10


def views_at_once(values_in_view: int) -> int:
    return int(np.clip(_VALUES_AT_ONCE // values_in_view, 1, _MOST_VIEWS_AT_ONCE))


def rows_under(cone: ConeBeam, grid: Grid) -> range:
    """The rows that the grid falls on, also beyond the detector."""
    first, end = cone.shadow_rows(*grid.z_limits, grid.radius_within(cone))
    start = int(np.clip(first.min(), -cone.rows, 2 * cone.rows - 1))
    return range(start, int(np.clip(end.max(), start + 1, 2 * cone.rows)))


class _ViewFilter:
    """Weights and filters views, onto a detector that holds the whole grid's shadow.

    Beyond a cone's top and bottom the last row is repeated, which keeps the end slices from going dark.
    """

    def __init__(self, problem: Problem, ramp: Filter, rows: range | None = None) -> None:
        larger = problem.geometry
        self._nearest_rows = None  # for each row of the larger detector, among the real ones
        if cone := problem.cone:
            wanted = rows or rows_under(cone, problem.grid)
            nearest = np.clip(wanted, 0, cone.rows - 1)
            problem = problem.select(np.arange(cone.views), range(nearest[0], nearest[-1] + 1))
            larger = cone.select_rows(wanted)
            self._nearest_rows = nearest - nearest[0]
        real = problem.geometry
        self._backend = problem.backend
        self._padding = padding(real, problem.grid)
        longest_lag = real.detectors + self._padding.cells
        response = ramp.response(self._padding.period, longest_lag, self._padding.cell_angle)
        self._convolved = self._backend.convolution(response)
        cell_weights = real.ray_cosines() * real.magnification / real.pitch
        self._cell_weights = self._backend.asarray(cell_weights[..., None])
        self._zooms = np.ones((real.views, 1))  # each view's magnification, over the usual one
        if cone:
            self._zooms *= cone.source_to_axis / cone.source_distances[:, None]
        self.sinogram = problem.sinogram
        self.geometry = larger.widened(self._padding.cells)

    def filtered(self, views: slice, redundancy: np.ndarray) -> Array:
        backend = self._backend
        lines = self.sinogram[views]
        count, cells, rows, channels = lines.shape
        if self._nearest_rows is not None:
            rows = len(self._nearest_rows)
        pad = self._padding.cells
        filtered = backend.xp.empty((count, cells + 2 * pad, rows, channels), np.float32)

        def work(run: slice) -> None:
            shares = backend.asarray(redundancy[views][run] * self._zooms[views][run])
            weights = lazy(shares[..., None, None]) * self._cell_weights
            wrapped = self._convolved(weights * lines[run])
            assign(filtered[run, :pad], self._on_all_rows(wrapped[:, self._padding.period - pad :]))
            assign(filtered[run, pad:], self._on_all_rows(wrapped[:, : cells + pad]))

        backend.share(work, count, lines[0].size)
        return filtered

    def _on_all_rows(self, lines: Array) -> Array:
        return lines if self._nearest_rows is None else taken(lines, self._nearest_rows, 2)


def _weighted_fbp(problem: Problem, redundancy: np.ndarray, ramp: Filter) -> Array:
    view_filter = _ViewFilter(problem, ramp)
    rays = problem.backend.rays(view_filter.geometry, problem.grid)
    count = views_at_once(view_filter.sinogram[0].size)

    views = slice(count)
    image = problem.backend.back_project(
        view_filter.filtered(views, redundancy), rays.of_views(views), fbp=True
    )
    for first in range(count, problem.geometry.views, count):
        views = slice(first, first + count)
        problem.backend.add_back_projection(
            image, view_filter.filtered(views, redundancy), rays.of_views(views), fbp=True
        )
    return image


_cached_ray_weights = functools.lru_cache(1)(ray_weights)


@dataclass(frozen=True)
class Filtering:
    """For a circle whose views are filtered a few at a time."""

    geometry: Geometry
    grid: Grid
    ramp: Filter
    overhang: int
    _shears: dict[str, Shears] = field(default_factory=dict, init=False, repr=False)  # by the backend's name

    @functools.cached_property
    def _level(self) -> Geometry:
        geometry = self.geometry
        if isinstance(geometry, ConeBeam) and not is_level(geometry):
            geometry = levelled(geometry)
        return extended_geometry(geometry, self.overhang) if self.overhang else geometry

    @functools.cached_property
    def _upright(self) -> Geometry:
        return self.geometry.upright()

    @functools.cached_property
    def _rows(self) -> range | None:
        return rows_under(self._level, self.grid) if isinstance(self._level, ConeBeam) else None

    @functools.cached_property
    def filtered_geometry(self) -> Geometry:
        larger = self._level if self._rows is None else self._level.select_rows(self._rows)
        return larger.widened(padding(self._level, self.grid).cells)

    def some_views(self, problem: Problem, views: slice) -> Array:
        """`problem` has only these."""
        backend = problem.backend
        if not self.geometry.is_upright:
            upright = self._upright.select_views(views)
            assert isinstance(problem.cone, PosedCone)
            assert isinstance(upright, ConeBeam)
            problem = set_upright(problem, problem.cone, upright)
        elif problem.cone and problem.cone.roll_deg:
            if backend.name not in self._shears:
                self._shears[backend.name] = shears_of(backend, problem.cone)
            problem = unrolled(problem, problem.cone, self._shears[backend.name])
        if problem.overhang:
            problem = extended(problem)
        redundancy = _cached_ray_weights(self._level)[views]
        return _ViewFilter(problem, self.ramp, self._rows).filtered(slice(None), redundancy)


def slabs_apart(helix: ConeBeam, grid: Grid) -> int:
    return max(1, round(np.ptp(helix.beam_limits) / _SLABS_IN_BEAM / grid.step))


def _helical_fbp(problem: Problem, helix: ConeBeam, ramp: Filter) -> Array:
    """Thin slabs that overlap by half, each by FDK from the part of the helix that sees it, and blended."""
    backend = problem.backend
    grid = problem.grid
    apart = slabs_apart(helix, grid)
    image = backend.xp.zeros(problem.image_shape, np.float32)
    for middle in range(0, problem.slices + apart - 1, apart):
        first = max(0, middle - apart + 1)
        end = min(problem.slices, middle + apart)
        z = grid.slice_heights[0] + middle * grid.step
        views, redundancy = helical_weights(helix, z, grid.radius_within(helix))
        slab = replace(problem.select(views, range(helix.rows)), grid=grid.select_slices(first, end))
        shares = backend.asarray(1 - np.abs(np.arange(first, end) - middle)[:, None] / apart)
        update(image[:, :, first:end], np.add, lazy(_weighted_fbp(slab, redundancy, ramp)) * shares)
    return image


def filtered_back_projection(problem: Problem, ramp: Filter = RAMP) -> Array:
    """For a cone on a circle this is FDK."""
    if isinstance(problem.cone, PosedCone) and not problem.cone.is_upright:
        problem = set_upright(problem, problem.cone, problem.cone.upright())
    elif problem.cone and problem.cone.roll_deg:
        problem = unrolled(problem, problem.cone)
    if problem.overhang:
        problem = extended(problem)
    if problem.cone and problem.cone.is_helical:
        return _helical_fbp(problem, problem.cone, ramp)
    return _weighted_fbp(problem, ray_weights(problem.geometry), ramp)
