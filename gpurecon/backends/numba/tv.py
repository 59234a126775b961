"""Total-variation denoising. Channels are independent, so an image row is one run of vectors.

Along that run the next slice is `channels` values on. The dual is zero in the last slice, so only
differences need a mask where one column of slices ends and the next begins.
"""

import math

import numpy as np

from gpurecon.backends.numba import tickets
from gpurecon.backends.numba.pool import ThreadPool, aligned
from gpurecon.backends.numba.simd import (
    LANES,
    helper,
    item,
    kernel,
    load,
    load_first,
    maximum,
    splat,
    square_root,
    store_first,
)
from gpurecon.backends.operands import tv_rate

_STEPS_AT_ONCE = 5
_LEAST_SHARE = 2**13  # values; fewer are done before another thread wakes


@helper
def _primal_row(
    row: int, image: np.ndarray, threshold: np.ndarray, dual: np.ndarray, aspect: float, smooth: np.ndarray
) -> None:
    _, columns, slices, channels = image.shape
    pixel, down, across, up = slices * channels, dual[0], dual[1], dual[len(dual) - 1]
    line = columns * pixel
    for start, end in ((0, channels), (channels, pixel), (pixel, line)):
        for x in range(start, end, LANES):
            at, count = row * line + x, end - x
            divergence = load_first(down, at, count) + load_first(across, at, count)
            if row:
                divergence -= load_first(down, at - line, count)
            if start >= pixel:
                divergence -= load_first(across, at - pixel, count)
            if aspect:
                divergence += aspect * load_first(up, at, count)
                if start:
                    divergence -= aspect * load_first(up, at - channels, count)
            value = load_first(image, at, count) + load_first(threshold, at, count) * divergence
            store_first(smooth, at, value, count)


@helper
def _dual_row(
    row: int, smooth: np.ndarray, threshold: np.ndarray, dual: np.ndarray, aspect: float, rate: float,
    has_next_slice: np.ndarray, guide: np.ndarray,
) -> None:  # fmt: skip
    rows, columns, slices, channels = smooth.shape
    pixel, down, across, up = slices * channels, dual[0], dual[1], dual[len(dual) - 1]
    line = columns * pixel
    below = line if row + 1 < rows else 0
    for start, end, right, above in (
        (0, line - pixel, pixel, channels),
        (line - pixel, line - channels, 0, channels),
        (line - channels, line, 0, 0),
    ):
        for x in range(start, end, LANES):
            at, count = row * line + x, end - x
            value, inside = load_first(smooth, at, count), load_first(has_next_slice, x, count)
            beside = maximum(
                load_first(threshold, at + below, count), load_first(threshold, at + right, count)
            )
            if aspect:
                beside = maximum(beside, inside * load_first(threshold, at + above, count))
            step = rate / (load_first(threshold, at, count) + beside)
            downward = load_first(smooth, at + below, count) - value
            rightward, upward = load_first(smooth, at + right, count) - value, splat(0, LANES)
            if aspect:
                upward = aspect * inside * (load_first(smooth, at + above, count) - value)
            u = v = w = splat(0, LANES)
            if len(guide):
                u, v, w = load(guide[0], x, LANES), load(guide[1], x, LANES), load(guide[2], x, LANES)
                along = (u * downward + v * rightward + w * upward) / (1 + u * u + v * v + w * w)
                downward, rightward, upward = downward - along * u, rightward - along * v, upward - along * w
            p = load_first(down, at, count) + step * downward
            q = load_first(across, at, count) + step * rightward
            squares, r = p * p + q * q, splat(0, LANES)
            if aspect:
                r = load_first(up, at, count) + step * upward
                squares += r * r
            if len(guide):
                along = u * p + v * q + w * r
                squares += along * along
            shrink = 1 / square_root(maximum(1, squares))
            if aspect:
                store_first(up, at, r * shrink, count)
            store_first(down, at, p * shrink, count)
            store_first(across, at, q * shrink, count)


@helper
def _for_each_channel(guide: np.ndarray, row: int, channels: int, lines: np.ndarray) -> None:
    for axis in range(len(guide)):
        values, line = guide[axis, row], lines[axis]
        for group in range(0, channels, LANES):
            count = channels - group if channels > LANES else LANES  # what is too much, the next overwrites
            for voxel in range(values.size):
                store_first(line, voxel * channels + group, splat(item(values, voxel), LANES), count)


@kernel
def _steps(
    steps: int,
    band: int,
    image: np.ndarray,
    threshold: np.ndarray,
    dual: np.ndarray,
    aspect: float,
    rate: float,
    has_next_slice: np.ndarray,
    guide: np.ndarray,
    lines: np.ndarray,
    counters: np.ndarray,
    smooth: np.ndarray,
) -> None:
    """A round takes several steps while the rows are in the cache. The step after the last makes the image.

    It works first within each band, on fewer rows with each step, and then round their borders, on more.
    """
    ticket, rows, at_once = tickets.first(counters), len(image), max(1, min(_STEPS_AT_ONCE, band // 2))
    places = (rows + band - 1) // band + 1
    while ticket < 2 * (steps // at_once + 1) * places:
        phase, place = divmod(ticket, places)
        tickets.wait(counters, phase * places)
        border, first = phase % 2, phase // 2 * at_once
        top, bottom, spread = place * band, (place + 1 - border) * band, 2 * border - 1
        for front in range(top - border * at_once, bottom + 2 * at_once):
            for step in range(min(at_once, steps + 1 - first)):
                row, begin, end = front - step, top - spread * step, bottom + spread * step
                if max(begin, 0) <= row < min(end, rows):
                    _primal_row(row, image, threshold, dual, aspect, smooth)
                if first + step < steps and max(begin - border, 0) <= row - 1 < min(end - 1 + border, rows):
                    _for_each_channel(guide, row - 1, image.shape[3], lines)
                    _dual_row(row - 1, smooth, threshold, dual, aspect, rate, has_next_slice, lines)
        ticket = tickets.following(counters)


def tv_denoise(
    pool: ThreadPool, image: np.ndarray, threshold: np.ndarray, dual: np.ndarray, steps: int, aspect: float,
    guide: np.ndarray | None,
) -> np.ndarray:  # fmt: skip
    smooth, has_next_slice = aligned(*image.shape), aligned(*image.shape[1:], fill=1)
    has_next_slice[:, -1] = 0
    aspect, counters = float(aspect) if image.shape[2] > 1 else 0.0, tickets.counters()
    guide = np.empty((0, 0, 0, 0), np.float32) if guide is None else guide
    band = max(2, math.ceil(len(image) / pool.threads / 2))

    def join(_part: int, _parts: int) -> None:
        lines = aligned(3 * bool(len(guide)), image[0].size + LANES, fill=0)
        rate = tv_rate(image.shape, aspect)
        _steps(
            steps, band, image, threshold, dual, aspect, rate, has_next_slice, guide, lines, counters, smooth
        )

    pool.run(join, max(1, image.size // _LEAST_SHARE))
    return smooth
