"""Making room for an object that is larger than the grid."""

import math
import warnings
from dataclasses import replace

import numpy as np

from gpurecon.errors import InputWarning
from gpurecon.geometry import FanBeam, Grid
from gpurecon.prep.noise import smoothed
from gpurecon.solver.problem import Problem
from gpurecon.solver.subsets import ray_lengths

_LARGEST = 4096


def with_room_for_object(problem: Problem) -> Problem:
    """`problem`, on a grid that is widened to the field of view if the object casts a shadow outside it.

    An iterative method would otherwise pile all that lies outside onto the grid's border.
    """
    geometry, grid, xp = problem.geometry, problem.grid, problem.backend.xp
    shadow = smoothed(problem.sinogram.mean(axis=3, keepdims=True))
    missing = ray_lengths(problem, problem.rays()) == 0
    solid = shadow > 0.25 * float(xp.sqrt((shadow * shadow).mean()))
    if float((missing & solid).sum()) <= 0.02 * float(missing.sum()):
        return problem

    width = geometry.field_of_view
    if isinstance(geometry, FanBeam):
        width = min(width, 1.3 * geometry.source_to_axis)  # keeps the corners clear of the source
    rows, columns = (side + 2 * max(0, math.ceil((width / grid.spacing - side) / 2)) for side in grid.shape)
    if max(rows, columns) > max(_LARGEST, *grid.shape):
        warnings.warn(
            "the object is larger than the grid, which makes the grid's border too bright; "
            "use a larger size or pixel, or FBP",
            InputWarning,
            stacklevel=4,
        )
        return problem
    return replace(problem, grid=Grid((rows, columns), grid.spacing).fitted_to(geometry))


def cropped(image: np.ndarray, grid: Grid) -> np.ndarray:
    top, left = ((side - wanted) // 2 for side, wanted in zip(image.shape, grid.shape, strict=False))
    return image[top : top + grid.shape[0], left : left + grid.shape[1]]
