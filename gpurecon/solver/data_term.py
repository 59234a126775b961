"""The least-squares term of every regularised method."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends.lazy import computed, lazy, taken, update
from gpurecon.backends.operands import Subset
from gpurecon.dictionary.training import equalising_gains
from gpurecon.geometry import ConeBeam, Grid
from gpurecon.solver import tuning
from gpurecon.solver.problem import Problem
from gpurecon.solver.subsets import OrderedSubsets, far_apart, ray_lengths, subset_rays, subset_views

_SAMPLED_VIEWS = 8


@dataclass(frozen=True)
class DataTerm(OrderedSubsets):
    """Σ weight·(A·x − y)², in pixel units, with each channel of x and y multiplied by its gain.

    Gradients and curvatures are divided by a typical voxel's curvature, so that priors are weighed against 1.
    """

    problem: Problem  # in pixels, without the gains
    views: list[np.ndarray]  # each subset's
    pixel: float  # mm
    gains: np.ndarray
    rms_gains: np.ndarray  # those that would give the channels equal RMS, as in a stored dictionary
    stiffness: Array  # for each voxel, what priors' weights are multiplied by
    sweep_noise: np.ndarray  # for each channel, the noise that one sweep adds to a voxel
    precision: (
        np.ndarray
    )  # for each channel: a ray's inverse variance over its weight, in a subset of all views
    least: float  # 0, or −∞ for an image that may be negative
    parts: int  # into which each subset can be split, for a sweep that takes only one

    @property
    def noise(self) -> float:
        """The RMS of `sweep_noise`: the unit of every threshold."""
        return float(np.sqrt(np.mean(self.sweep_noise**2)))

    def clipped(self, image: Array) -> Array:
        return computed(np.maximum(lazy(image), self.least))

    def focused(self, need: Array) -> "DataTerm":
        """With steps in proportion to each voxel's `need`: Kim's non-uniform separable surrogate."""
        mean, heaviest = _curvatures(self.problem, self.subsets, self.parts, need)
        least = np.minimum(lazy(self.curvature), tuning.LEAST_CONE_CURVATURE)
        return replace(
            self, curvature=computed(np.maximum(np.maximum(mean, least), heaviest / tuning.SUBSET_OVERSHOOT))
        )

    def with_gains(self) -> Problem:
        sinogram = self.backend.contiguous(self.problem.sinogram)
        update(sinogram, np.multiply, self.backend.asarray(self.gains))
        return replace(self.problem, sinogram=sinogram)

    def attenuation(self, image: Array) -> Array:
        """An image in these units, in 1/mm."""
        return computed(lazy(image) * self.backend.asarray(1 / (self.gains * self.pixel)))


def _mean_chord(problem: Problem, most_views: int) -> float:
    """The length of the ray through a typical voxel."""
    order = problem.geometry.path_order
    views = order if len(order) <= most_views else order[far_apart(len(order), most_views)]
    lengths = lazy(ray_lengths(problem, *subset_rays(problem, [views])))
    return float((lengths * lengths).sum() / lengths.sum())


def _weighted_subsets(
    problem: Problem, views: list[np.ndarray], gains: Array, weights: Array, unit: float
) -> list[Subset]:
    """Scaled by its share of the views, each subset's gradient stands for the whole one."""
    backend, total = problem.backend, problem.geometry.views
    return [
        Subset(
            some,
            backend.asarray(taken(problem.sinogram, own) * gains),
            backend.asarray(taken(weights, own) / unit * (total / len(own))),
        )
        for own, some in zip(views, subset_rays(problem, views), strict=True)
    ]


def _curvatures(problem: Problem, subsets: list[Subset], parts: int, need: Array) -> tuple[Any, Any]:
    """The curvature; and the largest of any part of a subset, since a step must be safe for the heaviest."""
    steps = [whole.part(index, parts) for index in range(parts) for whole in subsets]
    mean, largest = map(lazy, problem.backend.curvatures(need, steps))
    mean /= need
    largest /= need
    return mean, largest


