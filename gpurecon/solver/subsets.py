"""Ordered subsets of the views, and gradient steps through them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.base import Backend
from gpurecon.backends.operands import Rays
from gpurecon.errors import InputError
from gpurecon.solver.problem import Problem

_GOLDEN = (np.sqrt(5) - 1) / 2


class Subset(NamedTuple):
    rays: Rays
    measured: Array
    weights: Array


@dataclass(frozen=True)
class OrderedSubsets:
    """Steps on Σ weight·(A·x − y)², one for each subset."""

    backend: Backend
    subsets: list[Subset]
    curvature: Array  # a step is the gradient over this
    floor: float  # where each step is clipped

    def sweep(self, image: Array) -> tuple[Array, Array]:
        """Step through all subsets but the last. Returns the image then, and the last one's gradient."""
        backend, last = self.backend, self.subsets[-1]
        image = self._descend(image, self.subsets[:-1])
        return image, backend.back_project(backend.residual(image, *last), last.rays)

    def full_sweep(self, image: Array) -> Array:
        return self._descend(image, self.subsets)

    def _descend(self, image: Array, subsets: list[Subset]) -> Array:
        for subset in subsets:
            residual = self.backend.residual(image, *subset)
            image = self.backend.descend(image, residual, subset.rays, self.curvature, self.floor)
        return image


def subset_views(problem: Problem, count: int) -> list[Array]:
    """Each subset's views. Each spans all angles, and consecutive subsets lie far apart."""
    if count > problem.geometry.views:
        raise InputError(f"subsets is {count}, but the scan has only {problem.geometry.views} views")
    by_angle = problem.geometry.path_order
    order = np.argsort(np.arange(count) * _GOLDEN % 1)
    return [problem.backend.xp.asarray(by_angle[first::count].copy()) for first in order]


def ray_lengths(problem: Problem, rays: Rays) -> Array:
    """A·1, as a sinogram of one channel."""
    return problem.backend.project(problem.backend.xp.ones((*problem.image_shape[:3], 1), np.float32), rays)
