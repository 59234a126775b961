"""Total-variation denoising by projected gradient steps on the dual field."""

import numpy as np


def _primal(image: np.ndarray, reach: np.ndarray, dual: np.ndarray) -> np.ndarray:
    divergence = dual[0] + dual[1]
    divergence[1:] -= dual[0, :-1]
    divergence[:, 1:] -= dual[1, :, :-1]
    return image + reach * divergence


def _next(values: np.ndarray) -> np.ndarray:
    """Each pixel's neighbours below and to the right; at the border, itself."""
    return np.stack(
        [np.concatenate([values[1:], values[-1:]]), np.concatenate([values[:, 1:], values[:, -1:]], axis=1)]
    )


def tv_denoise(image: np.ndarray, reach: np.ndarray, dual: np.ndarray, steps: int) -> np.ndarray:
    # Each dual value sees two pixels, each pixel four dual values: this bounds the curvature.
    rate = 0.45 / (reach + _next(reach).max(axis=0))
    for _ in range(steps):
        smooth = _primal(image, reach, dual)
        dual += rate * (_next(smooth) - smooth)
        dual /= np.sqrt(np.maximum((dual**2).sum(axis=0), 1))
    return _primal(image, reach, dual)
