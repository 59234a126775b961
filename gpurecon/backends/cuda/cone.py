"""Launching cone.cu."""

from typing import Any

import cupy
import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.cuda.launch import ROW_BLOCK, blocks, groups, kernel
from gpurecon.backends.cuda.projector import slack
from gpurecon.backends.operands import Cone, Rays

_UNWEIGHTED, _WEIGH_WRITTEN, _WEIGH_READ = range(3)


def _geometry(rays: Rays, cone: Cone) -> tuple[Any, ...]:
    """In the kernels' own types, which are made once."""
    if "cone" not in rays.kept:
        counts = map(np.int32, (rays.views, rays.detectors, rays.rows, rays.columns))
        lengths = map(np.float32, (rays.pixel, rays.scale, rays.bend, rays.centre, *rays.middle))
        along_z = map(np.float32, (cone.row_scale, cone.row_centre, cone.tilt))
        rays.kept["cone"] = (
            rays.directions,
            *counts,
            *lengths,
            np.int32(rays.curved),
            cone.floors,
            cone.zooms,
            np.int32(cone.slices),
            np.int32(cone.detector_rows),
            *along_z,
        )
    return rays.kept["cone"]


def _grid(columns: int, height: int, channels: int) -> tuple[int, int, int]:
    return blocks(columns, ROW_BLOCK[1]), blocks(height, ROW_BLOCK[0]), groups(channels)


def _is_upright(cone: Cone) -> bool:
    return cone.shift == cone.shear == 0


def _rolled(
    values: Array,
    cells: int,
    cone: Cone,
    sign: int,
    weigh: int,
    data: tuple[float, Array, Array] | None = None,
) -> Array:
    views, from_cells, rows, channels = values.shape
    out = cupy.empty((views, cells, rows, channels), np.float32)
    kernel("cone", "cone_roll", channels)(
        (blocks(out.size, 256),),
        (256,),
        values,
        from_cells,
        cells,
        rows,
        sign * cone.shift,
        sign * cone.shear,
        cone.secants,
        weigh,
        *(data or (0, values, values)),
        out.size,
        out,
    )
    return out


def project(image: Array, rays: Rays, cone: Cone, data: tuple[float, Array, Array] | None = None) -> Array:
    """A·x or, with `data` = (gain, measured, weights), the weighted residual."""
    channels = image.shape[3]
    direct = _is_upright(cone)
    upright = cupy.empty((rays.views, rays.detectors, cone.detector_rows, channels), np.float32)
    kernel("cone", "cone_project", channels)(
        _grid(rays.views * rays.detectors, cone.detector_rows, channels),
        ROW_BLOCK,
        image,
        *_geometry(rays, cone),
        slack(rays),
        cone.secants,
        direct,
        *(data if data and direct else (0, image, image)),
        upright,
    )
    return upright if direct else _rolled(upright, cone.cells, cone, 1, _WEIGH_WRITTEN, data)


def back_project(
    sinogram: Array, rays: Rays, cone: Cone, fbp: bool, descent: tuple[Array, Array, float] | None = None
) -> Array:
    """Aᵀ·y or, with `descent` = (start, curvature, floor), max(floor, start − Aᵀ·y / curvature)."""
    channels = sinogram.shape[3]
    direct = _is_upright(cone)
    if not direct:
        sinogram = _rolled(sinogram, rays.detectors, cone, -1, _UNWEIGHTED if fbp else _WEIGH_READ)
    image = cupy.empty((rays.rows, rays.columns, cone.slices, channels), np.float32)
    kernel("cone", "cone_back_project", channels)(
        _grid(rays.rows * rays.columns, cone.slices, channels),
        ROW_BLOCK,
        sinogram,
        *_geometry(rays, cone),
        cone.secants,
        direct and not fbp,
        fbp,
        descent is not None,
        *(descent or (sinogram, sinogram, 0)),
        image,
    )
    return image
