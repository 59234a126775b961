"""Launching projector.cu."""

import math
from typing import Any

import cupy
import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.cuda.launch import ROW_BLOCK, blocks, groups, kernel, pixel_grid
from gpurecon.backends.operands import Rays

_CELLS = _SHARES = 16


def in_plane(rays: Rays) -> tuple[Any, ...]:
    """In the kernels' own types, which are made once."""
    if "in plane" not in rays.kept:
        counts = map(np.int32, (rays.views, rays.detectors, rays.rows, rays.columns))
        lengths = map(np.float32, (rays.pixel, rays.scale, rays.bend, rays.centre))
        rays.kept["in plane"] = rays.directions, *counts, *lengths, np.int32(rays.curved)
    return rays.kept["in plane"]


def slack(rays: Rays) -> float:
    return 0.01 + 2 * rays.bend / (1 - rays.bend * math.hypot(rays.rows, rays.columns) / 2)


def project(image: Array, rays: Rays, data: tuple[float, Array, Array] | None = None) -> Array:
    """A·x or, with `data` = (gain, measured, weights), the weighted residual."""
    channels = math.prod(image.shape[2:])  # slices share their rays, so they count as further channels
    sinogram = cupy.empty((rays.views, rays.detectors, *image.shape[2:]), np.float32)
    kernel("projector", "project", channels)(
        (rays.views, blocks(rays.detectors, _CELLS), groups(channels)), (_CELLS, _SHARES),
        image, *in_plane(rays), slack(rays), *(data or (0, image, image)), sinogram,
    )  # fmt: skip
    return sinogram


def back_project(
    sinogram: Array, rays: Rays, fbp: bool, descent: tuple[Array, Array, float] | None = None
) -> Array:
    """Aᵀ·y or, with `descent` = (start, curvature, floor), max(floor, start − Aᵀ·y / curvature)."""
    channels = math.prod(sinogram.shape[2:])
    image = cupy.empty((rays.rows, rays.columns, *sinogram.shape[2:]), np.float32)
    kernel("projector", "back_project", channels)(
        pixel_grid(rays.rows, rays.columns, groups(channels)), ROW_BLOCK,
        sinogram, *in_plane(rays), fbp, descent is not None, *(descent or (sinogram, sinogram, 0)), image,
    )  # fmt: skip
    return image
