"""The projector pair for fans and parallel rays.

For one view and one image row, the weights are computed with pixels in the vector lanes, then applied
with channels in the lanes. Both directions use the same weights, so they are exact adjoints.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpurecon.backends.numba import simd
from gpurecon.backends.numba.pool import ThreadPool, aligned, round_up
from gpurecon.backends.numba.simd import LANES, inlined, item, kernel, load, maximum, minimum, splat, store
from gpurecon.backends.operands import Rays

# Neighbouring pixels often hit the same cell. Summing them apart keeps each from waiting for the last.
_COPIES = 4
_BAND = 8  # rows back-projected together, while a view is in the first-level cache
_NOTHING = np.empty((0, 0, 0, 0), np.float32)


class _Beam(NamedTuple):
    """`Rays` as kernels take them. Detector lines have `margin` spare cells at each end."""

    directions: np.ndarray
    x: np.ndarray  # of each column, padded to whole vectors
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


def _beam(rays: Rays, fbp: bool) -> _Beam:
    x = np.minimum(np.arange(round_up(rays.columns, LANES)), rays.columns - 1) - (rays.columns - 1) / 2
    near = rays.bend * math.hypot(rays.rows - 1, rays.columns - 1) / 2
    widest = math.sqrt(2) * rays.scale / (1 - near) / math.sqrt(1 - near**2)
    return _Beam(
        rays.directions, x.astype(np.float32), rays.rows, rays.columns, rays.detectors, math.ceil(widest) + 3,
        np.float32(rays.pixel), np.float32(rays.scale), np.float32(rays.bend), np.float32(rays.centre),
        rays.curved, fbp,
    )  # fmt: skip


@inlined
def _arctangent(t: Any) -> Any:
    for _ in range(2):  # quarter the angle, so that the series is exact in float32
        t = t / (1 + simd.square_root(1 + t * t))
    series = splat(0, LANES)
    for power in range(15, 0, -2):
        series = np.float32(1 / power) - t * t * series
    return 4 * t * series


@simd.helper
def _weigh_row(
    beam: _Beam, view: int, row: int, first: np.ndarray, shapes: np.ndarray, weights: np.ndarray
) -> int:
    """Fill in each pixel's first cell and its weights[tap, column]. Returns the number of taps."""
    cos, sin = beam.directions[view, 0], beam.directions[view, 1]
    y = np.float32((beam.rows - 1) / 2 - row)
    width = len(beam.x)
    most = splat(0, LANES)
    for at in range(0, width, LANES):
        x = load(beam.x, at, LANES)
        nearness = 1 / (1 + beam.bend * (y * cos - x * sin))
        lateral = (x * cos + y * sin) * nearness
        tangent = beam.bend * lateral
        spread = nearness
        if beam.curved:
            lateral = _arctangent(tangent) / beam.bend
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
    return taps


@inlined
def _scatter(
    taps: int, pixels: np.ndarray, group: int, first: np.ndarray, weights: np.ndarray, lines: np.ndarray
) -> None:
    columns, channels = pixels.shape
    width, line = len(first), lines.shape[1]
    for column in range(columns):
        value = simd.load_first(pixels, column * channels + group, channels - group)
        at = (column & (_COPIES - 1)) * line + item(first, column) * LANES
        for tap in range(taps):
            cell = at + tap * LANES
            store(lines, cell, load(lines, cell, LANES) + value * item(weights, tap * width + column))


