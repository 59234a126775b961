"""The projector pair for fans and parallel rays.

For one view and one image row, the weights are computed with pixels in the vector lanes, then applied
with channels in the lanes. Both directions use the same weights, so they are exact adjoints.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpurecon.backends.numba import simd, tickets
from gpurecon.backends.numba.footprint import Beam, beam_of, row_buffers, weigh_row
from gpurecon.backends.numba.pool import ThreadPool, aligned
from gpurecon.backends.numba.simd import LANES, inlined, item, kernel, load, maximum, splat, store
from gpurecon.backends.operands import Rays, Subset

# Neighbouring pixels often hit the same cell. Summing them apart keeps each from waiting for the last.
_COPIES = 4
_BAND = 8  # rows back-projected together, while a view is in the first-level cache
_LEAST_SHARE = 2**14  # pixels times views; less is done before another thread wakes
_NOTHING = np.empty((0, 0, 0), np.float32)


Width = tuple[bool, ...]  # as long as a vector


@inlined
def _scatter(
    taps: int,
    pixels: np.ndarray,
    group: int,
    first: np.ndarray,
    weights: np.ndarray,
    lines: np.ndarray,
    wide: Width,
) -> None:
    columns, channels = pixels.shape
    width, line, lanes = len(first), lines.shape[1], len(wide)
    for column in range(columns):
        value = simd.load_up_to(pixels, column * channels + group, channels - group, wide)
        at = (column & (_COPIES - 1)) * line + item(first, column) * lanes
        for tap in range(taps):
            cell = at + tap * lanes
            store(lines, cell, load(lines, cell, wide) + value * item(weights, tap * width + column))


@inlined
def _gather(
    taps: int, line: np.ndarray, first: np.ndarray, weights: np.ndarray, sums: np.ndarray, wide: Width
) -> None:
    width, lanes = len(first), len(wide)
    for column in range(width):
        at = item(first, column) * lanes
        value = load(sums, column * lanes, wide)
        for tap in range(taps):
            value += load(line, at + tap * lanes, wide) * item(weights, tap * width + column)
        store(sums, column * lanes, value)


class _Work(NamedTuple):
    """Steps that each project some views into `lines`, or back-project those lines, or both in turn."""

    bounds: np.ndarray  # the first view of each step, and the end of the last
    forward: bool
    backward: bool
    measured: np.ndarray  # with these three, lines are gain·weights·(A·x − measured)
    weights: np.ndarray
    gains: np.ndarray
    curvature: np.ndarray  # with it, the image becomes max(floor, image − Aᵀ·lines / curvature)
    floor: float


class _Scratch(NamedTuple):
    first: np.ndarray  # these three are weigh_row's
    shapes: np.ndarray
    weights: np.ndarray
    copies: np.ndarray  # (groups of channels, _COPIES, a line)
    sums: np.ndarray  # (groups of channels, rows, a row)


@inlined
def _project_view(
    beam: Beam,
    work: _Work,
    step: int,
    slot: int,
    image: np.ndarray,
    lines: np.ndarray,
    scratch: _Scratch,
    wide: Width,
) -> None:
    view, channels, lanes, first, weights = (
        work.bounds[step] + slot,
        image.shape[2],
        len(wide),
        scratch.first,
        scratch.weights,
    )
    simd.clear(scratch.copies)
    for row in range(beam.rows):
        taps = weigh_row(beam, view, row, np.int64(0), first, scratch.shapes, weights)
        for group in range(0, channels, lanes):
            pixels, sums = image[row], scratch.copies[group // lanes]
            # The usual tap counts get unrolled loops of their own.
            if taps == 3:
                _scatter(np.int64(3), pixels, group, first, weights, sums, wide)
            elif taps == 4:
                _scatter(np.int64(4), pixels, group, first, weights, sums, wide)
            elif taps == 5:
                _scatter(np.int64(5), pixels, group, first, weights, sums, wide)
            else:
                _scatter(taps, pixels, group, first, weights, sums, wide)
    for group in range(0, channels, lanes):
        for cell in range(beam.detectors):
            at, to, value = (
                (view * beam.detectors + cell) * channels + group,
                (cell + beam.margin) * lanes,
                splat(0, wide),
            )
            for copy in range(_COPIES):
                value += load(scratch.copies[group // lanes, copy], to, wide)
            if len(work.measured):
                value -= simd.load_up_to(work.measured, at, channels - group, wide)
                value *= simd.load_up_to(work.weights, at, channels - group, wide) * work.gains[step]
            store(lines[group // lanes, slot], to, value)


@inlined
def _back_project_rows(
    beam: Beam,
    work: _Work,
    step: int,
    top: int,
    image: np.ndarray,
    lines: np.ndarray,
    scratch: _Scratch,
    wide: Width,
) -> None:
    channels, lanes, first, weights, sums = (
        image.shape[2],
        len(wide),
        scratch.first,
        scratch.weights,
        scratch.sums,
    )
    band = min(sums.shape[1], beam.rows - top)
    simd.clear(sums)
    for slot in range(work.bounds[step + 1] - work.bounds[step]):
        for row in range(band):
            taps = weigh_row(
                beam, work.bounds[step] + slot, top + row, np.int64(0), first, scratch.shapes, weights
            )
            for group in range(len(lines)):
                line, into = lines[group, slot], sums[group, row]
                if taps == 3:
                    _gather(np.int64(3), line, first, weights, into, wide)
                elif taps == 4:
                    _gather(np.int64(4), line, first, weights, into, wide)
                elif taps == 5:
                    _gather(np.int64(5), line, first, weights, into, wide)
                else:
                    _gather(taps, line, first, weights, into, wide)
    for row in range(band):
        for group in range(0, channels, lanes):
            into = sums[group // lanes, row]
            if len(work.curvature):
                for column in range(beam.columns):
                    at, count = ((top + row) * beam.columns + column) * channels + group, channels - group
                    value = load(into, column * lanes, wide) / simd.load_up_to(
                        work.curvature, at, count, wide
                    )
                    store(
                        into,
                        column * lanes,
                        maximum(work.floor, simd.load_up_to(image, at, count, wide) - value),
                    )
            pixels = image[top + row]
            for column in range(beam.columns):
                # Within a row, the next pixel overwrites what a whole vector has to spare.
                at = column * channels + group
                count = pixels.size - at if channels < lanes else channels - group
                simd.store_first(pixels, at, load(into, column * lanes, wide), count)


@kernel
def _steps(
    beam: Beam,
    work: _Work,
    image: np.ndarray,
    lines: np.ndarray,
    counters: np.ndarray,
    scratch: _Scratch,
    wide: Width,
) -> None:
    ticket, end, band = tickets.first(counters), 0, scratch.sums.shape[1]
    for step in range(len(work.bounds) - 1):
        begin, end = end, end + work.forward * (work.bounds[step + 1] - work.bounds[step])
        while ticket < end:
            tickets.wait(counters, begin)
            _project_view(beam, work, step, ticket - begin, image, lines, scratch, wide)
            ticket = tickets.following(counters)
        begin, end = end, end + work.backward * ((beam.rows + _BAND - 1) // _BAND)
        while ticket < end:
            tickets.wait(counters, begin)
            for top in range((ticket - begin) * _BAND, min((ticket - begin + 1) * _BAND, beam.rows), band):
                _back_project_rows(beam, work, step, top, image, lines, scratch, wide)
            ticket = tickets.following(counters)


def _flat(values: np.ndarray) -> np.ndarray:
    """Slices share their rays, so the kernels take them as further channels."""
    return values.reshape(*values.shape[:2], math.prod(values.shape[2:]))


def _lines(beam: Beam, views: int, channels: int) -> np.ndarray:
    """(groups of channels, views, cells, lanes). Sixteen lanes fill a register of AVX-512."""
    lanes = LANES if math.ceil(channels / LANES) % 2 else 2 * LANES
    return aligned(math.ceil(channels / lanes), views, beam.detectors + 2 * beam.margin, lanes, fill=0)


def _groups(beam: Beam, lines: np.ndarray, sinogram: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for group, line in enumerate(lines):
        values = _flat(sinogram)[..., group * lines.shape[3] : (group + 1) * lines.shape[3]]
        yield line[:, beam.margin : -beam.margin, : values.shape[2]], values


def _run(pool: ThreadPool, beam: Beam, work: _Work, image: np.ndarray, lines: np.ndarray) -> None:
    (groups, views, cells, lanes), counters = lines.shape, tickets.counters()
    band = _BAND if views > 2 * _BAND else 1  # few views all stay in the cache

    def join(_part: int, _parts: int) -> None:
        copies, sums = aligned(groups, _COPIES, cells * lanes), aligned(groups, band, len(beam.x) * lanes)
        scratch = _Scratch(*row_buffers(beam, len(beam.x)), copies, sums)
        _steps(beam, work, _flat(image), lines, counters, scratch, (True,) * lanes)

    pool.run(join, max(1, len(beam.directions) * beam.rows * beam.columns // _LEAST_SHARE))


def _one_way(rays: Rays, forward: bool) -> _Work:
    return _Work(
        np.array([0, rays.views]), forward, not forward, _NOTHING, _NOTHING, np.ones(1), _NOTHING, 0.0
    )


def project(pool: ThreadPool, image: np.ndarray, rays: Rays) -> np.ndarray:
    beam, sinogram = (
        beam_of(rays, False),
        np.empty((rays.views, rays.detectors, *image.shape[2:]), np.float32),
    )
    lines = _lines(beam, rays.views, image[0, 0].size)
    _run(pool, beam, _one_way(rays, True), image if image.flags.writeable else image.copy(), lines)
    for line, values in _groups(beam, lines, sinogram):
        values[...] = line
    return sinogram


def back_project(pool: ThreadPool, sinogram: np.ndarray, rays: Rays, fbp: bool) -> np.ndarray:
    beam, image = beam_of(rays, fbp), aligned(rays.rows, rays.columns, *sinogram.shape[2:])
    lines = _lines(beam, rays.views, sinogram[0, 0].size)
    for line, values in _groups(beam, lines, sinogram):
        line[...] = values
    _run(pool, beam, _one_way(rays, False), image, lines)
    return image


def sweep(
    pool: ThreadPool,
    start: np.ndarray,
    steps: Sequence[tuple[Subset, float]],
    curvature: np.ndarray,
    floor: float,
) -> np.ndarray:
    subsets, gains = zip(*steps, strict=True)
    directions, measured, weights = (
        np.concatenate(parts)
        for parts in zip(*((own.rays.directions, *own[1:]) for own in subsets), strict=True)
    )
    beam, counts = (
        beam_of(subsets[0].rays, False)._replace(directions=directions),
        [len(own.measured) for own in subsets],
    )
    work = _Work(
        np.cumsum([0, *counts]),
        True,
        True,
        _flat(measured),
        _flat(weights),
        np.array(gains, float),
        _flat(curvature),
        floor,
    )
    image = aligned(*start.shape)
    image[...] = start
    _run(pool, beam, work, image, _lines(beam, max(counts), image[0, 0].size))
    return image
