"""Eq. 15 in one pass over the image."""

from collections.abc import Sequence

import numpy as np

from gpurecon.backends.numba.pool import ThreadPool
from gpurecon.backends.numba.simd import LANES, kernel, load_first, store_first
from gpurecon.backends.operands import Pull


@kernel
def _surrogate(
    part: int, parts: int, image: np.ndarray, gradient: np.ndarray, curvature: np.ndarray,
    pulls: tuple[Pull, Pull], used: int,
) -> None:  # fmt: skip
    end = image.size * (part + 1) // parts
    for at in range(image.size * part // parts, end, LANES):
        count = end - at
        value = load_first(image, at, count)
        slope, bend = load_first(gradient, at, count), load_first(curvature, at, count)
        for index in range(used):
            weight = load_first(pulls[index].weight, at, count) * pulls[index].scale
            slope += weight * (value - load_first(pulls[index].target, at, count))
            bend += weight
        store_first(gradient, at, value - slope / bend, count)


def surrogate(
    pool: ThreadPool, image: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, pulls: Sequence[Pull]
) -> np.ndarray:
    first, last = (pull._replace(scale=float(pull.scale)) for pull in (pulls[0], pulls[-1]))
    pool.run(_surrogate, len(image), image, gradient, curvature, (first, last), len(pulls))
    return gradient
