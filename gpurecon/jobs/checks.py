"""The middle slice of a scan, reconstructed so as to show its faults."""

import warnings
from typing import Any

import numpy as np

from gpurecon.errors import InputWarning
from gpurecon.geometry import ConeBeam, Grid, changed
from gpurecon.jobs.report import length
from gpurecon.methods import FBP, TV
from gpurecon.methods.plan import chosen
from gpurecon.projector import Projector
from gpurecon.reconstruct import reconstruct
from gpurecon.scan import Scan
from gpurecon.storage.image import channel_labels

_LARGEST = 384  # pixels across
_SWEEP_CELLS = (-8, -4, -2, -1, 0, 1, 2, 4, 8)


def middle_slice(sample: Scan) -> Scan:
    """Of a cone, the row in the source's plane, as a fan."""
    geometry = sample.geometry
    row = len(sample.sinogram) // 2
    if isinstance(geometry, ConeBeam):
        row = geometry.central_row
        geometry = geometry.middle_fan()
    weights = None if sample.weights is None else sample.weights[row]
    return sample.replace(sinogram=sample.sinogram[row], weights=weights, geometry=geometry)


def _grid(scan: Scan) -> Grid:
    return Grid(min(_LARGEST, Grid().fitted_to(scan.geometry).shape[0])).fitted_to(scan.geometry)


def residual_figure(scan: Scan) -> Any:
    """By TV, which fits no gains and rejects nothing, so that such faults show."""
    from gpurecon.plot.checks import residual

    result = reconstruct(scan, TV(principal=True), grid=_grid(scan))
    scores = scan.sinogram - Projector(scan.geometry, result.grid)(result.image)
    weights = np.exp(-scan.sinogram.clip(-12, 12)) if scan.weights is None else scan.weights
    inside = np.abs(scan.sinogram) + 1e-20
    typical = (weights * inside).sum(axis=(1, 2)) / inside.sum(axis=(1, 2)) + 1e-20
    variance = np.square(chosen(result.method.plan().noise))  # of such a typical ray
    scores *= np.sqrt(weights / (typical * variance)[:, None, None])
    return residual(scores, channel_labels(scan, scan.channels))


def sweep_figure(scan: Scan) -> Any:
    """By FBP of the channels' mean, at offsets round the scan's own."""
    from gpurecon.plot.checks import sweep

    geometry = scan.geometry
    grid = _grid(scan)
    images = {}
    for offset in geometry.offset + geometry.pitch * np.array(_SWEEP_CELLS):
        if abs(offset) < geometry.detectors * geometry.pitch / 2:
            moved = changed(geometry, offset=offset)
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                image = reconstruct(Scan(scan.sinogram.mean(axis=0), moved), FBP("hann"), grid=grid).image
            images[f"offset {length(offset, scan.length_unit)}, column {moved.axis_cell:.1f}"] = image[0]
    return sweep(images)
