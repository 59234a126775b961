"""RMSE, SSIM and FSIM."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpurecon.arrays import as_host_float32
from gpurecon.errors import InputError


def _per_channel(
    measure: Callable[[np.ndarray, np.ndarray], float], image: Any, reference: Any, least_size: int = 1
) -> np.ndarray:
    a, b = (as_host_float32(*named).astype(float) for named in (("image", image), ("reference", reference)))
    a, b = (values[None] if values.ndim == 2 else values for values in (a, b))
    if a.shape != b.shape or a.ndim < 3:
        raise InputError(
            f"image and reference must both be (channels, rows, columns), got {a.shape} and {b.shape}"
        )
    if min(a.shape[-2:]) < least_size:
        raise InputError(f"this metric needs {least_size} rows and columns, got {a.shape[-2:]}")
    return np.array([measure(a[at], b[at]) for at in np.ndindex(a.shape[:-2])]).reshape(a.shape[:-2])


def _peak(reference: np.ndarray) -> float:
    if reference.max() <= 0:
        raise InputError("a channel of reference has no positive value, so it gives no range to measure in")
    return reference.max()


def rmse(image: Any, reference: Any) -> np.ndarray:
    """Root mean square error, in the images' own unit.

    image, reference: ([[slices,] channels,] rows, columns). Returns ([slices,] channels) values.
    """
    return _per_channel(lambda a, b: np.sqrt(np.mean((a - b) ** 2)), image, reference)


def ssim(image: Any, reference: Any) -> np.ndarray:
    """scikit-image's structural similarity, with each reference channel's maximum as the range.

    image, reference: ([[slices,] channels,] rows, columns). Returns ([slices,] channels) values.
    """
    from skimage.metrics import structural_similarity

    return _per_channel(lambda a, b: structural_similarity(a, b, data_range=_peak(b)), image, reference, 7)


def fsim(image: Any, reference: Any) -> np.ndarray:
    """Feature similarity (Zhang et al. 2011), with each reference channel's maximum as white.

    image, reference: ([[slices,] channels,] rows, columns). Returns ([slices,] channels) values.
    """
    from gpurecon.metrics.features import feature_similarity

    return _per_channel(lambda a, b: feature_similarity(a / _peak(b), b / _peak(b)), image, reference, 7)
