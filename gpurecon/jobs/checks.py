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
from gpurecon.reconstruct import reconstruct, reconstructed
from gpurecon.run.options import Options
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


def quick_grid(scan: Scan) -> Grid:
    return Grid(min(_LARGEST, Grid().fitted_to(scan.geometry).shape[0])).fitted_to(scan.geometry)


def residual_figure(scan: Scan) -> Any:
    """Against the default's image. The faults that its run mended are in no image, so they show too."""
    from gpurecon.plot.checks import residual

    fits: list[float] = []
    result = reconstructed(scan, None, None, Options(on_fit=fits.append))
    scores = scan.sinogram - Projector(scan.geometry, result.grid)(result.image)
    weights = np.exp(-scan.sinogram.clip(-12, 12)) if scan.weights is None else scan.weights
    inside = np.abs(scan.sinogram) + 1e-20
    typical = (weights * inside).sum(axis=(1, 2)) / inside.sum(axis=(1, 2)) + 1e-20
    variance = np.square(chosen(result.method.plan().noise))  # of such a typical ray
    scores *= np.sqrt(weights / (typical * variance)[:, None, None])
    title = "".join(f"The residual is {fit:.1f} times the noise" for fit in fits)
    return residual(scores, channel_labels(scan, scan.channels), title)


def _channel_mean(scan: Scan) -> Scan:
    if scan.weights is None:
        return Scan(scan.sinogram.mean(axis=0), scan.geometry)
    variance = np.mean(1 / np.maximum(scan.weights, 1e-20), axis=0) / scan.channels
    return Scan(scan.sinogram.mean(axis=0), scan.geometry, weights=np.where(variance < 1e12, 1 / variance, 0))


def sweep_figure(scan: Scan, window: tuple[float, float] | None = None) -> Any:
    """The channels' mean at offsets round the scan's own. With few views, FBP's streaks hide the blur."""
    from gpurecon.plot.checks import sweep

    geometry = scan.geometry
    grid = quick_grid(scan)
    mean = _channel_mean(scan)
    method = TV() if geometry.views < 2 * grid.shape[0] else FBP("hann")
    images = {}
    own = ""
    for cells in _SWEEP_CELLS:
        offset = geometry.offset + geometry.pitch * cells
        if cells and abs(offset) >= geometry.detectors * geometry.pitch / 2:
            continue
        moved = changed(geometry, offset=offset)
        label = f"offset {length(offset, scan.length_unit)}, column {moved.axis_cell:.1f}"
        own = own if cells else label
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            images[label] = reconstruct(
                mean.replace(geometry=moved), method, grid=grid, progress=False
            ).image[0]
    return sweep(images, own, window)
