"""Ordered subsets of the views, and gradient steps through them."""

import itertools
from dataclasses import dataclass, field

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends.base import Backend
from gpurecon.backends.lazy import computed, lazy, taken
from gpurecon.backends.operands import Rays, Subset
from gpurecon.errors import InputError
from gpurecon.solver import tuning
from gpurecon.solver.problem import Problem

_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, kw_only=True)
class OrderedSubsets:
    """Steps on Σ weight·(A·x − y)², one for each subset."""

    backend: Backend
    subsets: list[Subset]
    curvature: Array  # a step is the gradient over this
    floor: float  # where each step is clipped
    _steps: dict[tuple[int, int], list[tuple[Subset, float]]] = field(default_factory=dict, init=False)

    def sweep(self, image: Array) -> tuple[Array, Array]:
        """Step through all subsets but the last. Returns the image then, and the last one's gradient."""
        backend = self.backend
        *others, (last, _) = self._steps_of(0, 1)
        if others:
            image = backend.sweep(image, others, self.curvature, self.floor)
        return image, backend.back_project(backend.residual(image, *last), last.rays)

    def _steps_of(self, part: int, parts: int) -> list[tuple[Subset, float]]:
        if (part, parts) not in self._steps:
            self._steps[part, parts] = [subset.part(part, parts) for subset in self.subsets]
        return self._steps[part, parts]

    def full_sweep(self, image: Array, parts: int = 1, turn: int = 0) -> Array:
        """With several `parts`, only the part of each subset whose turn it is."""
        return self.backend.sweep(image, self._steps_of(turn % parts, parts), self.curvature, self.floor)


def usual_subsets(views_per_voxel: float) -> int:
    return int(np.clip(views_per_voxel // tuning.VIEWS_IN_SUBSET, 1, tuning.SUBSETS))


def far_apart(count: int, wanted: int) -> np.ndarray:
    """Some of `count` places, spread in no regular pattern."""
    return ((np.arange(wanted) * _GOLDEN + 0.1) % 1 * count).astype(int)


def _turns(count: int) -> np.ndarray:
    return np.argsort(np.arange(count) * _GOLDEN % 1)


def _dealing_order(problem: Problem) -> np.ndarray:
    """Along the path. Where channels have views of their own, those of one channel and then the next's."""
    order = problem.geometry.path_order
    if problem.weights is None or problem.channels == 1:
        return order
    is_shown = to_host(lazy(problem.weights).max(axis=(1, 2)))[order] > 0
    if is_shown[:, is_shown.any(axis=0)].all(axis=1).mean() > 0.5:
        return order
    _, kinds = np.unique(is_shown, axis=0, return_inverse=True)
    return order[np.argsort(kinds.ravel(), kind="stable")]


def subset_views(problem: Problem, count: int, parts: int = 1) -> list[np.ndarray]:
    """Each subset's views. Each spans all angles, as do its `parts`, and consecutive ones lie far apart."""
    if count > problem.geometry.views:
        raise InputError(f"subsets is {count}, but the scan has only {problem.geometry.views} views")
    order = _dealing_order(problem)
    subsets = (order[first::count] for first in _turns(count))
    return [np.concatenate([own[first::parts] for first in _turns(parts)]) for own in subsets]


def subset_rays(problem: Problem, views: list[np.ndarray]) -> list[Rays]:
    order = np.concatenate(views)
    rays = problem.rays().mapped(lambda values: computed(taken(values, order)))
    ends = np.cumsum([0, *map(len, views)]).tolist()
    return [rays.of_views(slice(first, end)) for first, end in itertools.pairwise(ends)]


def ray_lengths(problem: Problem, rays: Rays) -> Array:
    """A·1, as a sinogram of one channel."""
    return problem.backend.project(problem.backend.full((*problem.image_shape[:3], 1), 1), rays)
