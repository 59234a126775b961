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
from gpurecon.passes.boxes import Box, index_of, shared, whole
from gpurecon.solver.problem import Problem
from gpurecon.start.air import shadow_misses_grid

_LARGEST = 4096
_MOST_OVERHANG = 0.3  # of the detector's width
_WIDEST_GRID = 1.3  # of the source's distance, which keeps the corners clear of the source
_CONTEXT = 3  # slices beyond those asked for that get all their rays, since the priors look that far


def _with_overhang(problem: Problem) -> Geometry:
    """What lies further out than this gathers on the grid's border, far from the field of view."""
    return problem.geometry.widened(min(problem.overhang, round(_MOST_OVERHANG * problem.geometry.detectors)))


def spanning(grid: Grid, width: float) -> Grid:
    """With as many more pixels on each side as make it so wide."""
    rows, columns = (side + 2 * max(0, math.ceil((width / grid.spacing - side) / 2)) for side in grid.shape)
    return replace(grid, size=(rows, columns))


def _widened(problem: Problem) -> Problem:
    """On a grid that spans the field of view, and an object that is wider."""
    grid = problem.grid
    width = min(_with_overhang(problem).field_of_view, _WIDEST_GRID * problem.geometry.source_distance)
    wider = spanning(grid, width)
    if max(wider.shape) > max(_LARGEST, *grid.shape):
        warnings.warn(
            "the object is larger than the grid, which makes the grid's border too bright; "
            "use a larger size or pixel, or FBP",
            InputWarning,
            stacklevel=9,
        )
        return problem
    return replace(problem, grid=wider.fitted_to(problem.geometry))


def rays_that_see(cone: ConeBeam, grid: Grid, radius: float) -> tuple[np.ndarray, range]:
    """The views, and the detector rows, that see the grid's slices within `radius` of the axis."""
    low, high = grid.z_limits
    first, end = cone.shadow_rows(low - _CONTEXT * grid.step, high + _CONTEXT * grid.step, radius)
    views = np.flatnonzero((end > 0) & (first < cone.rows))
    if not len(views):
        return views, range(0)
    return views, range(max(0, first[views].min()), min(cone.rows, end[views].max()))


def radius_of_object(problem: Problem) -> float:
    """How far from the axis there can be anything."""
    return problem.grid.radius_within(_with_overhang(problem))


def with_crossed_slices(grid: Grid, cone: ConeBeam, radius: float) -> Grid:
    """With all that the cone's rays cross within `radius` of the axis."""
    from scipy.fft import next_fast_len

    low, high = grid.z_limits
    bottom, top = cone.crossed_heights(radius)
    below = max(0, math.ceil((low - bottom) / grid.step))
    above = max(0, math.ceil((top - high) / grid.step))
    crossed = below + (grid.slices or 1) + above
    slices = next_fast_len(crossed, real=True)  # for Algorithm I's transform
    below += (slices - crossed) // 2
    return grid.select_slices(-below, slices - below)


def seeing_rays(cone: ConeBeam, grid: Grid, radius: float) -> tuple[np.ndarray, range]:
    views, rows = rays_that_see(cone, grid, radius)
    if not len(views):
        low, high = grid.z_limits
        raise InputError(f"no view sees the slices from {low:.4g} to {high:.4g} mm; change the grid's height")
    return views, rows


def _lengthened(problem: Problem, cone: ConeBeam) -> Problem:
    """With only the rays that see the slices, on a grid that holds all that those rays cross."""
    radius = radius_of_object(problem)
    problem = problem.select(*seeing_rays(cone, problem.grid, radius))
    assert problem.cone is not None
    return replace(problem, grid=with_crossed_slices(problem.grid, problem.cone, radius))


def wide_enough(problem: Problem) -> Problem:
    return _widened(problem) if problem.overhang or shadow_misses_grid(problem) else problem


def with_room_for_object(problem: Problem) -> Problem:
    problem = wide_enough(problem)
    return _lengthened(problem, problem.cone) if problem.cone else problem


def box_of(wanted: Grid, grid: Grid) -> Box:
    """The rows, columns and slices of `grid` that the `wanted` one has. Some may lie outside it."""
    down = (grid.shape[0] - wanted.shape[0]) / 2 + (grid.middle[1] - wanted.middle[1]) / grid.spacing
    across = (grid.shape[1] - wanted.shape[1]) / 2 + (wanted.middle[0] - grid.middle[0]) / grid.spacing
    firsts = round(down), round(across), round((wanted.z_limits[0] - grid.z_limits[0]) / grid.step)
    sides = (*wanted.shape, wanted.slices or 1)
    return tuple(range(first, first + side) for first, side in zip(firsts, sides, strict=True))


def cropped(image: Array, grid: Grid, wanted: Grid) -> Array:
    """An image on `grid`, with air round it, as it lies on the `wanted` one."""
    box = box_of(wanted, grid)
    held = shared(box, whole(image.shape))
    if held == box:
        return image[index_of(box)]
    padded = module_of(image).zeros((*map(len, box), image.shape[3]), np.float32)
    if all(held):
        assign(padded[index_of(held, box)], image[index_of(held)])
    return padded
