"""What a sinogram holds that pixels cannot follow. At a high dose that, and not noise, limits the fit.

Arrays are (views, detectors, detector rows, channels).
"""

from collections.abc import Sequence

import numpy as np

from gpurecon.arrays import Array, hand_back, to_host
from gpurecon.backends.lazy import computed, lazy, shifted

_FOURTH_DIFFERENCE = [tap / 70**0.5 for tap in (1, -4, 6, -4, 1)]
_LARGEST_SPIKE = 4.0  # standard deviations; a reading that leaps further is an outlier, and no edge


def _weighted_sum(values: Array, taps: Sequence[float], lag: int) -> Array:
    cells = values.shape[1] - (len(taps) - 1) * lag
    return computed(sum(lazy(values[:, index * lag :][:, :cells]) * tap for index, tap in enumerate(taps)))


def _without_spikes(lines: Array, variance: Array) -> Array:
    margin = _LARGEST_SPIKE * np.sqrt(lazy(variance))
    before, after = shifted(lines, 1, (-1, 1))
    low = np.minimum(before, after) - margin
    high = np.maximum(before, after) + margin
    return computed(np.minimum(np.maximum(lazy(lines), low), high))


def _channel_sums(values: Array) -> np.ndarray:
    return to_host(values.sum(axis=(0, 1, 2))).astype(float)


def fine_detail(
    lines: Array, variance: Array, masked: Array, lag: int, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each channel, the variance of the object's detail at `lag` cells, and that of the noise beside it.

    Both are means over the rays through the object, each by its weight in the fit. `variance` is each ray's
    noise, and `floor` the least that the fit takes it to be. `masked` is 1 or 0.
    """
    if lines.shape[1] <= 4 * lag:
        return np.zeros_like(floor), floor
    squared_taps = [tap**2 for tap in _FOURTH_DIFFERENCE]
    detail = lazy(_weighted_sum(_without_spikes(lines, variance), _FOURTH_DIFFERENCE, lag))
    noise = lazy(_weighted_sum(variance, squared_taps, lag))
    touches_mask = lazy(_weighted_sum(masked, squared_taps, lag)) > 0
    material = np.maximum(lazy(lines[:, 2 * lag : -2 * lag]), 0)
    least = hand_back(floor.astype(np.float32), lines, torch=False)
    weights = lazy(computed(np.where(touches_mask, 0, material / (noise + least))))
    total = _channel_sums(weights) + 1e-30
    mean_noise = _channel_sums(weights * noise) / total
    mean_square = _channel_sums(weights * detail * detail) / total
    return np.maximum(mean_square - mean_noise, 0), mean_noise
