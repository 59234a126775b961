"""A scan again and again, each time with more noise of the kind that it has."""

from collections.abc import Callable, Iterator

import numpy as np

from gpurecon.materials.linearisation import Measurements
from gpurecon.prep.weak_noise import sampled_rays, weak_noise


def _noise_over_that_of(lines: np.ndarray, fresh: np.ndarray, variance: np.ndarray) -> float:
    """All are (rows, channels, views, detectors)."""
    lines, fresh, variance = (each.transpose(2, 3, 0, 1) for each in (lines, fresh, variance))
    some = sampled_rays(lines.shape)
    noise = np.sqrt(
        [np.median(own[own > 0]) if own.any() else 1.0 for own in np.moveaxis(variance[some], 3, 0)]
    )
    weights = np.divide(
        noise**2, variance[some], out=np.zeros(variance[some].shape), where=variance[some] > 0
    )
    expected = weak_noise(fresh[some], noise, weights, like=lines[some])
    return weak_noise(lines[some], noise, weights) / expected if expected else 1.0


def with_fresh_noise(
    measured: Measurements, lines: np.ndarray, linearised: Callable[[Measurements], np.ndarray], share: float
) -> Iterator[np.ndarray]:
    """The linear `lines`, with `share` of their own noise added.

    The noise is drawn for the readings, and passes through the same steps as they did. Its size is then
    matched in what tells materials apart, since the object's detail passes for noise in a channel by itself.
    """
    rng = np.random.default_rng(0)
    variance = np.stack([measured.variance(row) for row in range(len(lines))])
    variance[np.isinf(variance)] = 0
    spread = (share * np.sqrt(variance)).astype(np.float32)
    size = None
    while True:
        drawn = spread * rng.standard_normal(lines.shape, np.float32)
        fresh = linearised(measured._replace(lines=measured.lines + drawn)) - lines
        size = size or share * _noise_over_that_of(lines, fresh, variance)
        yield lines + size * fresh
