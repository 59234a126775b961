"""Dividing the views into ordered subsets."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.operands import Rays
from gpurecon.errors import InputError
from gpurecon.methods.problem import Problem

_GOLDEN = (np.sqrt(5) - 1) / 2


class Subset(NamedTuple):
    rays: Rays
    measured: Array
    weights: Array


def default_subsets(problem: Problem) -> int:
    """The paper's 10, unless that leaves fewer than four views in each."""
    return int(np.clip(problem.geometry.views // 4, 1, 10))


def split(problem: Problem, rays: Rays, sinogram: Array, weights: Array, count: int) -> list[Subset]:
    """Subsets that each span all angles, in an order that keeps consecutive ones far apart."""
    if count > rays.views:
        raise InputError(f"subsets is {count}, but the scan has only {rays.views} views")
    by_angle = np.argsort(problem.geometry.angles_deg % 360, kind="stable")
    subsets = []
    for first in np.argsort(np.arange(count) * _GOLDEN % 1):
        views = problem.backend.xp.asarray(by_angle[first::count].copy())
        subsets.append(
            Subset(replace(rays, directions=rays.directions[views]), sinogram[views], weights[views])
        )
    return subsets


def ray_lengths(problem: Problem, rays: Rays) -> Array:
    """A·1, as (views, detectors, 1)."""
    return problem.backend.project(problem.backend.xp.ones((*problem.grid.shape, 1), np.float32), rays)
