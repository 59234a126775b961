"""First images that need no iteration: FBP, or the user's own."""

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.lazy import assign, computed, lazy
from gpurecon.fbp.back_projection import filtered_back_projection
from gpurecon.fbp.filter import Filter
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.problem import Problem


def plain_start(problem: Problem) -> Array:
    """Empty; but for a cone a much blurred FDK, since few rays cross the end slices and they fill slowly."""
    if not problem.geometry.crosses_slices:
        return problem.backend.xp.zeros(problem.image_shape, np.float32)
    cutoff = min(1, tuning.SART_START_CUTOFF / problem.rays().scale)
    image = filtered_back_projection(problem, Filter(window="hann", cutoff=cutoff))
    return computed(np.maximum(lazy(image), 0))


def smooth_fbp(data: DataTerm) -> Array:
    """A Hann FBP, with no frequency above the grid's."""
    cutoff = min(1, 1 / data.subsets[0].rays.scale)
    return data.clipped(filtered_back_projection(data.with_gains(), Filter(window="hann", cutoff=cutoff)))


def _overlap(first: int, length: int, side: int) -> tuple[slice, slice]:
    """Where a run that begins at `first` lies within `side`, and which part of the run that is."""
    within = slice(max(first, 0), max(0, min(first + length, side)))
    part = slice(max(-first, 0), max(0, min(length, side - first)))
    return within, part


def write_given_start(image: Array, problem: Problem, scale: np.ndarray | float = 1.0) -> None:
    """Write the user's start, if there is one, times `scale` over `image`, as far as both reach."""
    if problem.start is None:
        return
    given, grid = problem.start
    enclosing, window = grid.enclosing()
    corner = [(image.shape[axis] - enclosing.shape[axis]) // 2 + window[axis].start for axis in (0, 1)]
    corner.append(round((grid.z_limits[0] - problem.grid.z_limits[0]) / grid.step))
    overlaps = [_overlap(corner[axis], given.shape[axis], image.shape[axis]) for axis in range(3)]
    within, part = zip(*overlaps, strict=True)
    assign(image[within], lazy(given[part]) * problem.backend.asarray(np.ones(problem.channels) * scale))
