"""What a sinogram holds that pixels cannot follow. At a high dose that, and not noise, limits the fit.

Arrays are on the host, as (views, detectors, detector rows, channels).
"""

import numpy as np

_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1], np.float32) / np.float32(np.sqrt(70))
_LARGEST_SPIKE = 4.0  # standard deviations; a reading that leaps further is an outlier, and no edge


def _weighted_sum(values: np.ndarray, taps: np.ndarray, lag: int) -> np.ndarray:
    cells = values.shape[1] - (len(taps) - 1) * lag
    total = np.zeros_like(values[:, :cells])
    for index, tap in enumerate(taps):
        total += tap * values[:, index * lag :][:, :cells]
    return total


def _without_spikes(lines: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The first and the last cell stay as they are."""
    margin = _LARGEST_SPIKE * np.sqrt(variance[:, 1:-1])
    low = np.minimum(lines[:, :-2], lines[:, 2:]) - margin
    high = np.maximum(lines[:, :-2], lines[:, 2:]) + margin
    clipped = lines.copy()
    clipped[:, 1:-1] = np.clip(lines[:, 1:-1], low, high)
    return clipped


def fine_detail(
    lines: np.ndarray, variance: np.ndarray, usable: np.ndarray, lag: int, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each channel, the variance of the object's detail at `lag` cells, and that of the noise beside it.

    Both are means over the rays through the object, each by its weight in the fit. `variance` is each ray's
    noise, and `floor` the least that the fit takes it to be.
    """
    if lines.shape[1] <= 4 * lag:
        return np.zeros_like(floor), floor
    detail = _weighted_sum(_without_spikes(lines, variance), _FOURTH_DIFFERENCE, lag)
    noise = _weighted_sum(variance, _FOURTH_DIFFERENCE**2, lag)
    whole = _weighted_sum(np.float32(~usable), _FOURTH_DIFFERENCE**2, lag) == 0
    material = np.maximum(lines[:, 2 * lag : -2 * lag], 0)
    weights = (whole * material / (noise + floor)).reshape(-1, len(floor))
    weights /= weights.sum(axis=0) + 1e-30
    mean_noise = np.einsum("rc,rc->c", weights, noise.reshape(weights.shape))
    mean_square = np.einsum("rc,rc->c", weights, np.square(detail, dtype=float).reshape(weights.shape))
    return np.maximum(mean_square - mean_noise, 0), mean_noise
