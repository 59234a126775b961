"""The part of the grid that holds the object. The air round it need not be reconstructed."""

import math
from dataclasses import replace

import numpy as np

from gpurecon.arrays import to_host
from gpurecon.backends.lazy import joined, lazy
from gpurecon.backends.operands import MAX_PATCH
from gpurecon.geometry import Grid
from gpurecon.prep.noise import smoothed
from gpurecon.solver.extent import shadow_misses_grid
from gpurecon.solver.levels import Level, coarser, has_coarser

_SCORE = 5.0  # standard deviations, from which a ray or a pixel holds something
_LEAST_AIR = 0.1  # the share of a pixel's rays that must meet nothing, for it to be air
_LEAST_SEEN = 0.25  # of the best-seen voxel's rays; with fewer, all may cross the object by chance
_MARGIN = 2  # coarse pixels
_FINEST_SIDE = 160


def _filled(level: Level) -> np.ndarray:
    """Pixels that are in a shadow in nearly all views; and those whose rays only together show something."""
    backend, sinogram = level.problem.backend, level.problem.sinogram
    precision = lazy(level.weights) / backend.asarray(level.noise**2)
    evidence, precision = (each.sum(axis=3, keepdims=True) for each in (precision * sinogram, precision))
    clear = (5 * smoothed(evidence) ** 2 < _SCORE**2 * smoothed(precision)).astype(np.float32)
    lines = joined([(precision > 0).astype(np.float32), clear, clear * evidence, clear * precision], axis=3)
    rays = level.problem.in_pixels().rays()
    sums = lazy(backend.back_project(lines, rays)) / (rays.scale * (rays.cone.row_scale if rays.cone else 1))
    seen, air, evidence, precision = (sums[..., index] for index in range(4))
    filled = (air < _LEAST_AIR * seen) | (evidence * evidence > _SCORE**2 * precision)
    return to_host((filled & (seen > _LEAST_SEEN * seen.max())).sum(axis=2)) > 0


def _fast_side(needed: float, side: int) -> int:
    """Centred on `side`, and quick for Algorithm I's transform."""
    from scipy.fft import next_fast_len

    length = next_fast_len(max(math.ceil(needed), 2 * MAX_PATCH), real=True)
    while (side - length) % 2:
        length = next_fast_len(length + 1, real=True)
    return min(length, side)


def snug_grid(level: Level) -> Grid:
    """The middle of the problem's grid, without the rows and columns that hold only air."""
    grid, coarse = level.problem.grid, level
    while has_coarser(coarse.problem) and (coarse is level or min(coarse.problem.grid.shape) > _FINEST_SIDE):
        coarse = coarser(coarse)
    if coarse is level or not (filled := _filled(coarse)).any():
        return grid
    zoom, sides = coarse.problem.grid.spacing / grid.spacing, []
    for axis, side in enumerate(grid.shape):
        places = np.flatnonzero(filled.any(axis=1 - axis)) - (filled.shape[axis] - 1) / 2
        sides.append(_fast_side(2 * zoom * (np.abs(places).max() + 0.5 + _MARGIN), side))
    snug = replace(grid, size=(sides[0], sides[1]))
    cells = replace(
        coarse.problem,
        grid=replace(coarse.problem.grid, size=(math.ceil(sides[0] / zoom), math.ceil(sides[1] / zoom))),
    )
    return grid if shadow_misses_grid(cells) else snug
