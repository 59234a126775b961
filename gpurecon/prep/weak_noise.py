"""The noise in what tells materials apart: the readings, less the spectrum that the whole object has.

Edges that pixels cannot follow lie mostly along that spectrum, so they do not pass for noise here.
Arrays are (views, detectors, detector rows, channels) on the host.
"""

import math

import numpy as np

from gpurecon.prep.noise import MAD_OF_FOURTH_DIFFERENCE

_VIEWS = 48
_ROWS = 8
_LEAST_DEPTH = 0.2  # of the mean line integral; thinner rays count as air


def sampled_rays(shape: tuple[int, ...]) -> tuple[slice, ...]:
    return np.s_[:: math.ceil(shape[0] / _VIEWS), :, :: math.ceil(shape[2] / _ROWS)]


def weak_noise(
    lines: np.ndarray, noise: np.ndarray, weights: np.ndarray, like: np.ndarray | None = None
) -> float:
    """Over what `noise` and `weights` lead one to expect, in the object; 1 if that cannot be told.

    The object and its spectrum are those of `like`, or else of `lines`.
    """
    channels = lines.shape[3]
    if channels == 1 or lines.shape[1] < 5:
        return 1.0
    signal = (lines if like is None else like) / noise
    spectrum = np.linalg.eigh(np.einsum("vdrc,vdre->ce", signal, signal)).eigenvectors[:, -1]
    depth = np.abs(signal @ spectrum)[:, 2:-2]
    differences = np.diff(lines / noise, 4, axis=1)
    differences -= (differences @ spectrum)[..., None] * spectrum
    least_weights = np.lib.stride_tricks.sliding_window_view(weights, 5, axis=1).min(axis=-1)
    usable = (depth > _LEAST_DEPTH * depth.mean()) & (least_weights > 0).all(axis=3)
    if not usable.any():
        return 1.0
    scores = np.abs(differences * np.sqrt(weights[:, 2:-2]))[usable]
    spreads = np.median(scores, axis=0) / MAD_OF_FOURTH_DIFFERENCE
    return math.sqrt((spreads**2).sum() / (channels - 1))
