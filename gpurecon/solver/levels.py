"""A problem at half the resolution, and the way back from its image."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpurecon.arrays import Array, module_of
from gpurecon.backends.lazy import computed, lazy, taken
from gpurecon.geometry import ConeBeam, Geometry, Grid
from gpurecon.solver import tuning
from gpurecon.solver.problem import Problem


class Level(NamedTuple):
    problem: Problem
    noise: np.ndarray  # each channel's, in a ray whose weight is 1
    weights: Array


def has_coarser(problem: Problem) -> bool:
    """A wide object's level would drift in the further iterations."""
    return min(problem.grid.shape) >= 2 * tuning.COARSEST_SIDE and not problem.overhang


def halved(grid: Grid) -> tuple[int, int]:
    return math.ceil(grid.shape[0] / 2), math.ceil(grid.shape[1] / 2)


def _summed(values: Any, cells: int, rows: int) -> Any:
    width, height = values.shape[1] // cells * cells, values.shape[2] // rows * rows
    return sum(
        lazy(values[:, cell:width:cells, row:height:rows]) for cell in range(cells) for row in range(rows)
    )


def _coarser_layout(problem: Problem) -> tuple[Problem, int, int]:
    """With the readings not yet joined; and how many cells and rows are to be."""
    geometry, grid = problem.geometry, problem.grid
    grid, rows = replace(grid, size=halved(grid), pixel=2 * grid.spacing, slice_spacing=grid.step), 1
    if isinstance(geometry, ConeBeam):
        if problem.volumetric and problem.image_shape[2] >= 8 and grid.step < grid.spacing:
            grid = replace(grid, slices=math.ceil(problem.image_shape[2] / 2), slice_spacing=2 * grid.step)
        rows = int(
            np.clip(grid.step * geometry.magnification / geometry.row_pitch, 1, max(1, geometry.rows // 4))
        )
        geometry = geometry.with_joined_rows(rows)
    cells = int(
        np.clip(grid.spacing * geometry.magnification / geometry.pitch, 1, max(1, geometry.detectors // 16))
    )
    return replace(problem, geometry=geometry.with_joined_cells(cells), grid=grid), cells, rows


def coarsest(problem: Problem) -> tuple[Geometry, Grid]:
    while has_coarser(problem):
        problem = _coarser_layout(problem)[0]
    return problem.geometry, problem.grid


def coarser(level: Level) -> Level:
    """With pixels twice the size, and detector cells that are joined until they are about as large."""
    problem, cells, rows = _coarser_layout(level.problem)
    weights = _summed(level.weights, cells, rows)
    sinogram = computed(_summed(lazy(problem.sinogram) * level.weights, cells, rows) / (weights + 1e-20))
    problem = replace(problem, sinogram=sinogram, weights=None, progress=False, start=None)
    return Level(problem, level.noise / math.sqrt(cells * rows), computed(weights / (cells * rows)))


def _resampled(image: Array, axis: int, places: np.ndarray) -> Array:
    xp, size = module_of(image), image.shape[axis]
    places = np.clip(places + (size - 1) / 2, 0, size - 1)
    before = places.astype(int)
    low, high = (taken(image, index, axis) for index in (before, np.minimum(before + 1, size - 1)))
    high -= low
    high *= xp.asarray((places - before).astype(np.float32).reshape(-1, *[1] * (3 - axis)))
    high += low
    return computed(high)


def enlarged(image: Array, grid: Grid, finer: Grid) -> Array:
    """By linear interpolation."""
    if finer.slices != grid.slices:
        image = _resampled(image, 2, (finer.slice_heights - grid.height) / grid.step)
    for axis in (1, 0):
        side = finer.shape[axis]
        image = _resampled(image, axis, (np.arange(side) - (side - 1) / 2) * finer.spacing / grid.spacing)
    return image
