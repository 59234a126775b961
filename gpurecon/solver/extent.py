"""Making room for an object that is wider than the grid, or longer than the beam.

An iterative method would otherwise pile all that lies outside the grid onto its border.
"""

import math
import warnings
from dataclasses import replace

import numpy as np

from gpurecon.arrays import Array, module_of
from gpurecon.backends.lazy import assign, lazy, taken
from gpurecon.errors import InputError, InputWarning
from gpurecon.geometry import ConeBeam, FanBeam, Geometry, Grid
from gpurecon.prep.noise import smoothed
from gpurecon.scan import sample_slices
from gpurecon.solver.problem import Problem

_LARGEST = 4096
_ENOUGH_VIEWS = 36
_MOST_OVERHANG = 0.3  # of the detector's width
_CONTEXT = 3  # slices beyond those asked for that get all their rays, since the priors look that far


def shadow_misses_grid(problem: Problem) -> bool:
    backend, geometry, rows = (
        problem.backend,
        problem.geometry,
        np.array(sample_slices(problem.sinogram.shape[2])),
    )
    apart = max(1, geometry.views // _ENOUGH_VIEWS)
    shadow = smoothed(taken(problem.sinogram[::apart], rows, 2).mean(axis=3, keepdims=True))
    geometry = geometry.select_views(slice(None, None, apart))
    rays = backend.rays(geometry.middle_fan() if isinstance(geometry, ConeBeam) else geometry, problem.grid)
    missing = np.equal(lazy(backend.project(backend.full((*problem.grid.shape, 1, 1), 1), rays)), 0)
    solid = shadow > 0.25 * math.sqrt(float((shadow * shadow).mean()))
    return float((missing & solid).sum(axis=(0, 1)).max()) > 0.02 * float(missing.sum())


def _with_overhang(problem: Problem) -> Geometry:
    """What lies further out than this gathers on the grid's border, far from the field of view."""
    return problem.geometry.widened(min(problem.overhang, round(_MOST_OVERHANG * problem.geometry.detectors)))


def _widened(problem: Problem) -> Problem:
    """On a grid that spans the field of view, and an object that is wider."""
    geometry, grid = problem.geometry, problem.grid
    width = _with_overhang(problem).field_of_view
    if isinstance(geometry, FanBeam):
        width = min(width, 1.3 * geometry.source_to_axis)  # keeps the corners clear of the source
    rows, columns = (side + 2 * max(0, math.ceil((width / grid.spacing - side) / 2)) for side in grid.shape)
    if max(rows, columns) > max(_LARGEST, *grid.shape):
        warnings.warn(
            "the object is larger than the grid, which makes the grid's border too bright; "
            "use a larger size or pixel, or FBP",
            InputWarning,
            stacklevel=6,
        )
        return problem
    return replace(problem, grid=replace(grid, size=(rows, columns)).fitted_to(geometry))


def rays_that_see(cone: ConeBeam, grid: Grid, radius: float) -> tuple[np.ndarray, range]:
    """The views, and the detector rows, that see the grid's slices within `radius` of the axis."""
    low, high = grid.z_limits
    first, end = cone.shadow_rows(low - _CONTEXT * grid.step, high + _CONTEXT * grid.step, radius)
    views = np.flatnonzero((end > 0) & (first < cone.rows))
    return views, range(max(0, first[views].min()), min(cone.rows, end[views].max())) if len(
        views
    ) else range(0)


def _lengthened(problem: Problem, cone: ConeBeam) -> Problem:
    """With only the rays that see the slices, on a grid that holds all that those rays cross."""
    from scipy.fft import next_fast_len

    grid, radius, (low, high) = (
        problem.grid,
        problem.grid.radius_within(_with_overhang(problem)),
        problem.grid.z_limits,
    )
    views, rows = rays_that_see(cone, grid, radius)
    if not len(views):
        raise InputError(f"no view sees the slices from {low:.4g} to {high:.4g} mm; change the grid's height")
    problem = problem.select(views, rows)
    assert isinstance(problem.geometry, ConeBeam)
    bottom, top = problem.geometry.crossed_heights(radius)
    below, above = (max(0, math.ceil(gap / grid.step)) for gap in (low - bottom, top - high))
    slices = below + problem.image_shape[2] + above
    below += (spare := next_fast_len(slices, real=True) - slices) // 2  # for Algorithm I's transform
    return replace(problem, grid=grid.select_slices(-below, slices + spare - below))


def with_room_for_object(problem: Problem) -> Problem:
    if problem.overhang or shadow_misses_grid(problem):
        problem = _widened(problem)
    return _lengthened(problem, problem.geometry) if isinstance(problem.geometry, ConeBeam) else problem


def cropped(image: Array, grid: Grid, wanted: Grid) -> Array:
    """An image on `grid`, or on its middle with air round it, as it lies on the `wanted` one."""
    floor = round((wanted.z_limits[0] - grid.z_limits[0]) / grid.step)
    image, shared = (
        image[:, :, floor : floor + (wanted.slices or 1)],
        np.minimum(image.shape[:2], wanted.shape),
    )

    def middle(values: Array) -> tuple[slice, ...]:
        return tuple(
            slice((side - own) // 2, (side + own) // 2)
            for side, own in zip(values.shape[:2], shared.tolist(), strict=True)
        )

    if tuple(shared) == wanted.shape:
        return image[middle(image)]
    whole = module_of(image).zeros((*wanted.shape, *image.shape[2:]), np.float32)
    assign(whole[middle(whole)], image[middle(image)])
    return whole
