"""Telling counts, transmission and line integrals apart by their values."""

import numpy as np

from gpurecon.arrays import Array, module_of

DARKEST = 30  # no measured line integral is larger


def likely_kind(sinogram: np.ndarray) -> str:
    """Of (…, views, detectors): "counts", "transmission" or "line-integrals"."""
    edges = sinogram[..., [0, -1]]
    middle = sinogram[..., sinogram.shape[-1] // 2]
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


def unwrapped(counts: Array) -> tuple[Array, int]:
    """16-bit counts that were read as signed, put right; and how many had been negative."""
    xp = module_of(counts)
    far_below = counts < -1000
    if not bool(far_below.any()) or float(far_below.astype(np.float32).mean()) < 0.01:
        return counts, 0
    finite = xp.where(xp.isfinite(counts), counts, 0)
    if float(xp.abs(finite).max()) > 2**15 or not is_whole(finite):
        return counts, 0
    return xp.where(counts < 0, counts + 2**16, counts), int((counts < 0).sum())


def is_whole(values: Array) -> bool:
    return bool((values == module_of(values).floor(values)).all())
