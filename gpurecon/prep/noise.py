"""The noise of a sinogram, and each ray's statistical weight.

Arrays here are (views, detectors, detector rows, channels), as backends hold them.
"""

import math
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import Array, hand_back, to_host
from gpurecon.backends.lazy import computed, joined, lazy, medians, shifted, update
from gpurecon.geometry import Geometry
from gpurecon.prep.correlation import low_frequency_noise
from gpurecon.prep.pixel_error import fine_detail

_MOST_VIEWS = 128  # with so many rows, enough for a median
_MOST_ROWS = 16
_DETAIL_VIEWS = 48
_DETAIL_ROWS = 8
_LEAST_BLUR = 1.15
MAD_OF_FOURTH_DIFFERENCE = 0.6745 * np.sqrt(70)


def smoothed(values: Array) -> Array:
    """The mean over five neighbouring cells. On a device it is a formula."""
    return sum(shifted(values, 1, range(-2, 3))) / 5


def variance_of_one_count(sinogram: Array, counts: Array, lag: int) -> np.ndarray:
    """For each channel, the variance of a ray with one count: 1 for photons, another value for intensities.

    A fourth difference along the detector leaves the noise and little of the object. Runs of `lag` cells
    are summed first, since a scintillator's blur hides noise between neighbours.
    """
    views = (
        slice(None, None, -(-len(sinogram) // _MOST_VIEWS)),
        slice(None),
        slice(None, None, -(-sinogram.shape[2] // _MOST_ROWS)),
    )
    if sinogram.shape[1] < 5 * lag:
        return np.zeros(sinogram.shape[3])
    difference = lazy(sinogram[views])
    usable = lazy(counts[views]) > 0
    if lag == 2:
        difference = (difference[:, 1:] + difference[:, :-1]) / math.sqrt(2)
        usable = usable[:, 1:] & usable[:, :-1]
    for _ in range(4):
        difference = difference[:, lag:] - difference[:, :-lag]
        usable = usable[:, lag:] & usable[:, :-lag]
    scatter = np.abs(difference) * np.sqrt(smoothed(counts[views])[:, 3 * lag - 1 : -2 * lag])
    usable = usable & (scatter > 0)  # air that was clipped to zero says nothing
    return (medians(scatter, usable) / MAD_OF_FOURTH_DIFFERENCE) ** 2


def _transmission(sinogram: Array, brightest: float) -> Array:
    return computed(np.exp(-np.clip(lazy(sinogram) - brightest, -12, 12)))


def _hidden_by_blur(sinogram: Array, counts: Array, geometry: Geometry, seen: np.ndarray, lag: int) -> float:
    """The noise at low frequencies over that which was `seen` at this `lag`. At least 1."""
    near, far = (seen if own == lag else variance_of_one_count(sinogram, counts, own) for own in (1, 2))
    if not (usable := near > 0).any():
        return 1.0
    # Blur shows between cells too. Without it, what changes between views is motion, and not noise.
    most = np.median(
        (far[usable] / near[usable]) ** 1.1 * np.sqrt(near[usable] / np.maximum(seen[usable], 1e-30))
    )
    if most < _LEAST_BLUR:
        return 1.0
    rows = slice(max(0, sinogram.shape[2] // 2 - _MOST_ROWS // 2), sinogram.shape[2] // 2 + _MOST_ROWS // 2)
    counts = lazy(counts[:, :, rows])
    # A gap was filled from the cells beside it, so their noise counts many times.
    level = np.where(counts > 0, smoothed(counts), counts.mean(axis=1, keepdims=True) / 16) + 1e-20
    variance = lazy(hand_back(seen.astype(np.float32), sinogram, torch=False)) / level
    return min(float(most), low_frequency_noise(sinogram[:, :, rows], computed(variance), geometry))


def _not_above_neighbours(counts: Array, unit_variance: np.ndarray) -> Array:
    """A stray hit must not be trusted for its own photons, or the image would follow it unnoticed."""
    padded = lazy(joined([counts[2:3], counts[1:2], counts, counts[-2:-1], counts[-3:-2]]))
    usual = np.maximum(np.minimum(padded[:-4], padded[1:-3]), np.minimum(padded[3:-1], padded[4:]))
    margin = hand_back((20 * unit_variance).astype(np.float32), counts, torch=False)
    return computed(np.where(usual > 0, np.minimum(2.5 * usual + margin, counts), counts))


def _pixel_error(
    sinogram: Array, counts: Array, unit_variance: np.ndarray, floor: np.ndarray, cells_per_pixel: float
) -> tuple[np.ndarray, float]:
    """Each channel's variance that pixels cannot explain, and the mean share of that in a ray's error."""
    views, cells, rows, _ = sinogram.shape
    some = np.s_[:: math.ceil(views / _DETAIL_VIEWS), :, :: math.ceil(rows / _DETAIL_ROWS)]
    of_one_count = hand_back(unit_variance.astype(np.float32), sinogram, torch=False)
    variance = computed(lazy(of_one_count) / np.maximum(smoothed(counts[some]), 1e-9))
    masked = computed((lazy(counts[some]) <= 0).astype(np.float32))
    detail, noise = fine_detail(sinogram[some], variance, masked, max(1, round(cells_per_pixel)), floor)
    # Views that lie closer than a pixel share this error, so it does not average out as noise does.
    error = detail * max(1.0, views * cells_per_pixel / cells)
    return error, float(np.mean(error / (error + noise + 1e-30)))


def _precision(counts: Array, unit_variance: np.ndarray, floor: np.ndarray) -> Array:
    """In units of 1 / floor."""
    # Weighting by a ray's own counts biases its logarithm down, and by its neighbours' up, equally.
    precision = computed(np.sqrt(lazy(counts)) * np.sqrt(smoothed(counts)))
    excess = hand_back(np.maximum(unit_variance / floor, 1e-20).astype(np.float32), counts, torch=False)
    update(precision, np.divide, lazy(precision) + excess)
    return precision


class RayWeights(NamedTuple):
    """Weighs further views of the scan whose noise was measured."""

    unit_variance: np.ndarray
    floor: np.ndarray
    typical: np.ndarray
    brightest: float  # line integral, for a scan without counts
    caps: bool

    def __call__(self, sinogram: Array, counts: Array | None) -> Array:
        counts = _transmission(sinogram, self.brightest) if counts is None else counts
        if self.caps and len(counts) > 2:
            counts = _not_above_neighbours(counts, self.unit_variance)
        precision = _precision(counts, self.unit_variance, self.floor)
        update(precision, np.divide, hand_back(self.typical.astype(np.float32), counts, torch=False))
        return precision


class NoiseModel(NamedTuple):
    noise: np.ndarray  # each channel's, in a typical ray through the object
    weights: Array  # 1 for such a ray
    pixel_error_share: float  # of that ray's variance, if it was measured
    weigh: RayWeights


def noise_model(
    sinogram: Array,
    counts: Array | None,
    geometry: Geometry,
    *,
    cells_per_pixel: float,
    model_error: float,
    cap_weights: bool,
    measure_pixel_error: bool,
) -> NoiseModel:
    """Without `counts`, the photons behind each ray are taken to follow its transmission.

    The error of the pixel model counts as noise. It is `model_error` times the signal, or what is measured
    if that is more. With `cap_weights`, no ray weighs far more than those in the views beside it.
    """
    rays = (0, 1, 2)
    brightest = 0.0
    if counts is None:
        brightest = float(smoothed(sinogram).min())
        counts = _transmission(sinogram, brightest)
    lag = 2 if cells_per_pixel > 1.75 else 1
    signal = np.sqrt(to_host((lazy(sinogram).astype(np.float64) ** 2).mean(axis=rays)))
    signal = np.where(signal > 0, signal, signal.max() or 1.0)
    floor = (model_error * signal) ** 2
    unit_variance = variance_of_one_count(sinogram, counts, lag)
    pixel_error_share = 0.0
    if measure_pixel_error:
        pixel_error, pixel_error_share = _pixel_error(sinogram, counts, unit_variance, floor, cells_per_pixel)
        floor = np.maximum(floor, pixel_error)

    caps = cap_weights and len(counts) > 4
    if caps:
        counts = _not_above_neighbours(counts, unit_variance)
    precision = _precision(counts, unit_variance, floor)
    material = np.maximum(lazy(sinogram), 0).astype(np.float64) + 1e-30
    total = material.sum(axis=rays)
    material *= precision
    typical = to_host(material.sum(axis=rays) / total)
    typical = np.where(typical > 0, typical, 1.0)
    update(precision, np.divide, hand_back(typical.astype(np.float32), sinogram, torch=False))
    variance = floor / typical
    hidden = _hidden_by_blur(sinogram, counts, geometry, unit_variance, lag)
    noise = np.sqrt(variance + (hidden**2 - 1) * (variance - floor))
    weigh = RayWeights(
        unit_variance=unit_variance, floor=floor, typical=typical, brightest=brightest, caps=caps
    )
    return NoiseModel(noise=noise, weights=precision, pixel_error_share=pixel_error_share, weigh=weigh)
