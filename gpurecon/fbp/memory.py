"""How many values filtered back-projection holds on a GPU at once."""

import math
from dataclasses import replace

import numpy as np

from gpurecon.fbp.back_projection import rows_under, slabs_apart, views_at_once
from gpurecon.fbp.filter import padding
from gpurecon.fbp.roll import is_level, values_to_unroll
from gpurecon.fbp.truncation import open_sides
from gpurecon.geometry import ConeBeam, Geometry, Grid
from gpurecon.geometry.redundancy import helical_weights


def _values_held(image: int, sinogram: tuple[int, ...], *, pad: float, period: float, rows: int) -> float:
    """`rows` are those of the filtered views."""
    *real_rows, channels, views, cells = sinogram
    count = min(views, views_at_once(math.prod(sinogram) // views))
    lines = count * math.prod(real_rows)
    padded = lines * channels * (period + 2)
    filtered = count * rows * channels * (cells + 2 * pad)
    work_areas = 2 * padded  # cuFFT has one for each direction
    filtering = 2 * padded + count * cells
    return filtered + work_areas + (filtering + image if count < views else max(filtering, image))


def usual_filter_values(image: int, sinogram: tuple[int, ...]) -> float:
    """For a grid that spans the field of view."""
    cells = sinogram[-1]
    return _values_held(
        image, sinogram, pad=cells / 4 + 2, period=2.6 * cells + 8, rows=math.prod(sinogram[:-3])
    )


def _image_values(grid: Grid, channels: int) -> int:
    return channels * (grid.slices or 1) * math.prod(grid.shape)


def _middle_slab(helix: ConeBeam, grid: Grid) -> tuple[ConeBeam, Grid]:
    slices = min(2 * slabs_apart(helix, grid) - 1, grid.slices or 1)
    views, _ = helical_weights(helix, float(np.mean(helix.scanned_heights)), grid.radius_within(helix))
    turn = helix.select_views(views)
    return turn, replace(grid, slices=slices, height=float(np.mean(turn.view_heights)))


def _values_to_filter(geometry: Geometry, grid: Grid, channels: int) -> float:
    whole_image = 0
    real_rows = rows = geometry.rows_for(grid.slices or 1)
    if isinstance(geometry, ConeBeam):
        if geometry.is_helical:
            whole_image = _image_values(grid, channels)
            geometry, grid = _middle_slab(geometry, grid)
        wanted = rows_under(geometry, grid)
        rows = len(wanted)
        real_rows = max(1, min(wanted.stop, real_rows) - max(wanted.start, 0))
    padded = padding(geometry, grid)
    sinogram = (real_rows, channels, geometry.views, geometry.detectors)
    image = _image_values(grid, channels)
    return whole_image + _values_held(image, sinogram, pad=padded.cells, period=padded.period, rows=rows)


def filter_values(geometry: Geometry, grid: Grid, channels: int, overhang: int) -> float:
    """For any grid, and with the copies of the sinogram that FBP makes first."""
    values_in_column = channels * geometry.rows_for(grid.slices or 1) * geometry.views
    copy = 0.0
    copying = 0.0
    if isinstance(geometry, ConeBeam) and not is_level(geometry):
        geometry = geometry.upright()
        values_in_column = channels * geometry.rows * geometry.views
        copy = values_in_column * geometry.detectors
        copying = copy + values_to_unroll(geometry, channels)
    if overhang:
        geometry = geometry.widened(overhang * len(open_sides(geometry)) // 2)
        wider_copy = values_in_column * geometry.detectors
        copying = max(copying, copy + wider_copy)
        copy = wider_copy
    return max(copying, copy + _values_to_filter(geometry, grid, channels))
