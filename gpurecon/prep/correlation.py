"""How much noise a detector's blur hides from differences between neighbouring cells.

Summing runs of cells gives the noise at lower frequencies, which is what reaches the image. For white noise
the estimate does not depend on the run's length. For blurred noise it rises and then levels off. The object
makes it rise too, but without end, and only where the object is.
"""

import numpy as np

from gpurecon.arrays import Array, to_host

_RUNS = (1, 2, 4, 8)
_MOST_VALUES = 2**19
_BANDS, _QUIET_BANDS = 12, 3  # of detector columns
_LEVEL, _STILL_RISING = 1.12, 1.5  # the estimate's growth when the runs are doubled


def _sample(values: Array) -> np.ndarray:
    """On the host: a few views, channels and, unbroken, the middle rows."""
    views, cells, rows, channels = values.shape
    first, kinds = max(0, rows // 2 - 32), -(-channels // 4)
    every = -(-views * cells * min(rows, 64) * -(-channels // kinds) // _MOST_VALUES)
    return to_host(values[::every, :, first : first + 64, ::kinds].copy())


def _scatter(lines: np.ndarray, counts: np.ndarray, run: int, height: int) -> np.ndarray:
    """(bands, channels): the median fourth difference of sums over run × height cells, for one count."""
    from scipy.ndimage import uniform_filter1d

    def means(values: np.ndarray) -> np.ndarray:
        views, cells, rows, channels = values.shape
        values = (
            values[:, :, : rows // height * height].reshape(views, cells, -1, height, channels).mean(axis=3)
        )
        return uniform_filter1d(values, run, axis=1, mode="nearest")

    difference = means(lines)
    for _ in range(4):
        difference = difference[:, run:] - difference[:, :-run]
    level = uniform_filter1d(means(counts), 5, axis=1, mode="nearest")[:, 2 * run : -2 * run]
    if height > 1 and difference.shape[2] > 1:  # a difference along z too removes most of the object
        difference, level = np.diff(difference, axis=2) / np.sqrt(2), (level[:, :, 1:] + level[:, :, :-1]) / 2
    scatter = np.abs(difference) * np.sqrt(np.maximum(level, 0) * run * height)
    return np.array([np.median(band, axis=(0, 1, 2)) for band in np.array_split(scatter, _BANDS, axis=1)])


def hidden_noise(sinogram: Array, counts: Array, run: int) -> float:
    """The noise at low frequencies, over what fourth differences of sums of `run` cells show. At least 1."""
    lines, counts = _sample(sinogram), _sample(counts)
    runs = [each for each in _RUNS if lines.shape[1] >= 4 * each + 2 * _BANDS]
    if len(runs) < 3:
        return 1.0
    seen = _scatter(lines, counts, run, 1)
    if not (usable := (seen > 0).all(axis=0)).any():  # no noise in the air, or an empty channel
        return 1.0
    scatter = np.array([_scatter(lines, counts, each, min(each, lines.shape[2])) for each in runs])
    ratios = np.median(scatter[..., usable] / seen[:, usable], axis=2)
    quiet = np.argsort(ratios[-2:].sum(axis=0))[:_QUIET_BANDS]
    levels = np.maximum(ratios[:, quiet].mean(axis=1), 1e-30)
    growth = levels[1:] / levels[:-1]
    flattest = int(np.argmax(growth < _LEVEL) if (growth < _LEVEL).any() else np.argmin(growth))
    if flattest == 0 or growth[flattest] > _STILL_RISING:
        return 1.0
    return max(1.0, float(levels[flattest] * np.clip(growth[flattest], 1, _LEVEL)))
