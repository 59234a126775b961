"""The least-squares term of every regularised method, and the ordered-subset steps on it."""

import math
from dataclasses import replace

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.dictionary.training import equalising_gains
from gpurecon.errors import InputError
from gpurecon.geometry import Grid
from gpurecon.methods.base import Regularised
from gpurecon.methods.filtering import filtered_back_projection
from gpurecon.methods.problem import Problem
from gpurecon.methods.subsets import Subset, default_subsets, ray_lengths, split
from gpurecon.prep.noise import noise_model

_REFERENCE_CONTRAST = 55  # that of the paper's protocol at 80 views


class DataTerm:
    """Σ weight·(A·x − y)², with each channel of x and y multiplied by its gain.

    Gradients and curvatures are divided by a typical pixel's curvature, so that priors are weighed
    against 1. Lengths are in pixels: a scan ten times the size then does the very same arithmetic.
    """

    def __init__(self, problem: Problem, method: Regularised) -> None:
        backend, xp = problem.backend, problem.backend.xp
        self.pixel = problem.grid.spacing
        problem = replace(
            problem, geometry=problem.geometry.in_units_of(self.pixel), grid=Grid(problem.grid.shape, 1.0)
        )
        rays = backend.rays(problem.geometry, problem.grid)
        if method.noise is not None and len(method.noise) != problem.channels:
            raise InputError(
                f"noise has {len(method.noise)} values, but the scan has {problem.channels} channels"
            )
        measured_noise, weights = noise_model(problem.sinogram, problem.weights, rays.scale)
        noise, count = np.array(method.noise or measured_noise), method.subsets or default_subsets(problem)
        self.chosen = {"noise": tuple(noise.tolist()), "subsets": count}
        self.rms_gains = equalising_gains(problem.sinogram)
        self.gains = np.exp(np.log(noise).mean()) / noise if method.weighted else self.rms_gains
        self._inverse_gains = backend.asarray(1 / (self.gains * self.pixel))
        self.problem = replace(problem, sinogram=problem.sinogram * backend.asarray(self.gains))

        lengths = ray_lengths(problem, rays)
        chord = float((lengths * lengths).sum() / lengths.sum())
        typical = chord * rays.scale * rays.views
        weights = (weights if method.weighted else xp.ones_like(weights)) / typical
        self.curvature = xp.maximum(backend.back_project(weights * lengths, rays), 1e-4)
        """AᵀWA·1."""
        # A prior as stiff as the curvature's root meets the same noise everywhere.
        self.stiffness = (
            xp.sqrt(self.curvature)
            if method.weighted
            else xp.ones_like(self.curvature) * self.curvature.mean()
        )
        self.sweep_noise = count * noise * self.gains / (chord * math.sqrt(rays.scale * rays.views))
        """For each channel, the noise that one sweep adds to a pixel: the unit of every threshold."""
        self.noise = float(np.sqrt(np.mean(self.sweep_noise**2)))

        # Scaled by its share of the views, each subset's gradient stands for the whole one.
        subsets = split(problem, rays, self.problem.sinogram, weights, count)
        self._subsets = [s._replace(weights=s.weights * (rays.views / s.rays.views)) for s in subsets]
        if method.weighted:
            # Weights differ between subsets; a step must be safe for the heaviest.
            for subset, part in zip(
                self._subsets, split(problem, rays, lengths, lengths, count), strict=True
            ):
                own = backend.back_project(subset.weights * part.measured, subset.rays)
                self.curvature = xp.maximum(self.curvature, own / 1.5)
        self._step = 1 / self.curvature
        # Clipping a noisy step would lift the air above zero.
        self._floor = -math.inf if method.weighted else 0.0

        self.first_guess = xp.maximum(
            filtered_back_projection(self.problem, "hann", min(1, 1 / rays.scale)), 0
        )
        material = self.first_guess.mean(axis=2, keepdims=True).astype(np.float64)
        level = to_host((self.first_guess * material).sum(axis=(0, 1))) / (float(material.sum()) or 1.0)
        contrast = np.sqrt(np.mean((level / self.sweep_noise) ** 2)) * count / 10
        self.clarity = max(float(contrast) / _REFERENCE_CONTRAST, 0.02)
        """How far the object stands above the noise: 1 for the paper's protocol at 80 views."""

    def sweep(self, image: Array) -> tuple[Array, Array]:
        """Step through all subsets but the last. Returns the image then, and the last one's gradient."""
        backend, last = self.problem.backend, self._subsets[-1]
        image = self._descend(image, self._subsets[:-1])
        return image, backend.back_project(backend.residual(image, *last), last.rays)

    def full_sweep(self, image: Array) -> Array:
        return self._descend(image, self._subsets)

    def _descend(self, image: Array, subsets: list[Subset]) -> Array:
        backend = self.problem.backend
        for subset in subsets:
            image = backend.descend(
                image, backend.residual(image, *subset), subset.rays, self._step, self._floor
            )
        return image

    def attenuation(self, image: Array) -> Array:
        return image * self._inverse_gains
