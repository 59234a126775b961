"""Making room for an object that is wider than the grid, or longer than the beam.

An iterative method would otherwise pile all that lies outside the grid onto its border.
"""

import math
import warnings
from dataclasses import replace

import numpy as np

from gpurecon.arrays import Array, module_of
from gpurecon.backends.lazy import assign
from gpurecon.errors import InputError, InputWarning
from gpurecon.geometry import ConeBeam, Geometry, Grid
from gpurecon.solver.problem import Problem
from gpurecon.start.air import shadow_misses_grid

_LARGEST = 4096
_MOST_OVERHANG = 0.3  # of the detector's width
_WIDEST_GRID = 1.3  # of the source's distance, which keeps the corners clear of the source
_CONTEXT = 3  # slices beyond those asked for that get all their rays, since the priors look that far


def _with_overhang(problem: Problem) -> Geometry:
    """What lies further out than this gathers on the grid's border, far from the field of view."""
    return problem.geometry.widened(min(problem.overhang, round(_MOST_OVERHANG * problem.geometry.detectors)))


def _widened(problem: Problem) -> Problem:
    """On a grid that spans the field of view, and an object that is wider."""
    grid = problem.grid
    width = min(_with_overhang(problem).field_of_view, _WIDEST_GRID * problem.geometry.source_distance)
    rows, columns = (side + 2 * max(0, math.ceil((width / grid.spacing - side) / 2)) for side in grid.shape)
    if max(rows, columns) > max(_LARGEST, *grid.shape):
        warnings.warn(
            "the object is larger than the grid, which makes the grid's border too bright; "
            "use a larger size or pixel, or FBP",
            InputWarning,
            stacklevel=8,
        )
        return problem
    return replace(problem, grid=replace(grid, size=(rows, columns)).fitted_to(problem.geometry))


def rays_that_see(cone: ConeBeam, grid: Grid, radius: float) -> tuple[np.ndarray, range]:
    """The views, and the detector rows, that see the grid's slices within `radius` of the axis."""
    low, high = grid.z_limits
    first, end = cone.shadow_rows(low - _CONTEXT * grid.step, high + _CONTEXT * grid.step, radius)
    views = np.flatnonzero((end > 0) & (first < cone.rows))
    if not len(views):
        return views, range(0)
    return views, range(max(0, first[views].min()), min(cone.rows, end[views].max()))


def _lengthened(problem: Problem, cone: ConeBeam) -> Problem:
    """With only the rays that see the slices, on a grid that holds all that those rays cross."""
    from scipy.fft import next_fast_len

    grid = problem.grid
    radius = grid.radius_within(_with_overhang(problem))
    low, high = grid.z_limits
    views, rows = rays_that_see(cone, grid, radius)
    if not len(views):
        raise InputError(f"no view sees the slices from {low:.4g} to {high:.4g} mm; change the grid's height")
    bottom, top = cone.select_views(views).select_rows(rows).crossed_heights(radius)
    below = max(0, math.ceil((low - bottom) / grid.step))
    above = max(0, math.ceil((top - high) / grid.step))
    crossed = below + problem.slices + above
    slices = next_fast_len(crossed, real=True)  # for Algorithm I's transform
    below += (slices - crossed) // 2
    return replace(problem.select(views, rows), grid=grid.select_slices(-below, slices - below))


def with_room_for_object(problem: Problem) -> Problem:
    if problem.overhang or shadow_misses_grid(problem):
        problem = _widened(problem)
    return _lengthened(problem, problem.cone) if problem.cone else problem


def _middle(image: Array, shape: tuple[int, int]) -> Array:
    rows, columns = (
        slice((side - own) // 2, (side + own) // 2) for side, own in zip(image.shape[:2], shape, strict=True)
    )
    return image[rows, columns]


def cropped(image: Array, grid: Grid, wanted: Grid) -> Array:
    """An image on `grid`, or on its middle with air round it, as it lies on the `wanted` one."""
    first = round((wanted.z_limits[0] - grid.z_limits[0]) / grid.step)
    image = image[:, :, first : first + (wanted.slices or 1)]
    shared = (min(image.shape[0], wanted.shape[0]), min(image.shape[1], wanted.shape[1]))
    if shared == wanted.shape:
        return _middle(image, shared)
    whole = module_of(image).zeros((*wanted.shape, *image.shape[2:]), np.float32)
    assign(_middle(whole, shared), _middle(image, shared))
    return whole
