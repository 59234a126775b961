"""The start's iteration: TV on the principal spectral components."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.edges import blurred, difference
from gpurecon.backends.lazy import computed, lazy, squared_norm
from gpurecon.errors import DivergenceError
from gpurecon.priors.proximal import ProximalGradient
from gpurecon.priors.total_variation import total_variation
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.loop import Course, Run, Solver, State, Stopping, iterate
from gpurecon.solver.pace import QUICK, THOROUGH, Pace, power_of_two_near_root
from gpurecon.solver.watch import RecordedCourse, has_risen, is_diverging, probe_misfit

# Looks at a descent, before which its momentum may still be building up.
_FOCUSED_LOOKS = 5
_EVEN_LOOKS = 12


class Descent(NamedTuple):
    image: Array
    iterations: int
    unsettled: bool


def _solver(data: DataTerm, weight: float, pace: Pace) -> Solver:
    prior = total_variation(data, weight, principal=True, steps=pace.start_steps)
    return ProximalGradient(prior)


def thorough_descent(data: DataTerm, image: Array, weight: float, stopping: Stopping) -> Descent:
    solver = _solver(data, weight, THOROUGH)
    run = Run(name="tv", state=solver.start(image))
    del image  # so that it is freed after the first iteration
    course = RecordedCourse(solver, run, stopping, backend=data.backend, data=data)
    iterate(course, progress=data.problem.progress)
    return Descent(image=run.state["image"], iterations=course.done, unsettled=course.ended_unsettled())


def _focused(data: DataTerm, image: Array, views_in_part: int) -> DataTerm:
    """An enlarged image is wrong mostly at its edges, so they get long steps."""
    mean = lazy(data.backend.channel_mean(image)[..., 0])
    weights = (1, 1, data.problem.aspect)
    squares = ((difference(mean, axis) * weight) ** 2 for axis, weight in enumerate(weights) if weight)
    slope = blurred(np.sqrt(sum(squares)), tuple(tuning.FOCUS_BLUR * weight for weight in weights))
    need = computed(1 + np.minimum(slope / (tuning.FOCUS_EDGE * data.noise), tuning.MOST_FOCUS))
    safe_parts = max(2, int(data.problem.views_per_voxel / len(data.subsets) / views_in_part))
    return replace(data, parts=min(data.parts, safe_parts)).focused(need[..., None])


class _QuickCourse(Course):
    """Steps on parts of the subsets, which are judged once in a cycle, over which their noise cancels.

    A run that begins to diverge goes back to the image of its last look, and on from there with even steps on
    whole subsets. If its steps were even already, it loses its momentum.
    """

    def __init__(
        self, data: DataTerm, image: Array, weight: float, stopping: Stopping, views_in_part: int | None
    ) -> None:
        stepped = _focused(data, image, views_in_part) if views_in_part else data
        solver = _solver(stepped, weight, QUICK)
        run = Run(name="tv", state=solver.start(image), least_misfit=probe_misfit(data, image))
        super().__init__(solver, run, stopping)
        self._data = data
        self._weight = weight
        self._cycle = max(4, power_of_two_near_root(stepped.parts))
        self._focused = bool(views_in_part)
        self._head_start = tuning.HEAD_START if self._focused else 0  # iterations of momentum
        self._speeds: list[float] = []  # the RMS change in one iteration, at each look since it fell back
        self._misfit = run.least_misfit
        self._soonest_end = 0

    @property
    def _settled_below(self) -> float:
        return self.stopping.settled_below * (tuning.FOCUSED_SETTLED if self._focused else 1)

    def step(self, state: State) -> State:
        return self.solver.step(state, self._head_start + self.done)

    def is_time_to_look(self) -> bool:
        return self.done % self._cycle == 0

    def look(self, state: State) -> None:
        run = self.run
        speed = self._speed(state["image"])
        self._speeds.append(speed)
        self._misfit = probe_misfit(self._data, state["image"])
        if not run.cautious and (self._diverges() or self._circles()):
            state.clear()
            self._fall_back()
            return
        if not math.isfinite(speed):
            raise DivergenceError(
                "the start gave a non-finite image; "
                "check the scale of the sinogram and any settings that were given"
            )
        run.state = state
        run.least_misfit = min(run.least_misfit, self._misfit)
        run.settled = speed <= self._settled_below and self.done >= self._soonest_end

    def ended_unsettled(self) -> bool:
        ran_out = self.done >= tuning.TV_ITERATIONS and not self.stopping.iterations
        if ran_out and self._speeds[-1] > tuning.UNSETTLED_SPEED * self._settled_below:
            return True
        fell_back = self._soonest_end > 0
        return fell_back and has_risen(self._misfit, self.run.least_misfit)

    def _speed(self, image: Array) -> float:
        with np.errstate(all="ignore"):  # an overflow counts as divergence
            moved = float(squared_norm(lazy(image) - self.run.state["image"]))
            return math.sqrt(moved / image.size) / self._cycle

    def _diverges(self) -> bool:
        least = self.run.least_misfit
        if len(self._speeds) == 1:  # the prior has only just begun to act on the fit
            return has_risen(self._misfit / tuning.FIRST_RISE, least)
        return is_diverging(self._misfit, least, change=self._speeds[-1], earlier_change=self._speeds[-2])

    def _circles(self) -> bool:
        """Steps that are a little too long neither settle nor grow. They leave streaks all the same."""
        if self._focused:
            return self._is_stuck(_FOCUSED_LOOKS, tuning.CIRCLING_SPEED, shrinking=tuning.SHRINKING_STEPS)
        return self._is_stuck(_EVEN_LOOKS, tuning.UNSETTLED_SPEED, shrinking=1.0)

    def _is_stuck(self, looks: int, least_speed: float, shrinking: float) -> bool:
        if len(self._speeds) < looks:
            return False
        return self._speeds[-1] > max(least_speed * self._settled_below, shrinking * self._speeds[-3])

    def _fall_back(self) -> None:
        run = self.run
        run.state = {"image": run.state["image"]}  # which makes room
        self.solver = _solver(replace(self._data, parts=1), self._weight, QUICK)
        run.state = self.solver.start(run.state["image"])
        run.cautious = not self._focused
        run.settled = False
        self._focused = False
        self._speeds = []
        self._head_start = -self.done
        self._soonest_end = self.done + tuning.SAFE_ITERATIONS
        self.total = max(self.total, self._soonest_end)


def quick_descent(
    data: DataTerm, image: Array, weight: float, stopping: Stopping, focused_views_in_part: int | None = None
) -> Descent:
    """In few and cheap iterations. With `focused_views_in_part`, edges take long steps."""
    course = _QuickCourse(data, image, weight, stopping, focused_views_in_part)
    del image  # so that it is freed after the first look
    iterate(course, progress=data.problem.progress)
    return Descent(
        image=course.run.state["image"], iterations=course.done, unsettled=course.ended_unsettled()
    )
