"""The projector pair for fans and parallel rays.

For one view and one image row, the weights are computed with pixels in the vector lanes, then applied
with channels in the lanes. Both directions use the same weights, so they are exact adjoints.
"""

import math

import numpy as np

from gpurecon.backends.numba import simd
from gpurecon.backends.numba.footprint import Beam, beam_of, row_buffers, weigh_row
from gpurecon.backends.numba.pool import ThreadPool, aligned
from gpurecon.backends.numba.simd import LANES, inlined, item, kernel, load, maximum, splat, store
from gpurecon.backends.operands import Rays

# Neighbouring pixels often hit the same cell. Summing them apart keeps each from waiting for the last.
_COPIES = 4
_BAND = 8  # rows back-projected together, while a view is in the first-level cache
_NOTHING = np.empty((0, 0, 0, 0), np.float32)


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
    part: int, parts: int, beam: Beam, image: np.ndarray, sinogram: np.ndarray,
    first: np.ndarray, shapes: np.ndarray, weights: np.ndarray, lines: np.ndarray,
) -> None:  # fmt: skip
    channels = image.shape[2]
    for view in range(len(sinogram) * part // parts, len(sinogram) * (part + 1) // parts):
        simd.clear(lines)
        for row in range(beam.rows):
            taps = weigh_row(beam, view, row, np.int64(0), first, shapes, weights)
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
    part: int, parts: int, beam: Beam, lines: np.ndarray, start: np.ndarray, curvature: np.ndarray,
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
                taps = weigh_row(beam, view, top + row, np.int64(0), first, shapes, weights)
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


def project(pool: ThreadPool, image: np.ndarray, rays: Rays) -> np.ndarray:
    beam, planes = beam_of(rays, False), image.shape[2:]
    image, channels = _flat(image), math.prod(planes)
    sinogram = np.empty((rays.views, rays.detectors, channels), np.float32)

    def work(part: int, parts: int) -> None:
        lines = aligned(math.ceil(channels / LANES), _COPIES, (rays.detectors + 2 * beam.margin) * LANES)
        _project(part, parts, beam, image, sinogram, *row_buffers(beam, len(beam.x)), lines)

    pool.run(work, rays.views)
    return sinogram.reshape(*sinogram.shape[:2], *planes)


def back_project(
    pool: ThreadPool, sinogram: np.ndarray, rays: Rays, fbp: bool,
    start: np.ndarray = _NOTHING, curvature: np.ndarray = _NOTHING, floor: float = 0.0,
) -> np.ndarray:  # fmt: skip
    """Aᵀ·y or, given `start` and `curvature`, max(floor, start − Aᵀ·y / curvature)."""
    beam, planes = beam_of(rays, fbp), sinogram.shape[2:]
    sinogram, start, curvature, channels = _flat(sinogram), _flat(start), _flat(curvature), math.prod(planes)
    lines = aligned(math.ceil(channels / LANES), rays.views, rays.detectors + 2 * beam.margin, LANES, fill=0)
    for group, line in enumerate(lines):
        values = sinogram[..., group * LANES : (group + 1) * LANES]
        line[:, beam.margin : -beam.margin, : values.shape[2]] = values
    image = aligned(rays.rows, rays.columns, channels)

    def work(part: int, parts: int) -> None:
        sums = aligned(len(lines), _BAND, len(beam.x) * LANES)
        _back_project(
            part, parts, beam, lines, start, curvature, floor, image, *row_buffers(beam, len(beam.x)), sums
        )

    pool.run(work, math.ceil(rays.rows / _BAND))
    return image.reshape(*image.shape[:2], *planes)
