"""A small, binned version of a scan, for a first look."""

import math
from dataclasses import replace

import numpy as np

from gpurecon.geometry import ConeBeam, Grid, fitted_grid
from gpurecon.readers.source import Source
from gpurecon.scan import Scan

_CELLS, _VIEWS = 128, 180  # across the detector, and in a turn
_VALUES_AT_ONCE = 2**24


def preview_of(source: Source, grid: Grid | None) -> tuple[Scan, Grid, int]:
    """The scan, its grid, and how many cells were joined. The files are read a few rows at a time."""
    steps, (rows, channels, views, cells) = source.preprocessing, source.shape
    factor = min(max(2, math.ceil(steps.geometry.detectors / _CELLS)), max(1, steps.geometry.detectors // 8))
    cone = steps.recorded_geometry if isinstance(steps.recorded_geometry, ConeBeam) else None
    in_turn = 360 / cone.angle_step_deg if cone and cone.is_helical else views
    chosen, joined = np.arange(0, views, max(1, int(in_turn // _VIEWS))), factor * steps.binning
    binned = replace(source, preprocessing=replace(steps, binning=joined))
    if cone:
        high = min(joined, rows)
        count, end = (
            high * max(1, _VALUES_AT_ONCE // (high * channels * len(chosen) * cells)),
            rows // high * high,
        )
        pieces = [range(first, min(first + count, end)) for first in range(0, end, count)]
        geometry = binned.piece(range(rows), chosen).preprocessing.geometry
    else:
        pieces = [range((rows - 1) % factor // 2, rows, factor)]
        geometry = binned.piece(pieces[0], chosen).preprocessing.geometry
    scans = [binned.piece(piece, chosen).scan() for piece in pieces]
    weights = (
        None
        if any(each.weights is None for each in scans)
        else np.concatenate([each.weights for each in scans])
    )
    scan = scans[0].replace(
        sinogram=np.concatenate([each.sinogram for each in scans]), weights=weights, geometry=geometry
    )
    return (
        scan,
        _coarser(fitted_grid(grid, steps.geometry), geometry.pitch / geometry.magnification, bool(cone)),
        joined,
    )


def _coarser(grid: Grid, pixel: float, cone: bool) -> Grid:
    """Over the same region, with pixels no smaller than `pixel`, and enough of them for a patch."""
    zoom = float(np.clip(pixel / grid.spacing, 1, max(1, min(grid.shape) / 8)))
    size = round(grid.shape[0] / zoom), round(grid.shape[1] / zoom)
    coarse = replace(grid, size=size, pixel=grid.spacing * zoom, slices=None)
    return (
        replace(coarse, slices=max(1, round((grid.slices or 1) / zoom)), slice_spacing=grid.step * zoom)
        if cone
        else coarse
    )
