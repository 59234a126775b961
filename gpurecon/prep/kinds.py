"""Telling counts, transmission and line integrals apart by their values."""

import numpy as np

DARKEST = 30  # no measured line integral is larger


def likely_kind(sinogram: np.ndarray) -> str:
    """Of (…, views, detectors): "counts", "transmission" or "line-integrals"."""
    edges, middle = sinogram[..., [0, -1]], sinogram[..., sinogram.shape[-1] // 2]
    if not (np.isfinite(edges).any() and np.isfinite(middle).any()):
        return "line-integrals"
    values, edge, centre = (part[np.isfinite(part)] for part in (sinogram, edges, middle))
    if np.quantile(np.abs(values), 0.9) > DARKEST:
        return "counts"
    if values.min() >= 0 and np.median(centre) < 0.9 * np.median(edge):  # the object is darker than air
        if abs(np.median(edge) - 1) < 0.1:
            return "transmission"
        if not (values % 1).any():
            return "counts"
    return "line-integrals"
