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
from gpurecon.solver.loop import Solver, Stopping
from gpurecon.solver.pace import QUICK, fewer
from gpurecon.solver.start import Descent, smooth_fbp
from gpurecon.solver.total_variation import total_variation
from gpurecon.solver.watch import Course, has_risen, probe_misfit

_NON_FINITE = (
    "the start gave a non-finite image; check the scale of the sinogram and any settings that were given"
)


def _focused(data: DataTerm, image: Array, views_in_part: int) -> DataTerm:
    """An enlarged image is wrong mostly at its edges, so they get long steps."""
    mean, weights = lazy(data.backend.channel_mean(image)[..., 0]), (1, 1, data.problem.aspect)
    slope = np.sqrt(
        sum((difference(mean, axis) * weight) ** 2 for axis, weight in enumerate(weights) if weight)
    )
    slope = blurred(slope, tuple(tuning.FOCUS_BLUR * weight for weight in weights))
    need = computed(1 + np.minimum(slope / (tuning.FOCUS_EDGE * data.noise), tuning.MOST_FOCUS))
    safe_parts = max(2, int(data.problem.views_per_voxel / len(data.subsets) / views_in_part))
    return replace(data, parts=min(data.parts, safe_parts)).focused(need[..., None])


def _solver(data: DataTerm, weight: float) -> Solver:
    return with_hardening(total_variation(data, weight, True, QUICK.start_steps).solver(), data)


def _speed(image: Array, earlier: Array, iterations: int) -> float:
    """The RMS change in one iteration."""
    with np.errstate(all="ignore"):  # the watch answers an overflow
        return math.sqrt(float(squared_norm(lazy(image) - earlier)) / image.size) / iterations


def quick_tv(
    data: DataTerm, image: Array, weight: float, stopping: Stopping, focused_views_in_part: int | None = None
) -> Descent:
    """TV on the principal spectral components, from `image`.

    With `focused_views_in_part`, edges take long steps. A run that begins to diverge goes back to its last
    image, and on from there with even steps on whole subsets. If its steps were even, it loses its momentum.
    """
    focused = focused_views_in_part is not None
    fast = _focused(data, image, focused_views_in_part) if focused_views_in_part else data
    solver = _solver(fast, weight)
    cycle = max(4, fewer(fast.parts))  # over which the noise of the subsets' parts cancels
    del fast
    state = solver.start(image)
    misfit = probe_misfit(data, image)
    course = Course(misfit, stopping.settled_below * (tuning.FOCUSED_SETTLED if focused else 1), focused)
    credit = tuning.HEAD_START if focused else 0
    total = stopping.iterations or stopping.most
    done = soonest_end = 0
    momentum = True
    with progress_bar("tv", total, show=data.problem.progress) as bar:
        while done < total:
            if not momentum:
                state["ahead"] = state["image"]
            state = solver.step(state, credit + done)
            done += 1
            bar.update()
            if done % cycle and done < total:
                continue
            course.speeds.append(_speed(state["image"], image, cycle))
            misfit = probe_misfit(data, state["image"])
            if momentum and (course.diverges(misfit) or course.circles()):
                del state
                solver = _solver(replace(data, parts=1), weight)
                state = solver.start(image)
                momentum = course.focused
                course = Course(course.least_misfit, stopping.settled_below, focused=False)
                credit = -done
                soonest_end = done + tuning.SAFE_ITERATIONS
                total = max(total, soonest_end)
                continue
            if not math.isfinite(course.speeds[-1]):
                raise DivergenceError(_NON_FINITE)
            image = state["image"]
            course.least_misfit = min(course.least_misfit, misfit)
            if course.speeds[-1] <= course.settled_below and done >= soonest_end and not stopping.iterations:
                break
    ran_out = done >= tuning.TV_ITERATIONS and not stopping.iterations
    still_moving = ran_out and course.speeds[-1] > tuning.UNSETTLED_SPEED * course.settled_below
    fell_back = soonest_end > 0
    return Descent(image, done, still_moving or (fell_back and has_risen(misfit, course.least_misfit)))


class Sketch(NamedTuple):
    image: Array  # in 1/mm
    grid: Grid

    def enlarged(self, data: DataTerm, grid: Grid) -> Array:
        return enlarged(lazy(self.image) * data.backend.asarray(data.gains * data.pixel), self.grid, grid)


def sketch(
    level: Level, snug: Grid, subsets: int, least: float, weight: float, views_in_part: int
) -> Sketch | None:
    """Of the `snug` part of the grid, on pixels twice the size. None if the pixels are few already."""
    if not has_coarser(level.problem):
        return None
    coarse, stopping = coarser(level), Stopping(tuning.COARSE_ITERATIONS, tuning.COARSE_ITERATIONS)
    grid = replace(coarse.problem.grid, size=halved(snug))
    rough = sketch(coarse, grid, subsets, least, weight, views_in_part)
    data = data_term(*coarse, subsets, least, grid)
    if rough is None:
        descent = quick_tv(data, smooth_fbp(data), weight, stopping)
    else:
        descent = quick_tv(data, rough.enlarged(data, grid), weight, stopping, views_in_part)
    return Sketch(data.attenuation(descent.image), grid)