@inlined
def _gather(taps: int, line: np.ndarray, first: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    width = len(first)
    for column in range(width):
        at = item(first, column) * LANES
        value = load(sums, column * LANES, LANES)
        for tap in range(taps):
            value += load(line, at + tap * LANES, LANES) * item(weights, tap * width + column)
        store(sums, column * LANES, value)


@kernel
def _project(
    part: int, parts: int, beam: _Beam, image: np.ndarray, sinogram: np.ndarray,
    first: np.ndarray, shapes: np.ndarray, weights: np.ndarray, lines: np.ndarray,
) -> None:  # fmt: skip
    channels = image.shape[2]
    for view in range(len(sinogram) * part // parts, len(sinogram) * (part + 1) // parts):
        simd.clear(lines)
        for row in range(beam.rows):
            taps = _weigh_row(beam, view, row, first, shapes, weights)
            for group in range(0, channels, LANES):
                pixels, sums = image[row], lines[group // LANES]
                # The usual tap counts get unrolled loops of their own.
                if taps == 3:
                    _scatter(np.int64(3), pixels, group, first, weights, sums)
                elif taps == 4:
                    _scatter(np.int64(4), pixels, group, first, weights, sums)
                elif taps == 5:
                    _scatter(np.int64(5), pixels, group, first, weights, sums)
                else:
                    _scatter(taps, pixels, group, first, weights, sums)
        for group in range(0, channels, LANES):
            for cell in range(beam.detectors):
                value = splat(0, LANES)
                for copy in range(_COPIES):
                    value += load(lines[group // LANES, copy], (cell + beam.margin) * LANES, LANES)
                simd.store_first(sinogram[view], cell * channels + group, value, channels - group)


@kernel
def _back_project(
    part: int, parts: int, beam: _Beam, lines: np.ndarray, start: np.ndarray, curvature: np.ndarray,
    floor: float, image: np.ndarray, first: np.ndarray, shapes: np.ndarray, weights: np.ndarray,
    sums: np.ndarray,
) -> None:  # fmt: skip
    channels = image.shape[2]
    end = beam.rows * (part + 1) // parts
    for top in range(beam.rows * part // parts, end, _BAND):
        band = min(_BAND, end - top)
        simd.clear(sums)
        for view in range(lines.shape[1]):
            for row in range(band):
                taps = _weigh_row(beam, view, top + row, first, shapes, weights)
                for group in range(len(lines)):
                    line, into = lines[group, view], sums[group, row]
                    if taps == 3:
                        _gather(np.int64(3), line, first, weights, into)
                    elif taps == 4:
                        _gather(np.int64(4), line, first, weights, into)
                    elif taps == 5:
                        _gather(np.int64(5), line, first, weights, into)
                    else:
                        _gather(taps, line, first, weights, into)
        for row in range(band):
            for group in range(0, channels, LANES):
                count, into = channels - group, sums[group // LANES, row]
                for column in range(beam.columns):
                    at = ((top + row) * beam.columns + column) * channels + group
                    value = load(into, column * LANES, LANES)
                    if len(start):
                        step = 1 / simd.load_first(curvature, at, count)
                        value = maximum(floor, simd.load_first(start, at, count) - step * value)
                    simd.store_first(image, at, value, count)


def _flat(values: np.ndarray) -> np.ndarray:
    """Slices share their rays, so the kernels take them as further channels."""
    return values.reshape(*values.shape[:2], math.prod(values.shape[2:]))


def _row_buffers(beam: _Beam) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    width = len(beam.x)
    return np.empty(width, np.int32), aligned(4 * width), aligned(beam.margin * width)


def project(pool: ThreadPool, image: np.ndarray, rays: Rays) -> np.ndarray:
    beam, planes = _beam(rays, False), image.shape[2:]
    image, channels = _flat(image), math.prod(planes)
    sinogram = np.empty((rays.views, rays.detectors, channels), np.float32)

    def work(part: int, parts: int) -> None:
        lines = aligned(math.ceil(channels / LANES), _COPIES, (rays.detectors + 2 * beam.margin) * LANES)
        _project(part, parts, beam, image, sinogram, *_row_buffers(beam), lines)

    pool.run(work, rays.views)
    return sinogram.reshape(*sinogram.shape[:2], *planes)


def back_project(
    pool: ThreadPool, sinogram: np.ndarray, rays: Rays, fbp: bool,
    start: np.ndarray = _NOTHING, curvature: np.ndarray = _NOTHING, floor: float = 0.0,
) -> np.ndarray:  # fmt: skip
    """Aᵀ·y or, given `start` and `curvature`, max(floor, start − Aᵀ·y / curvature)."""
    beam, planes = _beam(rays, fbp), sinogram.shape[2:]
    sinogram, start, curvature, channels = _flat(sinogram), _flat(start), _flat(curvature), math.prod(planes)
    lines = aligned(math.ceil(channels / LANES), rays.views, rays.detectors + 2 * beam.margin, LANES, fill=0)
    for group, line in enumerate(lines):
        values = sinogram[..., group * LANES : (group + 1) * LANES]
        line[:, beam.margin : -beam.margin, : values.shape[2]] = values
    image = aligned(rays.rows, rays.columns, channels)

    def work(part: int, parts: int) -> None:
        sums = aligned(len(lines), _BAND, len(beam.x) * LANES)
        _back_project(part, parts, beam, lines, start, curvature, floor, image, *_row_buffers(beam), sums)

    pool.run(work, math.ceil(rays.rows / _BAND))
    return image.reshape(*image.shape[:2], *planes)
