"""The start in few and cheap iterations: from coarse pixels to fine ones, with long steps at edges."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.edges import blurred, difference
from gpurecon.backends.lazy import computed, lazy, squared_norm
from gpurecon.errors import DivergenceError
from gpurecon.geometry import Grid
from gpurecon.progress import progress_bar
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm, data_term
from gpurecon.solver.hardening import with_hardening
from gpurecon.solver.levels import Level, coarser, enlarged, halved, has_coarser
from gpurecon.solver.loop import Stopping
from gpurecon.solver.pace import QUICK, fewer
from gpurecon.solver.start import smooth_fbp
from gpurecon.solver.total_variation import total_variation


def _focused(data: DataTerm, image: Array) -> DataTerm:
    """An enlarged image is wrong mostly at its edges, so they get long steps."""
    mean, weights = lazy(data.backend.channel_mean(image)[..., 0]), (1, 1, data.problem.aspect)
    slope = np.sqrt(
        sum((difference(mean, axis) * weight) ** 2 for axis, weight in enumerate(weights) if weight)
    )
    slope = blurred(slope, tuple(tuning.FOCUS_BLUR * weight for weight in weights))
    return data.focused(
        computed(1 + np.minimum(slope / (tuning.FOCUS_EDGE * data.noise), tuning.MOST_FOCUS))[..., None]
    )


def quick_tv(
    data: DataTerm, image: Array, weight: float, stopping: Stopping, sketched: bool = False
) -> tuple[Array, int]:
    """TV on the principal spectral components, from `image`. Returns the result and its iterations."""
    settled, ahead, done = stopping.settled_below, 0, 0
    if sketched:
        data, settled, ahead = _focused(data, image), settled * tuning.FOCUSED_SETTLED, tuning.HEAD_START
    solver = with_hardening(total_variation(data, weight, True, QUICK.start_steps).solver(), data)
    state, total = solver.start(image), stopping.iterations or stopping.most
    cycle = max(4, fewer(data.parts))  # over which the noise of the subsets' parts cancels
    with progress_bar("tv", total, show=data.problem.progress) as bar:
        while done < total:
            state, done = solver.step(state, ahead + done), done + 1
            bar.update()
            if done == total or (done % cycle == 0 and not stopping.iterations):
                speed = math.sqrt(float(squared_norm(lazy(state["image"]) - image)) / image.size) / cycle
                image = state["image"]
                if not math.isfinite(speed):
                    raise DivergenceError(
                        "the start gave a non-finite image; check the scale of the sinogram and any "
                        "settings that were given"
                    )
                if speed <= settled:
                    break
    return state["image"], done


class Sketch(NamedTuple):
    image: Array  # in 1/mm
    grid: Grid

    def enlarged(self, data: DataTerm, grid: Grid) -> Array:
        return enlarged(lazy(self.image) * data.backend.asarray(data.gains * data.pixel), self.grid, grid)


def sketch(level: Level, snug: Grid, subsets: int, least: float, weight: float) -> Sketch | None:
    """Of the `snug` part of the grid, on pixels twice the size. None if the pixels are few already."""
    if not has_coarser(level.problem):
        return None
    coarse, stopping = coarser(level), Stopping(tuning.COARSE_ITERATIONS, tuning.COARSE_ITERATIONS)
    grid = replace(coarse.problem.grid, size=halved(snug))
    rough, data = sketch(coarse, grid, subsets, least, weight), data_term(*coarse, subsets, least, grid)
    image, _ = quick_tv(
        data, rough.enlarged(data, grid) if rough else smooth_fbp(data), weight, stopping, bool(rough)
    )
    return Sketch(data.attenuation(image), grid)
