"""How many values filtered back-projection holds on a GPU at once."""

import math
from dataclasses import replace

import numpy as np

from gpurecon.geometry import ConeBeam, Geometry, Grid
from gpurecon.geometry.redundancy import helical_weights
from gpurecon.solver.filtering import padding, rows_under, slabs_apart, views_at_once
from gpurecon.solver.truncation import open_sides
from gpurecon.solver.unrolling import values_to_unroll


def _values_held(image: int, sinogram: tuple[int, ...], pad: float, size: float, taller: int) -> float:
    """The padded lines have a spectrum, and cuFFT has a work area for each direction."""
    *rows, channels, views, cells = sinogram
    count = min(views, views_at_once(math.prod(sinogram) // views))
    lines = count * math.prod(rows)
    padded = lines * channels * (size + 2)
    return (
        count * taller * channels * (cells + 2 * pad)
        + image * (count < views)
        + 2 * padded
        + max(2 * padded + lines * cells, image)
    )


def usual_filter_values(image: int, sinogram: tuple[int, ...]) -> float:
    """What FBP holds on a GPU at once, for a grid that spans the field of view."""
    cells = sinogram[-1]
    return _values_held(image, sinogram, cells / 4 + 2, 2.6 * cells + 8, math.prod(sinogram[:-3]))


def filter_values(geometry: Geometry, grid: Grid, channels: int, overhang: int) -> float:
    """The same, for any grid and with the copies of the sinogram that FBP makes first."""
    image, rows = (
        channels * (grid.slices or 1) * math.prod(grid.shape),
        getattr(geometry, "rows", grid.slices or 1),
    )
    taller, views, line = rows, geometry.views, channels * rows * geometry.views
    copies, unrolling = 0.0, 0.0
    if isinstance(geometry, ConeBeam) and geometry.roll_deg:
        copies = line * geometry.detectors
        unrolling = copies + values_to_unroll(geometry, channels)
    if overhang:
        geometry = geometry.widened(overhang * len(open_sides(geometry)) // 2)
        unrolling, copies = max(unrolling, copies + line * geometry.detectors), line * geometry.detectors
    if isinstance(geometry, ConeBeam):
        if geometry.is_helical:
            apart = slabs_apart(geometry, grid)
            some = helical_weights(
                geometry, float(np.mean(geometry.scanned_heights)), grid.radius_within(geometry)
            )[0]
            geometry, views, copies = geometry.select_views(some), len(some), copies + image
            grid = replace(
                grid,
                slices=min(2 * apart - 1, grid.slices or 1),
                height=float(np.mean(geometry.view_heights)),
            )
            image = channels * (grid.slices or 1) * math.prod(grid.shape)
        wanted = rows_under(geometry, grid)
        taller, rows = len(wanted), max(1, min(wanted.stop, rows) - max(wanted.start, 0))
    pad, size, _ = padding(geometry, grid)
    return max(
        unrolling,
        copies + _values_held(image, (rows, channels, views, geometry.detectors), pad, size, taller),
    )
