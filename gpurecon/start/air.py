"""The part of the grid that holds the object. The air round it need not be reconstructed."""

import math
from dataclasses import replace

import numpy as np

from gpurecon.arrays import to_host
from gpurecon.backends.lazy import joined, lazy, taken
from gpurecon.backends.operands import MAX_PATCH
from gpurecon.geometry import Grid
from gpurecon.prep.noise import smoothed
from gpurecon.scan import sample_slices
from gpurecon.solver.problem import Problem, WeightedProblem
from gpurecon.start.levels import coarser, has_coarser

_SCORE = 5.0  # standard deviations, from which a ray or a pixel holds something
_LEAST_AIR = 0.1  # the share of a pixel's rays that must meet nothing, for it to be air
_LEAST_SEEN = 0.25  # of the best-seen voxel's rays; with fewer, all may cross the object by chance
_MARGIN = 2  # coarse pixels
_FINEST_SIDE = 160
_ENOUGH_VIEWS = 36


def shadow_misses_grid(problem: Problem) -> bool:
    """Whether rays that pass outside the grid meet something."""
    if not problem.geometry.is_near_plain:  # so no fan stands for it
        return True
    backend = problem.backend
    rows = np.array(sample_slices(problem.sinogram.shape[2]))
    views = slice(None, None, max(1, problem.geometry.views // _ENOUGH_VIEWS))
    shadow = smoothed(taken(problem.sinogram[views], rows, 2).mean(axis=3, keepdims=True))
    rays = backend.rays(problem.geometry.select_views(views).middle_fan(), problem.grid)
    lengths = backend.project(backend.full((*problem.grid.shape, 1, 1), 1), rays)
    outside = np.equal(lazy(lengths), 0)
    solid = shadow > 0.25 * math.sqrt(float((shadow * shadow).mean()))
    return float((outside & solid).sum(axis=(0, 1)).max()) > 0.02 * float(outside.sum())


def _filled(weighted: WeightedProblem) -> np.ndarray:
    """Pixels that are in a shadow in nearly all views; and those whose rays only together show something."""
    problem = weighted.problem
    backend = problem.backend
    precision = lazy(weighted.weights) / backend.asarray(weighted.noise**2)
    evidence = (precision * problem.sinogram).sum(axis=3, keepdims=True)
    precision = precision.sum(axis=3, keepdims=True)
    clear = (5 * smoothed(evidence) ** 2 < _SCORE**2 * smoothed(precision)).astype(np.float32)
    lines = joined([(precision > 0).astype(np.float32), clear, clear * evidence, clear * precision], axis=3)
    rays = problem.in_pixels().rays()
    sums = lazy(backend.back_project(lines, rays)) / rays.density
    seen, air, evidence, precision = (sums[..., index] for index in range(4))
    filled = (air < _LEAST_AIR * seen) | (evidence * evidence > _SCORE**2 * precision)
    well_seen = seen > _LEAST_SEEN * seen.max()
    return to_host((filled & well_seen).sum(axis=2)) > 0


def _fast_side(needed: float, side: int) -> int:
    """Centred on `side`, and quick for Algorithm I's transform."""
    from scipy.fft import next_fast_len

    length = next_fast_len(max(math.ceil(needed), 2 * MAX_PATCH), real=True)
    while (side - length) % 2:
        length = next_fast_len(length + 1, real=True)
    return min(length, side)


def _half_width(filled: np.ndarray, axis: int) -> float:
    """From the middle, in pixels and with the margin."""
    places = np.flatnonzero(filled.any(axis=1 - axis)) - (filled.shape[axis] - 1) / 2
    return float(np.abs(places).max() + 0.5 + _MARGIN)


def grid_without_air(weighted: WeightedProblem) -> Grid:
    """The middle of the problem's grid, without the rows and columns that hold only air."""
    grid = weighted.problem.grid
    if not has_coarser(weighted.problem):
        return grid
    coarse = coarser(weighted)
    while has_coarser(coarse.problem) and min(coarse.problem.grid.shape) > _FINEST_SIDE:
        coarse = coarser(coarse)
    filled = _filled(coarse)
    if not filled.any():
        return grid
    zoom = coarse.problem.grid.spacing / grid.spacing
    rows, columns = (_fast_side(2 * zoom * _half_width(filled, axis), grid.shape[axis]) for axis in (0, 1))
    coarse_grid = replace(coarse.problem.grid, size=(math.ceil(rows / zoom), math.ceil(columns / zoom)))
    if shadow_misses_grid(replace(coarse.problem, grid=coarse_grid)):
        return grid
    return replace(grid, size=(rows, columns))
