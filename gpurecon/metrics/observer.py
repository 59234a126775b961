"""How well a known signal at a known place can be found: a channelised Hotelling observer."""

from typing import Any

import numpy as np

from gpurecon.arrays import as_host_float32
from gpurecon.errors import InputError, check_number

_PROFILES = 6
_WIDTH = 1.6  # of the profiles, over the signal's diameter
_FOLDS = 5
_FEWEST_REGIONS = 20


def _laguerre_gauss(shape: tuple[int, ...], width: float) -> np.ndarray:
    """(pixels, profiles), round about the region's middle."""
    from scipy.special import eval_laguerre

    rows, columns = (np.arange(side) - (side - 1) / 2 for side in shape)
    phase = 2 * np.pi * (np.hypot(rows[:, None], columns).ravel() / width) ** 2
    return np.stack([np.exp(-phase / 2) * eval_laguerre(order, phase) for order in range(_PROFILES)], axis=1)


def _regions(name: str, values: Any) -> np.ndarray:
    regions = as_host_float32(name, values)
    if regions.ndim != 3 or len(regions) < _FEWEST_REGIONS:
        raise InputError(
            f"{name} must be (regions, rows, columns), with {_FEWEST_REGIONS} regions or more; "
            f"got {regions.shape}"
        )
    return regions


def _held_out_area(present: np.ndarray, absent: np.ndarray, fold: int) -> float:
    """The area under the ROC curve of one fold, for the template that the other folds give."""
    from scipy.stats import mannwhitneyu

    taught_present, taught_absent = (
        np.delete(each, np.s_[fold::_FOLDS], axis=0) for each in (present, absent)
    )
    scatter = np.cov(taught_present.T) + np.cov(taught_absent.T)
    difference = taught_present.mean(axis=0) - taught_absent.mean(axis=0)
    # The ridge lets images that have no noise at all be told apart.
    ridge = 1e-12 * (np.trace(scatter) + difference @ difference) + 1e-100
    template = np.linalg.solve(scatter + ridge * np.eye(_PROFILES), difference)
    hits, misses = (each[fold::_FOLDS] @ template for each in (present, absent))
    return float(mannwhitneyu(hits, misses, method="asymptotic").statistic) / (len(hits) * len(misses))


def detectability(present: Any, absent: Any, diameter: float) -> float:
    """The index d′ of a channelised Hotelling observer with six Laguerre-Gauss channels. 0 is chance.

    present, absent: (regions, rows, columns), cut from noisy images with and without the signal, which is in
        the middle of each. With 300 of each, d′ scatters by about 0.1.
    diameter: the signal's, in pixels. The regions should be about twice as wide.

    d′ is √2 times the normal quantile of the area under the ROC curve, so it also holds for the skewed noise
    of a prior. No region is judged by a template that it helped to make.
    """
    from scipy.stats import norm

    with_signal = _regions("present", present)
    without = _regions("absent", absent)
    if with_signal.shape[1:] != without.shape[1:]:
        raise InputError(f"present has regions of {with_signal.shape[1:]}, but absent of {without.shape[1:]}")
    profiles = _laguerre_gauss(without.shape[1:], _WIDTH * check_number("diameter", diameter, least=1))
    with_signal, without = (each.reshape(len(each), -1) @ profiles for each in (with_signal, without))
    area = np.mean([_held_out_area(with_signal, without, fold) for fold in range(_FOLDS)])
    half_a_pair = _FOLDS / (2 * len(with_signal) * len(without))  # so that a perfect score stays finite
    return float(np.sqrt(2) * norm.ppf(np.clip(area, half_a_pair, 1 - half_a_pair)))
