"""Ordered-subset SART."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.lazy import computed, lazy, taken, update
from gpurecon.errors import InputError, check_flag, check_number
from gpurecon.methods.base import Iterative, setting
from gpurecon.methods.plan import Plan, chosen
from gpurecon.solver import tuning
from gpurecon.solver.loop import Solver, State
from gpurecon.solver.problem import Problem
from gpurecon.solver.subsets import OrderedSubsets, Subset, ray_lengths, subset_rays, subset_views


@dataclass(frozen=True, kw_only=True)
class SART(Iterative):
    """OS-SART from an empty image, or for a cone from a much blurred FDK.

    iterations: 20 by default. subsets: of the views.
    relaxation: the step's length, between 0 and 2.
    non_negative: whether each step is clipped at zero.
    """

    name: ClassVar[str] = "sart"
    relaxation: float = setting(check_number, 1.0, above=0)
    non_negative: bool = setting(check_flag, True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.relaxation >= 2:
            raise InputError(f"relaxation must be less than 2, or SART diverges; got {self.relaxation:g}")

    def plan(self) -> Plan:
        return replace(super().plan(), non_negative=self.non_negative)

    def solver(self, problem: Problem) -> Solver:
        subsets = _normalised_subsets(problem, chosen(self.subsets))
        steps = OrderedSubsets(
            backend=problem.backend,
            subsets=subsets,
            curvature=computed(_coverage(problem, subsets) / self.relaxation),
            floor=0.0 if self.non_negative else -math.inf,
        )
        return SARTSolver(steps)


def _normalised_subsets(problem: Problem, count: int) -> list[Subset]:
    """Each ray is weighted by one over its length."""
    backend = problem.backend
    views = subset_views(problem, count)
    subsets = []
    for own, rays in zip(views, subset_rays(problem, views), strict=True):
        shortest = tuning.SART_LEAST_RAY * rays.pixel * min(problem.grid.shape)
        usable = 1 if problem.weights is None else np.sign(taken(problem.weights, own))
        measured = backend.asarray(taken(problem.sinogram, own))
        lengths = lazy(ray_lengths(problem, rays))
        weights = backend.full(measured.shape, usable / np.maximum(lengths, shortest))
        subsets.append(Subset(rays=rays, measured=measured, weights=weights))
    return subsets


def _coverage(problem: Problem, subsets: list[Subset]) -> Array:
    """Aᵀ·1 of the subset that sees each voxel best, which gives a step that is safe for all."""
    backend = problem.backend
    seen = backend.xp.zeros(problem.image_shape, np.float32)
    for subset in subsets:
        update(seen, np.maximum, backend.back_project(backend.full(subset.measured.shape, 1), subset.rays))
    return np.maximum(lazy(seen), tuning.SART_LEAST_COVERAGE * lazy(seen).max())


@dataclass(frozen=True)
class SARTSolver(Solver):
    data: OrderedSubsets

    def step(self, state: State, iteration: int) -> State:
        return {"image": self.data.full_sweep(state["image"])}

    def attenuation(self, image: Array) -> Array:
        return image