def _parts(problem: Problem, subsets: int, noise: np.ndarray) -> int:
    """As many as have enough views and signal. `noise` is that of all rays through a voxel together."""
    lines = lazy(problem.sinogram[:: max(1, problem.geometry.views // _SAMPLED_VIEWS)])
    signal = to_host((lines * lines).mean(axis=(0, 1, 2)))
    least = tuning.CONE_VIEWS_IN_PART if isinstance(problem.geometry, ConeBeam) else tuning.VIEWS_IN_PART
    affordable = max(2, np.mean(signal / noise**2) / tuning.PART_SIGNAL**2)
    return max(1, int(min(problem.views_per_voxel / subsets / least, affordable)))


def _in_view(problem: Problem) -> np.ndarray:
    """(rows, columns, 1, 1): the pixels that every view sees."""
    y, x = (np.arange(side) - (side - 1) / 2 for side in problem.grid.shape)
    return (np.hypot(y[:, None], x) * problem.grid.spacing < problem.geometry.field_of_view / 2)[
        ..., None, None
    ]


def _filled_channels(problem: Problem, weights: Array) -> Array:
    """A channel with no readings counts as a measured zero, or its endless steps would blur the others."""
    rays = (0, 1, 2) if isinstance(problem.geometry, ConeBeam) else (0, 1)
    empty = to_host(lazy(weights).max(axis=rays)) == 0
    return computed(lazy(weights) + problem.backend.asarray(empty)) if empty.any() else weights


def data_term(
    problem: Problem, noise: np.ndarray, weights: Array | None, subsets: int, least: float,
    snug: Grid | None = None,
) -> DataTerm:  # fmt: skip
    """`noise` is each channel's in a typical ray, whose weight is 1. No `weights` is plain least squares.

    With `snug`, a part of the problem's grid, the image is on that, and subsets are split into parts.
    """
    pixel, problem = problem.grid.spacing, problem.in_pixels()
    backend, weighted = problem.backend, weights is not None
    sampled = problem.geometry.views if snug is None else _SAMPLED_VIEWS
    chord, shortening = _mean_chord(problem, sampled), 1.0
    if snug is not None and snug.shape != problem.grid.shape:  # steps and priors stay those of the whole grid
        problem = replace(problem, grid=snug.in_pixels())
        shortening = _mean_chord(problem, sampled) / chord
    rms_gains, rays = equalising_gains(problem.sinogram), problem.rays()
    gains = np.exp(np.log(noise).mean()) / noise if weighted else rms_gains

    rays_per_voxel = rays.scale * problem.views_per_voxel * (rays.cone.row_scale if rays.cone else 1)
    parts = 1 if snug is None else _parts(problem, subsets, noise / math.sqrt(rays_per_voxel))
    views = subset_views(problem, subsets, parts)
    weights = (
        backend.full(problem.sinogram.shape, 1) if weights is None else _filled_channels(problem, weights)
    )
    ordered = _weighted_subsets(problem, views, backend.asarray(gains), weights, chord * rays_per_voxel)
    del weights
    curvature, heaviest = _curvatures(problem, ordered, parts, backend.full((*problem.image_shape[:3], 1), 1))
    curvature = np.maximum(curvature, tuning.LEAST_CONE_CURVATURE if rays.cone else tuning.LEAST_CURVATURE)
    if weighted:
        # A prior as stiff as the curvature's root meets the same noise everywhere. Steps are not clipped,
        # which would lift noisy air above zero.
        stiffness, floor = np.sqrt(curvature / shortening), -math.inf
        curvature = np.maximum(curvature, heaviest / tuning.SUBSET_OVERSHOOT) / shortening
    else:
        stiffness, floor = lazy(backend.full(curvature.shape, curvature.mean())), least
    if problem.overhang:
        stiffness = stiffness * backend.asarray(np.where(_in_view(problem), 1, tuning.OUTER_STIFFNESS))
    sweep_noise = subsets * noise * gains / (chord * math.sqrt(rays_per_voxel))
    return DataTerm(
        backend,
        ordered,
        computed(curvature),
        floor,
        problem,
        views,
        pixel,
        gains,
        rms_gains,
        computed(stiffness),
        sweep_noise,
        chord * rays_per_voxel / (noise * gains) ** 2,
        least,
        parts,
    )
