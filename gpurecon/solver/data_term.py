"""The least-squares term of every regularised method."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.base import Backend
from gpurecon.dictionary.training import equalising_gains
from gpurecon.solver import tuning
from gpurecon.solver.problem import Problem
from gpurecon.solver.subsets import OrderedSubsets, Subset, ray_lengths, subset_views


@dataclass(frozen=True)
class DataTerm(OrderedSubsets):
    """Σ weight·(A·x − y)², in pixel units, with each channel of x and y multiplied by its gain.

    Gradients and curvatures are divided by a typical voxel's curvature, so that priors are weighed against 1.
    """

    problem: Problem  # in pixels, without the gains
    views: list[Array]  # each subset's
    pixel: float  # mm
    gains: np.ndarray
    rms_gains: np.ndarray  # those that would give the channels equal RMS, as in a stored dictionary
    stiffness: Array  # for each voxel, what priors' weights are multiplied by
    sweep_noise: np.ndarray  # for each channel, the noise that one sweep adds to a voxel
    precision: (
        np.ndarray
    )  # for each channel: a ray's inverse variance over its weight, in a subset of all views
    least: float  # 0, or −∞ for an image that may be negative

    @property
    def noise(self) -> float:
        """The RMS of `sweep_noise`: the unit of every threshold."""
        return float(np.sqrt(np.mean(self.sweep_noise**2)))

    def clipped(self, image: Array) -> Array:
        return self.backend.xp.maximum(image, self.least)

    def with_gains(self) -> Problem:
        sinogram = self.problem.sinogram.copy()
        sinogram *= self.backend.asarray(self.gains)
        return replace(self.problem, sinogram=sinogram)

    def attenuation(self, image: Array) -> Array:
        """An image in these units, in 1/mm."""
        return image * self.backend.asarray(1 / (self.gains * self.pixel))


def _mean_chord(lengths: Array) -> float:
    """The length of the ray through a typical voxel."""
    return float((lengths * lengths).sum() / lengths.sum())


def _weighted_subsets(problem: Problem, views: list[Array], gains: Array, weights: Array) -> list[Subset]:
    """Scaled by its share of the views, each subset's gradient stands for the whole one."""
    backend, rays = problem.backend, problem.rays()
    return [
        Subset(
            rays.of_views(own),
            backend.asarray(problem.sinogram[own] * gains),
            backend.asarray(weights[own] * (rays.views / len(own))),
        )
        for own in views
    ]


def _safe_for_each_subset(
    backend: Backend, curvature: Array, subsets: list[Subset], lengths: list[Array]
) -> Array:
    """Weights differ between subsets, and a step must be safe for the heaviest."""
    for subset, own_lengths in zip(subsets, lengths, strict=True):
        own = backend.back_project(subset.weights * own_lengths, subset.rays)
        curvature = backend.xp.maximum(curvature, own / tuning.SUBSET_OVERSHOOT)
    return curvature


def _in_view(problem: Problem) -> np.ndarray:
    """(rows, columns, 1, 1): the pixels that every view sees."""
    y, x = (np.arange(side) - (side - 1) / 2 for side in problem.grid.shape)
    return (np.hypot(y[:, None], x) * problem.grid.spacing < problem.geometry.field_of_view / 2)[
        ..., None, None
    ]


def data_term(
    problem: Problem, noise: np.ndarray, weights: Array | None, subsets: int, least: float
) -> DataTerm:
    """`noise` is each channel's in a typical ray, whose weight is 1. No `weights` is plain least squares."""
    pixel, problem = problem.grid.spacing, problem.in_pixels()
    backend, xp, rays, weighted = problem.backend, problem.backend.xp, problem.rays(), weights is not None
    rms_gains = equalising_gains(problem.sinogram)
    gains = np.exp(np.log(noise).mean()) / noise if weighted else rms_gains

    lengths, views = ray_lengths(problem, rays), subset_views(problem, subsets)
    chord, rays_per_voxel = _mean_chord(lengths), rays.scale * problem.views_per_voxel
    rays_per_voxel *= rays.cone.row_scale if rays.cone else 1
    weights = (xp.ones_like(problem.sinogram) if weights is None else weights) / (chord * rays_per_voxel)
    parts = _weighted_subsets(problem, views, backend.asarray(gains), weights)
    flattest = tuning.LEAST_CONE_CURVATURE if rays.cone else tuning.LEAST_CURVATURE
    curvature = xp.maximum(backend.back_project(backend.asarray(weights * lengths), rays), flattest)
    if weighted:
        # A prior as stiff as the curvature's root meets the same noise everywhere. Steps are not clipped,
        # which would lift noisy air above zero.
        stiffness, floor = xp.sqrt(curvature), -math.inf
        curvature = _safe_for_each_subset(backend, curvature, parts, [lengths[own] for own in views])
    else:
        stiffness, floor = xp.ones_like(curvature) * curvature.mean(), least
    if problem.overhang:
        stiffness = stiffness * backend.asarray(np.where(_in_view(problem), 1, tuning.OUTER_STIFFNESS))
    sweep_noise = subsets * noise * gains / (chord * math.sqrt(rays_per_voxel))
    return DataTerm(
        backend,
        parts,
        curvature,
        floor,
        problem,
        views,
        pixel,
        gains,
        rms_gains,
        stiffness,
        sweep_noise,
        chord * rays_per_voxel / (noise * gains) ** 2,
        least,
    )
