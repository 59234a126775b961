"""A problem at half the resolution, and the way back from its image."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import Array, module_of
from gpurecon.backends.lazy import computed, lazy, taken
from gpurecon.geometry import Grid
from gpurecon.solver import tuning
from gpurecon.solver.problem import Problem, WeightedProblem

_FEWEST_SLICES_TO_JOIN = 8
_FEWEST_ROWS = 4
_FEWEST_CELLS = 16


class _Binning(NamedTuple):
    """How many detector cells and rows are joined."""

    cells: int
    rows: int

    def summed(self, values: Array) -> Array:
        width = values.shape[1] // self.cells * self.cells
        height = values.shape[2] // self.rows * self.rows
        return sum(
            lazy(values[:, cell : width : self.cells, row : height : self.rows])
            for cell in range(self.cells)
            for row in range(self.rows)
        )


def has_coarser(problem: Problem) -> bool:
    """A wide object's level would drift in the further iterations."""
    return min(problem.grid.shape) >= 2 * tuning.COARSEST_SIDE and not problem.overhang


def halved(grid: Grid) -> tuple[int, int]:
    return math.ceil(grid.shape[0] / 2), math.ceil(grid.shape[1] / 2)


def _coarser_grid(problem: Problem) -> Grid:
    fine = problem.grid
    grid = replace(fine, size=halved(fine), pixel=2 * fine.spacing, slice_spacing=fine.step)
    can_join_slices = problem.geometry.crosses_slices and problem.volumetric
    if can_join_slices and problem.slices >= _FEWEST_SLICES_TO_JOIN and grid.step < grid.spacing:
        return replace(grid, slices=math.ceil(problem.slices / 2), slice_spacing=2 * grid.step)
    return grid


def _coarser_layout(problem: Problem) -> tuple[Problem, _Binning]:
    """With the readings not yet joined."""
    geometry = problem.geometry
    grid = _coarser_grid(problem)
    rows = 1
    if cone := problem.cone:
        rows_in_slice = grid.step * cone.magnification / cone.row_pitch
        rows = int(np.clip(rows_in_slice, 1, max(1, cone.rows // _FEWEST_ROWS)))
        geometry = cone.with_joined_rows(rows)
    cells_in_pixel = grid.spacing * geometry.magnification / geometry.pitch
    cells = int(np.clip(cells_in_pixel, 1, max(1, geometry.detectors // _FEWEST_CELLS)))
    layout = replace(problem, geometry=geometry.with_joined_cells(cells), grid=grid)
    return layout, _Binning(cells=cells, rows=rows)


def coarsest_layout(problem: Problem) -> Problem:
    """Only its geometry and grid are coarse."""
    while has_coarser(problem):
        problem, _ = _coarser_layout(problem)
    return problem


def coarser(fine: WeightedProblem) -> WeightedProblem:
    """With pixels twice the size, and detector cells that are joined until they are about as large."""
    problem, binning = _coarser_layout(fine.problem)
    weights = binning.summed(fine.weights)
    sinogram = computed(binning.summed(lazy(problem.sinogram) * fine.weights) / (weights + 1e-20))
    joined = binning.cells * binning.rows
    return WeightedProblem(
        problem=replace(problem, sinogram=sinogram, weights=None, progress=False, start=None),
        noise=fine.noise / math.sqrt(joined),
        weights=computed(weights / joined),
    )


def _resampled(image: Array, axis: int, places: np.ndarray) -> Array:
    size = image.shape[axis]
    places = np.clip(places + (size - 1) / 2, 0, size - 1)
    before = places.astype(int)
    shares = (places - before).astype(np.float32).reshape(-1, *[1] * (3 - axis))
    low = taken(image, before, axis)
    high = taken(image, np.minimum(before + 1, size - 1), axis)
    high -= low
    high *= module_of(image).asarray(shares)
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
