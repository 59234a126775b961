"""A small, binned version of a scan, for a first look."""

import math
from dataclasses import replace

import numpy as np

from gpurecon.geometry import Geometry, Grid, fitted_grid
from gpurecon.readers.source import Source
from gpurecon.scan import Scan

_CELLS = 128  # across the detector
_VIEWS = 180  # in a turn
_VALUES_AT_ONCE = 2**24


def _chosen_views(geometry: Geometry) -> np.ndarray:
    in_turn = 360 / geometry.angle_step_deg if geometry.is_helical else geometry.views
    return np.arange(0, geometry.views, max(1, int(in_turn // _VIEWS)))


def _joined(scans: list[Scan], geometry: Geometry) -> Scan:
    weights = None
    if all(each.weights is not None for each in scans):
        weights = np.concatenate([each.weights for each in scans])
    sinogram = np.concatenate([each.sinogram for each in scans])
    return scans[0].replace(sinogram=sinogram, weights=weights, geometry=geometry)


def preview_of(source: Source, grid: Grid | None) -> tuple[Scan, Grid, int]:
    """The scan, its grid, and how many cells were joined. The files are read a few rows at a time."""
    steps = source.preprocessing
    rows, channels, _, cells = source.shape
    factor = min(max(2, math.ceil(steps.geometry.detectors / _CELLS)), max(1, steps.geometry.detectors // 8))
    views = _chosen_views(steps.recorded_geometry)
    binning = factor * steps.binning
    binned = replace(source, preprocessing=replace(steps, binning=binning))
    if steps.geometry.crosses_slices:
        high = min(binning, rows)
        count = high * max(1, _VALUES_AT_ONCE // (high * channels * len(views) * cells))
        end = rows // high * high
        pieces = [range(first, min(first + count, end)) for first in range(0, end, count)]
        geometry = binned.piece(range(rows), views).preprocessing.geometry
    else:
        pieces = [range((rows - 1) % factor // 2, rows, factor)]
        geometry = binned.piece(pieces[0], views).preprocessing.geometry
    scan = _joined([binned.piece(piece, views).scan() for piece in pieces], geometry)
    return scan, _coarser(fitted_grid(grid, steps.geometry), geometry), binning


def _coarser(grid: Grid, geometry: Geometry) -> Grid:
    """Over the same region, with pixels no smaller than the cells, and enough of them for a patch."""
    cell = geometry.pitch / geometry.magnification
    zoom = float(np.clip(cell / grid.spacing, 1, max(1, min(grid.shape) / 8)))
    rows, columns = (round(side / zoom) for side in grid.shape)
    coarse = replace(grid, size=(rows, columns), pixel=grid.spacing * zoom, slices=None)
    if not geometry.crosses_slices:
        return coarse
    return replace(coarse, slices=max(1, round((grid.slices or 1) / zoom)), slice_spacing=grid.step * zoom)
