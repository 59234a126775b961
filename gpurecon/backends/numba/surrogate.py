"""Eq. 15 in one pass over the image."""

from collections.abc import Sequence

import numpy as np

from gpurecon.backends.numba.simd import LANES, kernel, load_first, store_first
from gpurecon.backends.numba.team import Team, aligned
from gpurecon.backends.operands import Pull


@kernel
def _surrogate(
    part: int, parts: int, image: np.ndarray, gradient: np.ndarray, curvature: np.ndarray,
    pulls: tuple[Pull, Pull], used: int, out: np.ndarray,
) -> None:  # fmt: skip
    end = image.size * (part + 1) // parts
    for at in range(image.size * part // parts, end, LANES):
        count = end - at
        value = load_first(image, at, count)
        slope, bend = load_first(gradient, at, count), load_first(curvature, at, count)
        for index in range(used):
            weight = load_first(pulls[index].weight, at, count)
            slope += weight * (value - load_first(pulls[index].target, at, count))
            bend += weight
        store_first(out, at, value - slope / bend, count)


def surrogate(
    team: Team, image: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, pulls: Sequence[Pull]
) -> np.ndarray:
    out = aligned(*image.shape)
    team.run(_surrogate, len(image), image, gradient, curvature, (pulls[0], pulls[-1]), len(pulls), out)
    return out
