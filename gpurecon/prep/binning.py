"""Joining detector cells, and splitting threshold counters into energy bins."""

from typing import Any

import numpy as np

from gpurecon.arrays import as_float32, to_host
from gpurecon.errors import InputError


def binned(
    sinogram: np.ndarray, weights: np.ndarray | None, factor: int, axis: int = -1
) -> tuple[np.ndarray, np.ndarray | None]:
    """Line integrals and weights with each `factor` cells along `axis` joined, by adding photons."""

    def grouped(values: np.ndarray) -> np.ndarray:
        values = np.moveaxis(values, axis, -1)
        return values[..., : values.shape[-1] // factor * factor].reshape(*values.shape[:-1], -1, factor)

    lines = grouped(sinogram)
    least = lines.min(axis=-1)
    passed = np.exp(np.maximum(least[..., None] - lines, -60))
    joined, beam = None, np.ones_like(lines)
    if weights is not None:
        joined = grouped(weights).sum(axis=-1)
        beam = np.where(joined[..., None] > 0, grouped(weights) > 0, beam)
    lines = least - np.log((beam * passed).sum(axis=-1) / beam.sum(axis=-1))
    return np.moveaxis(lines, -1, axis), None if joined is None else np.moveaxis(joined, -1, axis)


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
