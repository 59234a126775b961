"""Total-variation denoising. Channels are independent, so a row is one run of vectors."""

import numpy as np

from gpurecon.backends.numba.simd import LANES, helper, kernel, load_first, maximum, square_root, store_first
from gpurecon.backends.numba.team import Team, aligned


@helper
def _primal_row(row: int, image: np.ndarray, reach: np.ndarray, dual: np.ndarray, smooth: np.ndarray) -> None:
    _, columns, channels = image.shape
    line, down, across = columns * channels, dual[0], dual[1]
    for start, end in ((0, channels), (channels, line)):  # the first pixel has none to its left
        for x in range(start, end, LANES):
            at, count = row * line + x, end - x
            divergence = load_first(down, at, count) + load_first(across, at, count)
            if row:
                divergence -= load_first(down, at - line, count)
            if start:
                divergence -= load_first(across, at - channels, count)
            store_first(
                smooth, at, load_first(image, at, count) + load_first(reach, at, count) * divergence, count
            )


@helper
def _dual_row(row: int, smooth: np.ndarray, reach: np.ndarray, dual: np.ndarray) -> None:
    rows, columns, channels = smooth.shape
    line, down, across = columns * channels, dual[0], dual[1]
    below = line if row + 1 < rows else 0
    for start, end, right in ((0, line - channels, channels), (line - channels, line, 0)):
        for x in range(start, end, LANES):
            at, count = row * line + x, end - x
            neighbours = maximum(load_first(reach, at + below, count), load_first(reach, at + right, count))
            rate, value = 0.45 / (load_first(reach, at, count) + neighbours), load_first(smooth, at, count)
            p = load_first(down, at, count) + rate * (load_first(smooth, at + below, count) - value)
            q = load_first(across, at, count) + rate * (load_first(smooth, at + right, count) - value)
            shrink = 1 / square_root(maximum(1, p * p + q * q))
            store_first(down, at, p * shrink, count)
            store_first(across, at, q * shrink, count)


@kernel
def _half_step(
    part: int,
    parts: int,
    primal: bool,
    image: np.ndarray,
    reach: np.ndarray,
    dual: np.ndarray,
    smooth: np.ndarray,
) -> None:
    for row in range(len(image) * part // parts, len(image) * (part + 1) // parts):
        if primal:
            _primal_row(row, image, reach, dual, smooth)
        else:
            _dual_row(row, smooth, reach, dual)


def tv_denoise(team: Team, image: np.ndarray, reach: np.ndarray, dual: np.ndarray, steps: int) -> np.ndarray:
    smooth = aligned(*image.shape)
    for half in range(2 * steps + 1):
        team.run(_half_step, len(image), half % 2 == 0, image, reach, dual, smooth)
    return smooth
