"""Launching projector.cu."""

import math
import struct
from typing import NamedTuple

import cupy
import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.cuda.launch import ROW_BLOCK, blocks, by_value, groups, kernel
from gpurecon.backends.operands import Rays

_CELLS = 16
_THREADS = 256
_FAN = struct.Struct("4i7f")
WRITE, ADD, DESCEND = range(3)


class Ending(NamedTuple):
    """What a back-projection does to the `image`, as in footprint.cuh."""

    kind: int
    image: Array
    curvature: Array | None = None
    floor: float = 0.0

    def arguments(self, unused: Array) -> tuple[int, Array, float, Array]:
        return self.kind, unused if self.curvature is None else self.curvature, self.floor, self.image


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


def project(image: Array, rays: Rays, data: tuple[float, Array, Array] | None = None) -> Array:
    """A·x or, with `data` = (gain, measured, weights), the weighted residual."""
    channels = _channels(image)
    sinogram = cupy.empty((rays.views, rays.detectors, *image.shape[2:]), np.float32)
    kernel("projector", "project", channels).in_parts(
        max(image.size * rays.views, sinogram.size * max(image.shape[:2])),
        (rays.views * blocks(rays.detectors, _CELLS) * groups(channels),),
        _THREADS,
        _fan(rays),
        image,
        rays.directions,
        *(data or (0, image, image)),
        sinogram,
    )
    return sinogram


def back_project(sinogram: Array, rays: Rays, fbp: bool, ending: Ending) -> None:
    channels = _channels(sinogram)
    kernel("projector", "back_project", channels).in_parts(
        ending.image.size * rays.views,
        (blocks(rays.columns, ROW_BLOCK[0]) * blocks(rays.rows, ROW_BLOCK[1]) * groups(channels),),
        _THREADS,
        _fan(rays),
        sinogram,
        rays.directions,
        rays.views,
        fbp,
        *ending.arguments(sinogram),
    )
