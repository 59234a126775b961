"""Filtered back-projection of a problem."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpurecon.arrays import Array
from gpurecon.geometry.redundancy import ray_weights
from gpurecon.solver.problem import Problem

# Of frequency, where the cut-off is 1.
WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}
VIEWS_AT_ONCE = 128


def _response(size: int, longest: int, cell_angle: float, window: str, cutoff: float) -> np.ndarray:
    """The ramp is sampled in space, not in frequency, which would shift the image's mean."""
    lag = np.minimum(np.arange(size), size - np.arange(size))
    odd = (lag % 2 == 1) & (lag < longest)
    ramp = np.zeros(size)
    ramp[0] = 1 / 4
    ramp[odd] = -1 / (np.pi * lag[odd] * np.sinc(lag[odd] * cell_angle / np.pi)) ** 2
    frequency = np.fft.rfftfreq(size) * 2 / cutoff
    return np.fft.rfft(ramp).real * WINDOWS[window](frequency) * (frequency <= 1)


def filtered_back_projection(problem: Problem, window: str = "ramp", cutoff: float = 1.0) -> Array:
    backend, geometry, xp = problem.backend, problem.geometry, problem.backend.xp
    rays, cells = problem.rays(), geometry.detectors
    cell_angle = rays.bend / rays.scale if rays.curved else 0.0

    # The filter spreads beyond the detector, and pixels outside the field of view need that part too.
    corner = math.hypot(rays.rows, rays.columns) / 2
    shadow = rays.scale * corner / math.sqrt(1 - (rays.bend * corner) ** 2)
    pad = int(np.clip(shadow - min(rays.centre, cells - 1 - rays.centre) + 2, 0, cells))
    if rays.curved:
        pad = min(pad, max(0, int(0.9 * np.pi / cell_angle) - cells))
    size = 2 ** math.ceil(math.log2(2 * (cells + pad)))
    response = backend.asarray(_response(size, cells + pad, cell_angle, window, cutoff)[:, None, None])
    weights = ray_weights(geometry) * np.cos(geometry.fan_angles_rad(geometry.cell_positions))
    weights = backend.asarray(weights[..., None, None] * geometry.magnification / geometry.pitch)

    image = xp.zeros(problem.image_shape, np.float32)
    for start in range(0, geometry.views, VIEWS_AT_ONCE):
        views = slice(start, start + VIEWS_AT_ONCE)
        spectrum = xp.fft.rfft(problem.sinogram[views] * weights[views], size, axis=1) * response
        filtered = xp.roll(xp.fft.irfft(spectrum, size, axis=1), pad, axis=1)[:, : cells + 2 * pad]
        wider = replace(rays.of_views(views), detectors=cells + 2 * pad, centre=rays.centre + pad)
        image += backend.back_project(backend.asarray(filtered), wider, fbp=True)
    return image
