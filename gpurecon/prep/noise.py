"""The noise of a sinogram, and each ray's statistical weight.

Arrays here are (views, detectors, detector rows, channels), as backends hold them.
"""

import math

import numpy as np

from gpurecon.arrays import Array, hand_back, module_of, to_host
from gpurecon.prep.correlation import hidden_noise

_MOST_VIEWS, _MOST_ROWS = 128, 16  # are enough for a median
_MAD_OF_FOURTH_DIFFERENCE = 0.6745 * np.sqrt(70)


def smoothed(values: Array) -> Array:
    """The mean over five neighbouring cells."""
    cells = values.shape[1]
    padded = module_of(values).concatenate([values[:, :1]] * 2 + [values] + [values[:, -1:]] * 2, axis=1)
    return sum(padded[:, shift : shift + cells] for shift in range(5)) / 5


def _unit_variance(sinogram: Array, counts: Array, lag: int) -> np.ndarray:
    """For each channel, the variance of a ray with one count: 1 for photons, another value for intensities.

    A fourth difference along the detector leaves the noise and little of the object. Runs of `lag` cells
    are summed first, since a scintillator's blur hides noise between neighbours.
    """
    xp = module_of(sinogram)
    views = (
        slice(None, None, -(-len(sinogram) // _MOST_VIEWS)),
        slice(None),
        slice(None, None, -(-sinogram.shape[2] // _MOST_ROWS)),
    )
    if sinogram.shape[1] < 5 * lag:
        return np.zeros(sinogram.shape[3])
    difference, usable = sinogram[views], counts[views] > 0
    if lag == 2:
        difference = (difference[:, 1:] + difference[:, :-1]) / math.sqrt(2)
        usable = usable[:, 1:] & usable[:, :-1]
    for _ in range(4):
        difference, usable = difference[:, lag:] - difference[:, :-lag], usable[:, lag:] & usable[:, :-lag]
    scatter = xp.abs(difference) * xp.sqrt(smoothed(counts[views])[:, 3 * lag - 1 : -2 * lag])
    usable = usable & (scatter > 0)  # air that was clipped to zero says nothing
    medians = [
        float(xp.median(scatter[..., c][usable[..., c]])) if bool(usable[..., c].any()) else 0.0
        for c in range(sinogram.shape[3])
    ]
    return (np.array(medians) / _MAD_OF_FOURTH_DIFFERENCE) ** 2


def _counts_or_transmission(sinogram: Array, counts: Array | None) -> Array:
    if counts is not None:
        return counts
    xp = module_of(sinogram)
    return xp.exp(-xp.clip(sinogram - smoothed(sinogram).min(), -12, 12))


def noise_model(
    sinogram: Array, counts: Array | None, cells_per_pixel: float, model_error: float
) -> tuple[np.ndarray, Array]:
    """Each channel's noise in a typical ray through the object, and weights that are 1 for such a ray.

    Without `counts`, the photons behind each ray are taken to follow its transmission. The noise estimate
    is at least `model_error` times the signal, which is the error of the pixel model.
    """
    xp, rays = module_of(sinogram), (0, 1, 2)
    counts, lag = _counts_or_transmission(sinogram, counts), 2 if cells_per_pixel > 1.75 else 1
    signal = to_host(xp.sqrt((sinogram.astype(np.float64) ** 2).mean(axis=rays)))
    signal = np.where(signal > 0, signal, signal.max() or 1.0)
    floor, unit_variance = (model_error * signal) ** 2, _unit_variance(sinogram, counts, lag)

    # Weighting by a ray's own counts biases its logarithm down, and by its neighbours' up, equally.
    precision = xp.sqrt(counts) * xp.sqrt(smoothed(counts))
    excess = hand_back(np.maximum(unit_variance / floor, 1e-20).astype(np.float32), sinogram, torch=False)
    precision /= excess + precision  # in units of 1 / floor
    material = xp.maximum(sinogram, 0).astype(np.float64) + 1e-30
    total = material.sum(axis=rays)
    material *= precision
    typical = to_host(material.sum(axis=rays) / total)
    typical = np.where(typical > 0, typical, 1.0)
    precision /= hand_back(typical.astype(np.float32), sinogram, torch=False)
    variance = floor / typical
    return np.sqrt(variance + (hidden_noise(sinogram, counts, lag) ** 2 - 1) * (variance - floor)), precision
