"""Launching projector.cu."""

import math
import struct
from collections.abc import Sequence

import cupy
import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.cuda.launch import ROW_BLOCK, address, blocks, by_value, groups, kernel
from gpurecon.backends.operands import Rays, Subset

_CELLS = 16
_THREADS = 256
_MOST_STEPS = 32
_FAN = struct.Struct("4i7f")
_STEP = struct.Struct("3Pif")


def slack(rays: Rays) -> float:
    return 0.01 + 2 * rays.bend / (1 - rays.bend * rays.reach(0.5))


def _fan(rays: Rays) -> np.ndarray:
    if "fan" not in rays.kept:
        sizes = rays.detectors, rays.rows, rays.columns, rays.curved
        rays.kept["fan"] = by_value(
            _FAN.pack(*sizes, rays.pixel, rays.scale, rays.bend, rays.centre, *rays.middle, slack(rays))
        )
    return rays.kept["fan"]


def _channels(values: Array) -> int:
    """Slices share their rays, so they count as further channels."""
    return math.prod(values.shape[2:])


def _ray_tiles(rays: Rays, channels: int) -> int:
    return rays.views * blocks(rays.detectors, _CELLS) * groups(channels)


def _pixel_tiles(rays: Rays, channels: int) -> int:
    return blocks(rays.columns, ROW_BLOCK[0]) * blocks(rays.rows, ROW_BLOCK[1]) * groups(channels)


def project(image: Array, rays: Rays, data: tuple[float, Array, Array] | None = None) -> Array:
    """A·x or, with `data` = (gain, measured, weights), the weighted residual."""
    channels = _channels(image)
    sinogram = cupy.empty((rays.views, rays.detectors, *image.shape[2:]), np.float32)
    kernel("projector", "project", channels)(
        (_ray_tiles(rays, channels),),
        (_THREADS,),
        _fan(rays),
        image,
        rays.directions,
        *(data or (0, image, image)),
        sinogram,
    )
    return sinogram


def back_project(sinogram: Array, rays: Rays, fbp: bool) -> Array:
    channels = _channels(sinogram)
    image = cupy.empty((rays.rows, rays.columns, *sinogram.shape[2:]), np.float32)
    kernel("projector", "back_project", channels)(
        (_pixel_tiles(rays, channels),),
        (_THREADS,),
        _fan(rays),
        sinogram,
        rays.directions,
        rays.views,
        fbp,
        image,
    )
    return image


def _launch_steps(
    steps: Sequence[tuple[Subset, float]],
    start: Array,
    descent: tuple[Array, float],
    all_views: int,
    *out: Array,
) -> None:
    longest = max((subset for subset, _ in steps), key=lambda each: each.rays.views)
    channels = _channels(start)
    table = b"".join(
        _STEP.pack(address(rays.directions), address(measured), address(weights), rays.views, gain)
        for (rays, measured, weights), gain in steps
    )
    kernel("projector", "sweep", channels).in_stages(
        2 * len(steps),
        max(_ray_tiles(longest.rays, channels), _pixel_tiles(longest.rays, channels)),
        _THREADS,
        _fan(longest.rays),
        by_value(table.ljust(_MOST_STEPS * _STEP.size, b"\0")),
        start,
        *descent,
        all_views,
        cupy.empty_like(longest.measured),
        *out,
    )


def sweep(image: Array, steps: Sequence[tuple[Subset, float]], curvature: Array, floor: float) -> Array:
    unused = cupy.empty(1, np.float32)
    for first in range(0, len(steps), _MOST_STEPS):
        start = image
        image = cupy.empty_like(image)
        _launch_steps(steps[first : first + _MOST_STEPS], start, (curvature, floor), 0, unused, image)
    return image


def curvatures(need: Array, steps: Sequence[tuple[Subset, float]]) -> tuple[Array, Array]:
    """`need` has all channels."""
    mean = cupy.zeros(need.shape, np.float32)
    largest = cupy.zeros(need.shape, np.float32)
    views = sum(subset.rays.views for subset, _ in steps)
    for first in range(0, len(steps), _MOST_STEPS):
        _launch_steps(steps[first : first + _MOST_STEPS], need, (need, 0), views, largest, mean)
    return mean, largest
