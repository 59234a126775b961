"""RMSE, SSIM and FSIM."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpurecon.arrays import as_host_float32
from gpurecon.errors import InputError


def _planes(image: Any, reference: Any, least_size: int = 1) -> tuple[np.ndarray, np.ndarray]:
    a, b = (as_host_float32(*named) for named in (("image", image), ("reference", reference)))
    a, b = (values[None] if values.ndim == 2 else values for values in (a, b))
    if a.shape != b.shape or a.ndim < 3:
        raise InputError(
            f"image and reference must both be (channels, rows, columns), got {a.shape} and {b.shape}"
        )
    if min(a.shape[-2:]) < least_size:
        raise InputError(f"this metric needs {least_size} rows and columns, got {a.shape[-2:]}")
    return a, b


def _each(measure: Callable[..., float], a: np.ndarray, b: np.ndarray, *numbers: np.ndarray) -> np.ndarray:
    values = [
        measure(a[at].astype(float), b[at].astype(float), *(float(each[at]) for each in numbers))
        for at in np.ndindex(a.shape[:-2])
    ]
    return np.array(values).reshape(a.shape[:-2])


def _over_slices(values: np.ndarray, whole: bool) -> np.ndarray:
    return values.reshape(-1, values.shape[-1]).mean(axis=0) if whole else values


def _similarity(measure: Callable[..., float], image: Any, reference: Any, whole: bool) -> np.ndarray:
    a, b = _planes(image, reference, 7)
    peaks = b.max(axis=(-2, -1))
    if whole:
        peaks = np.broadcast_to(peaks.reshape(-1, peaks.shape[-1]).max(axis=0), peaks.shape)
    if peaks.min() <= 0:
        raise InputError("a channel of reference has no positive value, so it gives no range to measure in")
    return _over_slices(_each(measure, a, b, peaks), whole)


def rmse(image: Any, reference: Any, *, whole: bool = False) -> np.ndarray:
    """Root mean square error, in the images' own unit.

    image, reference: ([[slices,] channels,] rows, columns).
    Returns ([slices,] channels) values; with `whole`, one for each channel over all slices.
    """
    squares = _each(lambda a, b: np.mean((a - b) ** 2), *_planes(image, reference))
    return np.sqrt(_over_slices(squares, whole))


def ssim(image: Any, reference: Any, *, whole: bool = False) -> np.ndarray:
    """scikit-image's structural similarity, with each reference channel's maximum as the range.

    The arguments and the result are as for `rmse`. With `whole`, the range is that of all slices.
    """
    from skimage.metrics import structural_similarity

    return _similarity(
        lambda a, b, peak: structural_similarity(a, b, data_range=peak), image, reference, whole
    )


def fsim(image: Any, reference: Any, *, whole: bool = False) -> np.ndarray:
    """Feature similarity (Zhang et al. 2011), with each reference channel's maximum as white.

    The arguments and the result are as for `ssim`.
    """
    from gpurecon.metrics.features import feature_similarity

    return _similarity(lambda a, b, peak: feature_similarity(a / peak, b / peak), image, reference, whole)
