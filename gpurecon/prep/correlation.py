"""The noise at low frequencies, which is what reaches the image, and which a detector's blur does not lessen.

Blur hides noise from differences between neighbouring cells. But the broad waves in a view change slowly as
the object turns, while their noise is new in each view. So a high difference along the views shows it.
"""

import numpy as np

from gpurecon.arrays import Array, hand_back, to_host
from gpurecon.backends.lazy import computed, lazy
from gpurecon.geometry import Geometry

_ORDER = 6  # of the difference
_DEGREES_FOR_WAVE = 36  # over the angular step, the waves across the detector that change slowly enough
_MOST_VIEWS = 256
_MOST_WAVES = 24
_MOST_CHANNELS = 8
_ROWS = 4  # are summed in a run, since blur acts along z too
_MOST_RUNS = 4


def _waves(cells: int, count: int) -> np.ndarray:
    """(cells, count). They fade towards the edges and have no mean, so a change of flux does not count."""
    place = (np.arange(cells)[:, None] + 0.5) / cells
    window = np.sin(np.pi * place) ** 2
    waves = np.cos(np.pi * (np.arange(count) + 2) * place) * window
    return (waves - window * waves.sum(axis=0) / window.sum()).astype(np.float32)


def _differences(angles: np.ndarray) -> np.ndarray:
    """(runs, _ORDER + 1): for each run of views, the weights that leave nothing of a polynomial."""
    runs = np.lib.stride_tricks.sliding_window_view(angles + 1e-5 * np.arange(len(angles)), _ORDER + 1)
    weights = 1 / (runs[:, :, None] - runs[:, None, :] + np.eye(_ORDER + 1)).prod(axis=2)
    return weights / np.abs(weights).max(axis=1, keepdims=True)


def low_frequency_noise(sinogram: Array, variance: Array, geometry: Geometry) -> float:
    """The noise of broad waves, over what each ray's `variance` would give; 1 unless it is clearly more.

    Both are (views, detectors, rows, channels).
    """
    views, cells, rows, _ = sinogram.shape
    order = geometry.path_order[:_MOST_VIEWS]
    if views < 2 * _ORDER or cells < 16:
        return 1.0
    waves = _waves(
        cells, int(np.clip(_DEGREES_FOR_WAVE / geometry.angle_step_deg, 1, min(cells // 8, _MOST_WAVES)))
    )
    height = min(rows, _ROWS) if geometry.crosses_slices else 1
    runs = min(rows // height, _MOST_RUNS)
    middle = np.s_[:, :, (rows - runs * height) // 2 : (rows + runs * height) // 2, :_MOST_CHANNELS]

    def amplitudes(values: Array, shapes: np.ndarray) -> np.ndarray:
        lines = computed(lazy(values[middle].transpose(0, 2, 3, 1)).reshape(-1, cells))
        found = to_host(lines @ hand_back(shapes, values, torch=False)).reshape(views, runs, height, -1)
        return np.lib.stride_tricks.sliding_window_view(found.sum(axis=2)[order], _ORDER + 1, axis=0)

    weights = _differences(np.unwrap(geometry.angles_deg[order] % 360, period=360))[:, None, None]
    expected = (weights**2 * amplitudes(variance, waves**2)).sum(axis=3)
    scores = np.abs((weights * amplitudes(sinogram, waves)).sum(axis=3))[expected > 0] / np.sqrt(
        expected[expected > 0]
    )
    ratio = float(np.median(scores)) / 0.6745 if scores.size else 1.0
    return ratio if ratio > 1.1 + 6 / np.sqrt(scores.size + 1) else 1.0
