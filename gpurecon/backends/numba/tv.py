"""Total-variation denoising. Channels are independent, so an image row is one run of vectors.

Along that run the next slice is `channels` values on. The dual is zero in the last slice, so only
differences need a mask where one column of slices ends and the next begins.
"""

import numpy as np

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
            if slices > 1:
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
            if slices > 1:
                beside = maximum(beside, inside * load_first(threshold, at + above, count))
            step = rate / (load_first(threshold, at, count) + beside)
            downward = load_first(smooth, at + below, count) - value
            rightward, upward = load_first(smooth, at + right, count) - value, splat(0, LANES)
            if slices > 1:
                upward = aspect * inside * (load_first(smooth, at + above, count) - value)
            u = v = w = splat(0, LANES)
            if len(guide):
                u, v, w = load(guide[0], x, LANES), load(guide[1], x, LANES), load(guide[2], x, LANES)
                along = (u * downward + v * rightward + w * upward) / (1 + u * u + v * v + w * w)
                downward, rightward, upward = downward - along * u, rightward - along * v, upward - along * w
            p = load_first(down, at, count) + step * downward
            q = load_first(across, at, count) + step * rightward
            squares, r = p * p + q * q, splat(0, LANES)
            if slices > 1:
                r = load_first(up, at, count) + step * upward
                squares += r * r
            if len(guide):
                along = u * p + v * q + w * r
                squares += along * along
            shrink = 1 / square_root(maximum(1, squares))
            if slices > 1:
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
def _half_step(
    part: int, parts: int, primal: bool, image: np.ndarray, threshold: np.ndarray, dual: np.ndarray,
    aspect: float, rate: float, has_next_slice: np.ndarray, guide: np.ndarray, lines: np.ndarray,
    smooth: np.ndarray,
) -> None:  # fmt: skip
    for row in range(len(image) * part // parts, len(image) * (part + 1) // parts):
        if primal:
            _primal_row(row, image, threshold, dual, aspect, smooth)
        else:
            _for_each_channel(guide, row, image.shape[3], lines[part])
            _dual_row(row, smooth, threshold, dual, aspect, rate, has_next_slice, lines[part])


def tv_denoise(
    pool: ThreadPool, image: np.ndarray, threshold: np.ndarray, dual: np.ndarray, steps: int, aspect: float,
    guide: np.ndarray | None,
) -> np.ndarray:  # fmt: skip
    smooth, has_next_slice = aligned(*image.shape), aligned(*image.shape[1:], fill=1)
    has_next_slice[:, -1] = 0
    lines = aligned(pool.threads, 0 if guide is None else 3, image[0].size + LANES, fill=0)
    guide = np.empty((0, 0, 0, 0), np.float32) if guide is None else guide
    arguments = (
        image,
        threshold,
        dual,
        float(aspect),
        tv_rate(image.shape, aspect),
        has_next_slice,
        guide,
        lines,
    )
    for half in range(2 * steps + 1):
        pool.run(_half_step, len(image), half % 2 == 0, *arguments, smooth)
    return smooth
