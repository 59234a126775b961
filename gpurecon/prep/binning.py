"""Joining detector cells, and splitting threshold counters into energy bins."""

import math
from typing import Any

import numpy as np

from gpurecon.arrays import Array, as_float32, to_host
from gpurecon.backends.lazy import computed, lazy
from gpurecon.errors import InputError


def binned(sinogram: Array, weights: Array | None, factor: int, axis: int = -1) -> tuple[Array, Array | None]:
    """Line integrals and weights with each `factor` cells along `axis` joined, by adding photons."""
    before = sinogram.shape[:axis]
    side, *after = sinogram.shape[axis:]
    shape = (*before, side // factor, *after)

    def grouped(values: Array) -> Any:
        lines = lazy(values).reshape(math.prod(before), side, -1)[:, : side // factor * factor]
        return lines.reshape(len(lines), side // factor, factor, -1)

    lines = grouped(sinogram)
    least = lines.min(axis=2, keepdims=True)
    passed = np.exp(np.maximum(least - lines, -60))
    if weights is None:
        return computed((least - np.log(passed.mean(axis=2, keepdims=True))).reshape(shape)), None
    counts = grouped(weights)
    joined = counts.sum(axis=2, keepdims=True)
    beam = ((counts > 0) | (joined <= 0)).astype(np.float32)
    mean = (beam * passed).sum(axis=2, keepdims=True) / beam.sum(axis=2, keepdims=True)
    return computed((least - np.log(mean)).reshape(shape)), computed(joined.reshape(shape))


def counters_to_bins(counts: Any, axis: int = -3) -> np.ndarray:
    """From counters of all photons above each rising threshold, the photons between thresholds.

    counts: any shape, with the thresholds along `axis`; by default that is a sinogram's channel axis.
    Returns float32 of the same shape, on the host. The last bin keeps all above the last threshold.
    """
    counters = np.moveaxis(to_host(as_float32("counts", counts, finite=False)), axis, 0)
    bins = counters - np.concatenate([counters[1:], np.zeros_like(counters[:1])])
    if falling := [index for index, values in enumerate(bins[:-1]) if np.mean(values < 0) > 0.5]:
        raise InputError(
            f"channel {falling[0] + 1} counts more than channel {falling[0]}, so these are not counters in "
            "order of rising threshold"
        )
    return np.moveaxis(bins, 0, axis)
