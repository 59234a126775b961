"""Joining detector cells, and splitting threshold counters into energy bins."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpurecon.arrays import as_float32, hand_back, to_host
from gpurecon.errors import InputError, check_count, check_type
from gpurecon.geometry import Geometry
from gpurecon.scan import Scan


def binned_geometry(geometry: Geometry, factor: int) -> Geometry:
    """Cells that do not fill a group are dropped from the end, which moves the detector's middle."""
    cells, dropped = divmod(geometry.detectors, check_count("binning", factor, most=geometry.detectors))
    if factor == 1:
        return geometry
    offset = geometry.offset - dropped * geometry.pitch / 2
    return replace(geometry, detectors=cells, pitch=factor * geometry.pitch, offset=offset)


def bin_detectors(scan: Scan, factor: int) -> Scan:
    """The scan with each `factor` neighbouring cells read as one. Their photons are added."""
    check_type("scan", scan, Scan, "a gr.Scan")
    geometry = binned_geometry(scan.geometry, factor)

    def grouped(values: Any) -> np.ndarray:
        return to_host(values)[..., : geometry.detectors * factor].reshape(*values.shape[:-1], -1, factor)

    lines = grouped(scan.sinogram)
    least = lines.min(axis=-1)
    passed = np.exp(np.maximum(least[..., None] - lines, -60))
    weights, beam = None, np.ones_like(lines)
    if scan.weights is not None:
        weights = grouped(scan.weights).sum(axis=-1)
        beam = np.where(weights[..., None] > 0, grouped(scan.weights) > 0, beam)
    sinogram = least - np.log((beam * passed).sum(axis=-1) / beam.sum(axis=-1))
    return scan.replace(
        sinogram=hand_back(sinogram, scan.sinogram, torch=False), weights=weights, geometry=geometry
    )


def counters_to_bins(counts: Any, axis: int = -3) -> np.ndarray:
    """From counters of all photons above each rising threshold, the photons between thresholds."""
    counters = np.moveaxis(to_host(as_float32("counts", counts, finite=False)), axis, 0)
    bins = counters - np.concatenate([counters[1:], np.zeros_like(counters[:1])])
    if falling := [index for index, values in enumerate(bins[:-1]) if np.mean(values < 0) > 0.5]:
        raise InputError(
            f"channel {falling[0] + 1} counts more than channel {falling[0]}, so these are not counters in "
            "order of rising threshold"
        )
    return np.moveaxis(bins, 0, axis)
