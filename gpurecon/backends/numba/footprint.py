"""The weights of a row of pixels on the detector's cells, with pixels in the vector lanes."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from gpurecon.backends.numba import simd
from gpurecon.backends.numba.pool import aligned, round_up
from gpurecon.backends.numba.simd import LANES, inlined, load, maximum, minimum, splat, store
from gpurecon.backends.operands import Rays


class Beam(NamedTuple):
    """`Rays` as kernels take them. Detector lines have `margin` spare cells at each end."""

    directions: np.ndarray
    x: np.ndarray  # of each column, padded to whole vectors
    top: float  # the y of row 0
    rows: int
    columns: int
    detectors: int
    margin: int
    pixel: np.float32
    scale: np.float32
    bend: np.float32
    centre: np.float32
    curved: bool
    fbp: bool


@functools.lru_cache(16)
def _places(columns: int, left: float, multiple: int) -> np.ndarray:
    return (np.minimum(np.arange(round_up(columns, multiple)), columns - 1) + left).astype(np.float32)


def beam_of(rays: Rays, fbp: bool, multiple: int = LANES) -> Beam:
    near = rays.bend * rays.reach()
    widest = math.sqrt(2) * rays.scale / (1 - near) / math.sqrt(1 - near**2)
    return Beam(
        rays.directions,
        _places(rays.columns, rays.left, multiple),
        float(rays.top),
        rays.rows,
        rays.columns,
        rays.detectors,
        math.ceil(widest) + 3,
        np.float32(rays.pixel),
        np.float32(rays.scale),
        np.float32(rays.bend),
        np.float32(rays.centre),
        rays.curved,
        fbp,
    )


@inlined
def arctangent(t: Any) -> Any:
    for _ in range(2):  # quarter the angle, so that the series is exact in float32
        t = t / (1 + simd.square_root(1 + t * t))
    series = splat(0, LANES)
    for power in range(15, 0, -2):
        series = np.float32(1 / power) - t * t * series
    return 4 * t * series


@inlined
def _share_out(taps: int, width: int, shapes: np.ndarray, weights: np.ndarray) -> None:
    for at in range(0, width, LANES):
        edge = load(shapes, 4 * at, LANES)
        wide, narrow = load(shapes, 4 * at + LANES, LANES), load(shapes, 4 * at + 2 * LANES, LANES)
        mass = load(shapes, 4 * at + 3 * LANES, LANES)
        ramp = mass / (2 * wide * narrow)
        plateau = 2 * narrow * ramp
        before = splat(0, LANES)
        for tap in range(taps - 1):
            # The shadow's mass left of this cell edge: its rising side, plateau and falling side.
            edge += 1
            inside = minimum(edge, wide + narrow)
            rising, falling = minimum(inside, narrow), maximum(inside - wide, 0)
            upto = (inside - rising) * plateau + (rising * rising - falling * falling) * ramp
            store(weights, tap * width + at, upto - before)
            before = upto
        last = simd.keep_up_to(mass - before, edge, wide + narrow)
        store(weights, (taps - 1) * width + at, last)


@simd.helper
def weigh_row(
    beam: Beam, view: int, row: int, start: int, first: np.ndarray, shapes: np.ndarray, weights: np.ndarray
) -> int:
    """For pixels from column `start`, fill in the first cell and weights[tap, pixel]. Returns the taps."""
    cos, sin = beam.directions[view, 0], beam.directions[view, 1]
    y = np.float32(beam.top - row)
    width = len(first)
    most = splat(0, LANES)
    for at in range(0, width, LANES):
        x = load(beam.x, start + at, LANES)
        nearness = 1 / (1 + beam.bend * (y * cos - x * sin))
        lateral = (x * cos + y * sin) * nearness
        tangent = beam.bend * lateral
        spread = nearness
        if beam.curved:
            lateral = arctangent(tangent) / beam.bend
            spread = nearness / (1 + tangent * tangent)
        across = beam.scale * spread * simd.absolute(cos + tangent * sin)
        down = beam.scale * spread * simd.absolute(sin - tangent * cos)
        wide, narrow = maximum(across, down), maximum(minimum(across, down), 1e-6)
        if beam.fbp:
            wide, mass = maximum(wide, 1), nearness * spread
        else:
            mass = beam.pixel * simd.square_root(across * across + down * down)
        half = (wide + narrow) * 0.5
        left = beam.centre + 0.5 + beam.scale * lateral - half
        cell = simd.floor(left)
        most = maximum(most, left - cell + half + half)
        simd.store_integers(first, at, minimum(maximum(cell, -beam.margin), beam.detectors) + beam.margin)
        store(shapes, 4 * at, cell - left)
        store(shapes, 4 * at + LANES, wide)
        store(shapes, 4 * at + 2 * LANES, narrow)
        store(shapes, 4 * at + 3 * LANES, mass)

    taps = min(int(simd.largest(most)) + 1, beam.margin)
    if taps == 3:  # the usual counts get unrolled loops of their own
        _share_out(np.int64(3), width, shapes, weights)
    elif taps == 4:
        _share_out(np.int64(4), width, shapes, weights)
    elif taps == 5:
        _share_out(np.int64(5), width, shapes, weights)
    else:
        _share_out(taps, width, shapes, weights)
    return taps


def row_buffers(beam: Beam, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.empty(width, np.int32), aligned(4 * width), aligned(beam.margin * width)
