"""A first image from coarse pixels to fine ones."""

from dataclasses import replace
from typing import NamedTuple

from gpurecon.arrays import Array
from gpurecon.backends.lazy import lazy
from gpurecon.geometry import Grid
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm, data_term
from gpurecon.solver.loop import Stopping
from gpurecon.solver.problem import WeightedProblem
from gpurecon.start.descent import quick_descent
from gpurecon.start.first_image import smooth_fbp
from gpurecon.start.levels import coarser, enlarged, halved, has_coarser


class CoarseImage(NamedTuple):
    image: Array  # in 1/mm
    grid: Grid

    def enlarged(self, data: DataTerm, grid: Grid) -> Array:
        return enlarged(lazy(self.image) * data.backend.asarray(data.image_scale), self.grid, grid)


def coarse_image(
    fine: WeightedProblem,
    cropped_grid: Grid,
    *,
    subsets: int,
    least: float,
    weight: float,
    views_in_part: int,
) -> CoarseImage | None:
    """Of the `cropped_grid`, on pixels twice the size. None if the pixels are few already."""
    if not has_coarser(fine.problem):
        return None
    coarse = coarser(fine)
    grid = replace(coarse.problem.grid, size=halved(cropped_grid))
    coarser_image = coarse_image(
        coarse, grid, subsets=subsets, least=least, weight=weight, views_in_part=views_in_part
    )
    data = data_term(coarse, subsets=subsets, least=least, cropped_grid=grid)
    stopping = Stopping.after(tuning.COARSE_ITERATIONS)
    if coarser_image is None:
        descent = quick_descent(data, smooth_fbp(data), weight, stopping)
    else:
        descent = quick_descent(data, coarser_image.enlarged(data, grid), weight, stopping, views_in_part)
    return CoarseImage(image=data.attenuation(descent.image), grid=grid)
