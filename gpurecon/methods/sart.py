"""Ordered-subset SART."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpurecon.errors import InputError, check_flag, check_number
from gpurecon.methods.base import Iterative, Solver, State, setting
from gpurecon.methods.problem import Problem
from gpurecon.methods.subsets import default_subsets, ray_lengths, split


@dataclass(frozen=True, kw_only=True)
class SART(Iterative):
    """OS-SART from an empty image, for 20 iterations by default. `relaxation` lies between 0 and 2."""

    name: ClassVar[str] = "sart"
    relaxation: float = setting(check_number, 1.0, above=0)
    non_negative: bool = setting(check_flag, True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.relaxation >= 2:
            raise InputError(f"relaxation must be less than 2, or SART diverges; got {self.relaxation:g}")

    def solver(self, problem: Problem) -> Solver:
        return _SARTSolver(self, problem)


class _SARTSolver(Solver):
    most_iterations = 20

    def __init__(self, method: SART, problem: Problem) -> None:
        backend, xp = problem.backend, problem.backend.xp
        self.problem, self.method = problem, method.filled(subsets=default_subsets(problem))
        rays = backend.rays(problem.geometry, problem.grid)
        usable = xp.ones_like(problem.sinogram) if problem.weights is None else xp.sign(problem.weights)
        # A ray that only grazes the grid would otherwise multiply its noise without bound.
        weights = usable / xp.maximum(ray_lengths(problem, rays), rays.pixel * min(problem.grid.shape) / 8)
        self._subsets = split(problem, rays, problem.sinogram, weights, self.method.subsets)
        seen = xp.zeros(problem.image_shape, np.float32)
        for subset in self._subsets:  # the best-seen subset sets a step that is safe for all
            seen = xp.maximum(seen, backend.back_project(xp.ones_like(subset.measured), subset.rays))
        self._step = method.relaxation / xp.maximum(seen, 0.05 * seen.max())

    def start(self) -> State:
        return {"image": self.problem.backend.xp.zeros(self.problem.image_shape, np.float32)}

    def step(self, state: State, iteration: int) -> State:
        backend, image = self.problem.backend, state["image"]
        floor = 0.0 if self.method.non_negative else -math.inf
        for subset in self._subsets:
            image = backend.descend(image, backend.residual(image, *subset), subset.rays, self._step, floor)
        return {"image": image}
