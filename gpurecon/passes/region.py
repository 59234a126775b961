"""A region of a scan with many views. What lies outside it is reconstructed on large voxels, by FBP alone.

Large voxels explain the broad part of the rays. The fine part that is left comes from outside, and with many
views a round's filter sends it back there.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from gpurecon.geometry import Geometry, Grid
from gpurecon.passes.boxes import Box

_MARGIN = 12  # voxels on each side
_LARGEST_SHARE = 1 / 3  # of a slice of the whole object
_LEAST_ZOOM = 4
_MOST_VALUES = 2**22  # on large voxels
NEAREST_SOURCE = 0.9  # of its distance, that a corner may reach


class Region(NamedTuple):
    grid: Grid  # what was asked for, with a margin
    outside: Grid  # of large voxels, on whose edges the region's lie
    hole: Box  # the region among those


def _padded(length: int, zoom: int) -> int:
    """In whole large voxels. What is added at the far end may be one more than at the near one."""
    return math.ceil((length + 2 * _MARGIN) / zoom) * zoom


def _steps(low: float, high: float, first: float, last: float, size: float) -> tuple[int, int]:
    """The large voxels that are needed before `low` to reach `first`, and after `high` to reach `last`."""
    return max(0, math.ceil((low - first) / size)), max(0, math.ceil((last - high) / size))


def region_of(wanted: Grid, whole: Grid, geometry: Geometry, channels: int) -> Region | None:
    """`whole` holds all that the rays cross. None if little would be gained."""
    values = channels * math.prod(whole.shape) * (whole.slices or 1)
    zoom = _LEAST_ZOOM
    while geometry.crosses_slices and values / zoom**3 > _MOST_VALUES:
        zoom *= 2
    rows, columns = (_padded(side, zoom) for side in wanted.shape)
    if rows * columns > _LARGEST_SHARE * math.prod(whole.shape):
        return None
    pixel = wanted.spacing
    x = wanted.middle[0] + (columns - wanted.shape[1]) % 2 * pixel / 2
    y = wanted.middle[1] - (rows - wanted.shape[0]) % 2 * pixel / 2
    grid = replace(wanted, size=(rows, columns), middle=(x, y))

    large = zoom * pixel
    half_height, half_width = (side * pixel / 2 for side in whole.shape)
    left, right = _steps(x - columns * pixel / 2, x + columns * pixel / 2, -half_width, half_width, large)
    below, above = _steps(y - rows * pixel / 2, y + rows * pixel / 2, -half_height, half_height, large)
    size = (above + rows // zoom + below, left + columns // zoom + right)
    middle = (x + (right - left) * large / 2, y + (above - below) * large / 2)
    outside = replace(grid, size=size, pixel=large, middle=middle, slice_spacing=grid.step)
    in_plane = (range(above, above + rows // zoom), range(left, left + columns // zoom))
    if outside.reach > NEAREST_SOURCE * geometry.source_distance:
        return None
    if not geometry.crosses_slices:
        return Region(grid=grid, outside=outside, hole=(*in_plane, range(grid.slices or 1)))

    slices = _padded(wanted.slices or 1, zoom)
    grid = grid.select_slices(-_MARGIN, slices - _MARGIN)
    outside = replace(outside, slices=slices // zoom, slice_spacing=zoom * grid.step, height=grid.height)
    under, over = _steps(*grid.z_limits, *whole.z_limits, outside.step)
    outside = outside.select_slices(-under, slices // zoom + over)
    return Region(grid=grid, outside=outside, hole=(*in_plane, range(under, under + slices // zoom)))
