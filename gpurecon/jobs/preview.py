"""A small, binned version of a scan, for a first look."""

import math
from dataclasses import replace

import numpy as np

from gpurecon.geometry import Geometry, Grid, fitted_grid
from gpurecon.preprocessing import with_joined_cells
from gpurecon.readers.source import SMALL_SAMPLE, Source
from gpurecon.scan import Scan

_CELLS = 128  # across the detector
_VIEWS = 180  # in a turn
_MOST_VALUES = 2**24  # that are read, unless rows are left out


def sample_for_preview(source: Source) -> Scan:
    """For finding the axis. Of a large circular cone, only the views that the preview takes are read."""
    geometry = source.preprocessing.recorded_geometry
    if geometry.crosses_slices and not geometry.is_helical and math.prod(source.shape) > _MOST_VALUES:
        source = source.piece(range(source.shape[0]), source.some_views(_VIEWS))
    return source.sample(SMALL_SAMPLE).scan


def preview_of(source: Source, grid: Grid | None) -> tuple[Scan, Grid, int]:
    """The scan, its grid, and how many cells were joined. Rows are joined too, or of many left out."""
    steps = source.preprocessing
    rows, channels, _, cells = source.shape
    factor = min(max(2, math.ceil(steps.geometry.detectors / _CELLS)), max(1, steps.geometry.detectors // 8))
    views = source.some_views(_VIEWS)
    binning = factor * steps.binning
    is_cone = steps.geometry.crosses_slices
    if is_cone and rows * channels * len(views) * cells <= _MOST_VALUES:
        scan = replace(source, preprocessing=replace(steps, binning=binning)).piece(range(rows), views).scan()
    else:
        step = min(binning, rows) if is_cone else factor
        unbinned = replace(source, preprocessing=replace(steps, binning=1))
        scan = with_joined_cells(
            unbinned.piece(range((rows - 1) % step // 2, rows, step), views).scan(), binning
        )
    return scan, _coarser(fitted_grid(grid, steps.geometry), scan.geometry), binning


def _coarser(grid: Grid, geometry: Geometry) -> Grid:
    """Over the same region, with pixels no smaller than the cells, and enough of them for a patch."""
    cell = geometry.pitch / geometry.magnification
    zoom = float(np.clip(cell / grid.spacing, 1, max(1, min(grid.shape) / 8)))
    rows, columns = (round(side / zoom) for side in grid.shape)
    coarse = replace(grid, size=(rows, columns), pixel=grid.spacing * zoom, slices=None)
    if not geometry.crosses_slices:
        return coarse
    return replace(coarse, slices=max(1, round((grid.slices or 1) / zoom)), slice_spacing=grid.step * zoom)
