"""The grey levels between which an image is shown."""

import numpy as np

_BRIGHTEST_SHARE = 0.025  # of a picture, which may be white


def object_window(values: np.ndarray) -> tuple[float, float]:
    """The usual material comes out mid-grey, unless much of the picture would then be white."""
    values = values[np.isfinite(values)]
    if not values.size or not values.any():
        return 0.0, 1.0
    lowest, bright, peak = np.quantile(values, (_BRIGHTEST_SHARE, 1 - _BRIGHTEST_SHARE, 0.995))
    if -lowest > bright:  # as the difference of two scans
        return float(1.1 * lowest), float(max(bright, 0))
    material = values[values > 0.05 * peak]
    usual = np.median(material) if material.size else peak
    return 0.0, float(min(max(2.4 * usual, 1.1 * bright), 1.1 * values.max()))


def map_peak(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return (float(np.quantile(values, 0.998)) or float(values.max()) or 1.0) if values.size else 1.0
