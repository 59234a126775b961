"""Launching cone.cu."""

import math
import struct

import cupy
import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.cuda.launch import blocks, by_value, groups, kernel
from gpurecon.backends.cuda.projector import Ending, slack
from gpurecon.backends.lazy import assign, computed, lazy
from gpurecon.backends.operands import Cone, Rays

# As in cone.cu.
_THREAD_BITS = 7
_THREADS = 1 << _THREAD_BITS
_TAPS = 3
_CONE = struct.Struct("7i10f")
_UNWEIGHTED, _WEIGH_WRITTEN, _WEIGH_READ = range(3)

_WARP_BITS = 5
_MOST_IDLE = 0.25  # of a layer's places, which lie beyond the last slice or beyond a view's beam


def _run(channels: int) -> int:
    return 8 if channels <= 2 else 4 if channels <= 8 else 2


def _lane_bits(count: int, run: int, seen: float = math.inf) -> int:
    """As many lanes along z as keep busy, since their reads are then adjacent. A view sees `seen` places."""
    for bits in range(_WARP_BITS, 0, -1):
        thickness = run << bits
        fills = blocks(count, thickness) * thickness <= (1 + _MOST_IDLE) * count
        if fills and (count <= 2 * seen or thickness <= _MOST_IDLE * seen):
            return bits
    return 0


def _scalars(rays: Rays, cone: Cone, slices: int, detector_rows: int) -> np.ndarray:
    if (key := f"cone {slices} {detector_rows}") not in rays.kept:
        sizes = rays.views, rays.detectors, rays.rows, rays.columns, slices, detector_rows, rays.curved
        across = rays.pixel, rays.scale, rays.bend, rays.centre, *rays.middle, slack(rays)
        rays.kept[key] = by_value(_CONE.pack(*sizes, *across, cone.row_scale, cone.row_centre, cone.tilt))
    return rays.kept[key]


def _with_room_for_taps(values: Array) -> Array:
    if values.shape[2] >= _TAPS:
        return values
    padded = cupy.zeros((*values.shape[:2], _TAPS, values.shape[3]), np.float32)
    assign(padded[:, :, : values.shape[2]], values)
    return padded


def _view_lists(rays: Rays, cone: Cone, thickness: int, channels: int) -> Array:
    if (key := f"views for {thickness} slices") not in rays.kept:
        layers = blocks(cone.slices, thickness)
        lists = cupy.empty((layers, 1 + rays.views), np.int32)
        scalars = _scalars(rays, cone, cone.slices, cone.detector_rows)
        kernel("cone", "cone_list_views", channels).over(
            layers, scalars, cone.floors, cone.zooms, rays.reach(0.5), thickness, layers, lists
        )
        rays.kept[key] = lists
    return rays.kept[key]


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


def _projected(
    image: Array, rays: Rays, cone: Cone, weigh: int, data: tuple[float, Array, Array] | None
) -> Array:
    image = _with_room_for_taps(image)
    _, _, slices, channels = image.shape
    run = _run(channels)
    bits = _lane_bits(cone.detector_rows, run)
    upright = cupy.empty((rays.views, rays.detectors, cone.detector_rows, channels), np.float32)
    kernel("cone", "cone_project", channels).in_parts(
        max(image.size * rays.views, upright.size * max(image.shape[:2])),
        (
            blocks(rays.views * rays.detectors, _THREADS >> bits),
            blocks(cone.detector_rows, run << bits),
            groups(channels),
        ),
        _THREADS,
        _scalars(rays, cone, slices, cone.detector_rows),
        bits,
        image,
        rays.directions,
        cone.floors,
        cone.zooms,
        cone.secants,
        weigh,
        *(data or (0, image, image)),
        upright,
    )
    return upright


def project(image: Array, rays: Rays, cone: Cone, data: tuple[float, Array, Array] | None = None) -> Array:
    """A·x or, with `data` = (gain, measured, weights), the weighted residual."""
    if _is_upright(cone):
        return _projected(image, rays, cone, _WEIGH_WRITTEN, data)
    return _rolled(
        _projected(image, rays, cone, _UNWEIGHTED, None), cone.cells, cone, 1, _WEIGH_WRITTEN, data
    )


def _back_project_upright(upright: Array, rays: Rays, cone: Cone, fbp: bool, ending: Ending) -> None:
    upright = _with_room_for_taps(upright)
    _, _, detector_rows, channels = upright.shape
    run = _run(channels)
    bits = _lane_bits(cone.slices, run, cone.detector_rows / cone.row_scale)
    high = 1 << (_THREAD_BITS - bits) // 2
    wide = (_THREADS >> bits) // high
    kernel("cone", "cone_back_project", channels).in_parts(
        ending.image.size * rays.views,
        (
            blocks(rays.rows, high) * blocks(rays.columns, wide),
            blocks(cone.slices, run << bits),
            groups(channels),
        ),
        _THREADS,
        _scalars(rays, cone, cone.slices, detector_rows),
        bits,
        upright,
        rays.directions,
        cone.floors,
        cone.zooms,
        _view_lists(rays, cone, run << bits, channels),
        fbp,
        *ending.arguments(upright),
    )


def back_project(sinogram: Array, rays: Rays, cone: Cone, fbp: bool, ending: Ending) -> None:
    if not _is_upright(cone):
        sinogram = _rolled(sinogram, rays.detectors, cone, -1, _UNWEIGHTED if fbp else _WEIGH_READ)
    elif not fbp:
        sinogram = computed(lazy(sinogram) * cone.secants[..., None])
    _back_project_upright(sinogram, rays, cone, fbp, ending)


def back_project_residual(
    image: Array, rays: Rays, cone: Cone, data: tuple[float, Array, Array], ending: Ending
) -> None:
    if _is_upright(cone):
        _back_project_upright(_projected(image, rays, cone, _WEIGH_READ, data), rays, cone, False, ending)
    else:
        back_project(project(image, rays, cone, data), rays, cone, False, ending)
