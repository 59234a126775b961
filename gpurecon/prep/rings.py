"""Suppressing the rings that uneven detector cells leave."""

import numpy as np

from gpurecon.arrays import Array, device_of

_MOST_DRIFT = 4.5  # times the median excess


def without_stripes(sinogram: Array, width: int) -> Array:
    """A copy of (…, views, detectors) without stripes narrower than about half of `width`, an odd number.

    Once each column is sorted, neighbours saw nearly the same values, and what sets one apart is its own
    response.
    """
    if device_of(sinogram) is not None:
        from gpurecon.backends.cuda import rings

        return rings.without_stripes(sinogram, width, _MOST_DRIFT)
    from scipy.ndimage import median_filter, uniform_filter1d

    sinogram = sinogram.copy()
    for plane in sinogram.reshape(-1, *sinogram.shape[-2:]):
        order = np.argsort(plane, axis=0, kind="stable")
        ranked = np.take_along_axis(plane, order, axis=0)
        excess = ranked - median_filter(ranked, (1, width), mode="mirror")
        if excess.any():
            # A response changes little and slowly with the signal; what changes more is the object.
            steady = np.median(excess, axis=0)
            most = _MOST_DRIFT * np.median(np.abs(excess[excess != 0]))
            drift = uniform_filter1d(np.clip(excess - steady, -most, most), len(plane) // 2 + 1, axis=0)
            np.put_along_axis(plane, order, ranked - steady - drift, axis=0)
    return sinogram
