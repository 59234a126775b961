"""The cone-beam projector pair.

A column of voxels has a fan's weights across the detector, and those apply to all its slices and channels,
which lie together and fill the vector lanes. Along z, a row's share of a column is a difference of the
column's running sum, and a slice's share of a detector column likewise. So resampling is one interpolation
for each edge, whatever the magnification. A thread works on a tile of columns while that is in its cache.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from gpurecon.backends.numba import simd
from gpurecon.backends.numba.footprint import Beam, arctangent, beam_of, row_buffers, weigh_row
from gpurecon.backends.numba.pool import ThreadPool, aligned, round_up
from gpurecon.backends.numba.simd import (
    LANES,
    WIDE,
    helper,
    inlined,
    item,
    kernel,
    load,
    load_first,
    splat,
    store,
)
from gpurecon.backends.operands import Cone, Rays

_TILE = 16  # columns; its rows are as many as fit in _TILE_BYTES
_TASK = 4 * _TILE  # columns for one call from Python
_TILE_BYTES = 2**18
_VIEWS_AT_ONCE = 8  # share each tile's running sums
_NOTHING = np.empty((0, 0, 0, 0), np.float32)


class _Cone(NamedTuple):
    """`Cone` as kernels take it."""

    floors: np.ndarray
    secants: np.ndarray  # (cells, rows·channels); all ones for FBP
    shifts: np.ndarray  # (rows·channels,): from a real cell to its place on the upright detector
    slices: int
    detector_rows: int
    channels: int
    row_scale: np.float32
    row_centre: np.float32
    tilt: np.float32
    rolled: bool


class _Scratch(NamedTuple):
    first: np.ndarray  # these three are weigh_row's
    shapes: np.ndarray
    weights: np.ndarray
    shadows: np.ndarray  # (2, _TILE): the row where each column's shadow starts, and the rows of one slice
    indices: np.ndarray  # for each edge, where it lies in a running sum
    shares: np.ndarray
    edges: np.ndarray  # (edges, channels): the running sum there
    line: np.ndarray  # one running sum along the detector's rows
    tile: np.ndarray  # (tile rows, _TILE, padded slices·channels)
    ramp: np.ndarray  # 0 to 7


@helper
def _place_shadows(beam: Beam, cone: _Cone, view: int, row: int, start: int, shadows: np.ndarray) -> None:
    cos, sin = beam.directions[view, 0], beam.directions[view, 1]
    y = np.float32((beam.rows - 1) / 2 - row)
    for at in range(0, _TILE, LANES):
        x = load(beam.x, start + at, LANES)
        nearness = 1 / (1 + beam.bend * (y * cos - x * sin))
        lateral = (x * cos + y * sin) * nearness
        if beam.curved:
            tangent = beam.bend * lateral
            lateral = arctangent(tangent) / beam.bend
            nearness /= simd.square_root(1 + tangent * tangent)
        height = cone.row_scale * nearness
        store(shadows, at, cone.row_centre - cone.tilt * beam.scale * lateral + height * cone.floors[view])
        store(shadows, _TILE + at, height)


@inlined
def _locate(
    first: int, start: float, step: float, count: int, length: int, channels: int, scratch: _Scratch
) -> None:
    """Edges start + i·step, for `count` + 1 of i from the `first`, in a running sum over `length` values."""
    for at in range(0, count + 1, LANES):
        place = start + (load(scratch.ramp, 0, LANES) + (first + at)) * step
        place = simd.minimum(simd.maximum(place, 0), length)
        whole = simd.minimum(simd.floor(place), length - 1)
        simd.store_integers(scratch.indices, at, whole * channels)
        store(scratch.shares, at, place - whole)


@inlined
def _interpolate(sums: np.ndarray, count: int, channels: int, scratch: _Scratch) -> None:
    indices, shares, edges = scratch.indices, scratch.shares, scratch.edges
    if channels == 1:  # edges in the lanes
        for at in range(0, count + 1, LANES):
            store(edges, at, simd.interpolate(sums, indices, at, load(shares, at, LANES)))
    elif channels <= LANES:  # channels in the lanes; each store overwrites what the last had to spare
        for edge in range(count + 1):
            low = load(sums, item(indices, edge), LANES)
            high = load(sums, item(indices, edge) + channels, LANES)
            store(edges, edge * channels, low + (high - low) * item(shares, edge))
    else:
        for edge in range(count + 1):
            for group in range(0, channels, LANES):
                low = load(sums, item(indices, edge) + group, LANES)
                high = load(sums, item(indices, edge) + group + channels, LANES)
                store(edges, edge * channels + group, low + (high - low) * item(shares, edge))


@inlined
def _running_sum(values: np.ndarray, count: int, channels: int, sums: np.ndarray) -> None:
    """Of (count, channels) values, into (count + 1, channels)."""
    for group in range(0, channels, LANES):
        total, lanes = splat(0, LANES), channels - group
        simd.store_first(sums, group, total, lanes)
        for at in range(group, count * channels, channels):
            total += load_first(values, at, count * channels - at)
            if channels <= LANES:
                store(sums, at + channels, total)
            else:
                simd.store_first(sums, at + channels, total, lanes)


@inlined
def _used_taps(taps: int, weights: np.ndarray, column: int) -> int:
    while taps > 1 and item(weights, (taps - 1) * _TILE + column) == 0:
        taps -= 1
    return taps


@inlined
def _scatter(
    taps: int, column: int, height: float, edges: np.ndarray, size: int, channels: int, weights: np.ndarray,
    lines: np.ndarray, to: int, pitch: int,
) -> None:  # fmt: skip
    for tap in range(0, taps, 2):  # a cell with no weight is cheaper than a loop for one
        near = height * item(weights, tap * _TILE + column)
        far = height * item(weights, (tap + 1) * _TILE + column) if tap + 1 < taps else np.float32(0)
        cell = to + tap * pitch
        for at in range(0, size, LANES):
            value = load(edges, at + channels, LANES) - load(edges, at, LANES)
            store(lines, cell + at, load(lines, cell + at, LANES) + value * near)
            store(lines, cell + pitch + at, load(lines, cell + pitch + at, LANES) + value * far)


@helper
def _project_row(
    beam: Beam, cone: _Cone, view: int, row: int, left: int, lowest: int, highest: int, sums: np.ndarray,
    lines: np.ndarray, scratch: _Scratch,
) -> None:  # fmt: skip
    """Add one row of a tile to detector rows [lowest, highest) of one view."""
    channels, pitch = cone.channels, lines.shape[1]
    taps = weigh_row(beam, view, row, left, scratch.first, scratch.shapes, scratch.weights)
    _place_shadows(beam, cone, view, row, left, scratch.shadows)
    for column in range(min(_TILE, beam.columns - left)):
        cell = item(scratch.first, column)
        start, height = item(scratch.shadows, column), item(scratch.shadows, _TILE + column)
        begin = int(max(start, lowest)) & -LANES
        count = (int(min(start + height * cone.slices + 1, highest)) - begin + LANES - 1) & -LANES
        if count > 0 and 0 < cell < beam.detectors + beam.margin:
            _locate(begin, -start / height, 1 / height, count, cone.slices, channels, scratch)
            _interpolate(sums[column], count, channels, scratch)
            _scatter(
                _used_taps(taps, scratch.weights, column), column, height, scratch.edges, count * channels,
                channels, scratch.weights, lines, cell * pitch + (begin - lowest) * channels, pitch,
            )  # fmt: skip


@inlined
def _taps(shifts: Any, rolled: bool) -> range:
    return range(int(-simd.largest(0 - shifts)) - rolled, int(simd.largest(shifts)) + 1 + 2 * rolled)


@inlined
def _cubic(distance: Any) -> Any:
    near = simd.minimum(simd.absolute(distance), 1)
    far = simd.minimum(simd.maximum(simd.absolute(distance), 1), 2)
    return (1.5 * near - 2.5) * near * near + 1 - 0.5 * (far - 1) * (far - 2) * (far - 2)


@helper
def _to_real_cells(
    lines: np.ndarray, margin: int, cone: _Cone, lowest: int, highest: int, out: np.ndarray
) -> None:
    begin, end = lowest * cone.channels, min(highest, cone.detector_rows) * cone.channels
    for at in range(begin, end, LANES):
        shifts, count = load(cone.shifts, at, LANES), end - at
        for shift in _taps(shifts, cone.rolled):
            share = _cubic(shifts - shift)
            for cell in range(len(out)):
                value = load(lines[cell + margin + shift], at - begin, LANES) * share
                value = value * load_first(cone.secants[cell], at, count) + load_first(out[cell], at, count)
                simd.store_first(out[cell], at, value, count)


@kernel
def _project(
    first_view: int, lowest: int, highest: int, beam: Beam, cone: _Cone, image: np.ndarray,
    sinogram: np.ndarray, lines: np.ndarray, scratch: _Scratch,
) -> None:  # fmt: skip
    """Detector rows [lowest, highest) of len(lines) views. `sinogram` starts as zeros."""
    simd.clear(lines)
    for top in range(0, beam.rows, len(scratch.tile)):
        band = min(len(scratch.tile), beam.rows - top)
        for left in range(0, beam.columns, _TILE):
            for row in range(band):
                for column in range(min(_TILE, beam.columns - left)):
                    _running_sum(
                        image[top + row, left + column], cone.slices, cone.channels, scratch.tile[row, column]
                    )
            for view in range(len(lines)):
                for row in range(band):
                    _project_row(
                        beam, cone, first_view + view, top + row, left, lowest, highest, scratch.tile[row],
                        lines[view], scratch,
                    )  # fmt: skip
    for view in range(len(lines)):
        _to_real_cells(lines[view], beam.margin, cone, lowest, highest, sinogram[first_view + view])


@kernel
def _to_running_sums(
    part: int, parts: int, sinogram: np.ndarray, margin: int, cone: _Cone, lines: np.ndarray, line: np.ndarray
) -> None:
    """The adjoint of `_to_real_cells`, then summed along the rows."""
    size, cells, width = cone.detector_rows * cone.channels, sinogram.shape[1], lines.shape[1]
    for index in range(len(lines) * width * part // parts, len(lines) * width * (part + 1) // parts):
        view, upright = divmod(index, width)
        for at in range(0, size, LANES):
            shifts, value = load(cone.shifts, at, LANES), splat(0, LANES)
            for shift in _taps(shifts, cone.rolled):
                cell = upright - margin - shift
                if 0 <= cell < cells:
                    share = _cubic(shifts - shift)
                    share *= load_first(cone.secants[cell], at, size - at)
                    value += load_first(sinogram[view, cell], at, size - at) * share
            store(line, at, value)
        simd.clear(lines[view, upright])
        _running_sum(line, cone.detector_rows, cone.channels, lines[view, upright])


@inlined
def _gather(
    taps: int, column: int, scale: float, weights: np.ndarray, lines: np.ndarray, cell: int, begin: int,
    end: int, line: np.ndarray,
) -> None:  # fmt: skip
    pitch = lines.shape[1]
    for at in range(begin, end, WIDE):
        value = splat(0, WIDE)
        for tap in range(taps):
            value += load(lines, (cell + tap) * pitch + at, WIDE) * item(weights, tap * _TILE + column)
        store(line, at, value * scale)


@helper
def _back_project_row(
    beam: Beam, cone: _Cone, view: int, row: int, left: int, lines: np.ndarray, sums: np.ndarray,
    scratch: _Scratch,
) -> None:  # fmt: skip
    channels, rows, edges = cone.channels, cone.detector_rows, scratch.edges
    taps = weigh_row(beam, view, row, left, scratch.first, scratch.shapes, scratch.weights)
    _place_shadows(beam, cone, view, row, left, scratch.shadows)
    for column in range(min(_TILE, beam.columns - left)):
        cell = item(scratch.first, column)
        start, height = item(scratch.shadows, column), item(scratch.shadows, _TILE + column)
        begin = int(min(max(-start / height, 0), cone.slices)) & -LANES
        count = (int(max(min((rows - start) / height + 1, cone.slices), 0)) - begin + LANES - 1) & -LANES
        if count > 0 and 0 < cell < beam.detectors + beam.margin:
            _locate(begin, start, height, count, rows, channels, scratch)
            _gather(
                _used_taps(taps, scratch.weights, column), column, 1 / height if beam.fbp else np.float32(1),
                scratch.weights, lines, cell, item(scratch.indices, 0) & -LANES,
                item(scratch.indices, count) + 2 * channels, scratch.line,
            )  # fmt: skip
            _interpolate(scratch.line, count, channels, scratch)
            into, to = sums[column], begin * channels
            for at in range(0, count * channels, LANES):
                value = load(edges, at + channels, LANES) - load(edges, at, LANES)
                store(into, to + at, load(into, to + at, LANES) + value)


@helper
def _back_project_tile(
    top: int, left: int, beam: Beam, cone: _Cone, lines: np.ndarray, start: np.ndarray, curvature: np.ndarray,
    floor: float, image: np.ndarray, scratch: _Scratch,
) -> None:  # fmt: skip
    band, size = min(len(scratch.tile), beam.rows - top), cone.slices * cone.channels
    simd.clear(scratch.tile)
    for view in range(len(lines)):
        for row in range(band):
            _back_project_row(beam, cone, view, top + row, left, lines[view], scratch.tile[row], scratch)
    for row in range(band):
        for column in range(min(_TILE, beam.columns - left)):
            to = ((top + row) * beam.columns + left + column) * size
            for at in range(0, size, LANES):
                value, count = load(scratch.tile[row, column], at, LANES), size - at
                if len(start):
                    value /= load_first(curvature, to + at, count)
                    value = simd.maximum(floor, load_first(start, to + at, count) - value)
                simd.store_first(image, to + at, value, count)


@kernel
def _back_project(
    top: int,
    first: int,
    beam: Beam,
    cone: _Cone,
    lines: np.ndarray,
    start: np.ndarray,
    curvature: np.ndarray,
    floor: float,
    image: np.ndarray,
    scratch: _Scratch,
) -> None:
    for left in range(first, min(first + _TASK, beam.columns), _TILE):
        _back_project_tile(top, left, beam, cone, lines, start, curvature, floor, image, scratch)


def _for_kernels(cone: Cone, channels: int, fbp: bool) -> _Cone:
    rows = np.minimum(np.arange(cone.detector_rows * channels + LANES) // channels, cone.detector_rows - 1)
    secants = np.repeat(np.ones_like(cone.secants) if fbp else cone.secants, channels, axis=1)
    return _Cone(
        cone.floors, secants, np.maximum(cone.shift + rows * cone.shear, 0).astype(np.float32), cone.slices,
        cone.detector_rows, channels, np.float32(cone.row_scale), np.float32(cone.row_centre),
        np.float32(cone.tilt), cone.shear != 0,
    )  # fmt: skip


def _padded(count: int, channels: int) -> int:
    """Floats for a running sum over `count` values, with room for whole vectors past its end."""
    return round_up((round_up(count, LANES) + 1) * channels + WIDE, 2 * LANES)


def _tile_rows(cone: _Cone) -> int:
    return int(np.clip(_TILE_BYTES // (4 * _TILE * _padded(cone.slices, cone.channels)), 2, 8))


def _scratch(beam: Beam, cone: _Cone) -> _Scratch:
    longest = round_up(max(cone.slices, cone.detector_rows), LANES) + LANES
    return _Scratch(
        *row_buffers(beam, _TILE), aligned(2, _TILE), np.empty(longest, np.int32), aligned(longest),
        aligned(_padded(longest, cone.channels), fill=0), aligned(_padded(longest, cone.channels), fill=0),
        aligned(_tile_rows(cone), _TILE, _padded(cone.slices, cone.channels), fill=0),
        np.arange(LANES, dtype=np.float32),
    )  # fmt: skip


def project(pool: ThreadPool, image: np.ndarray, rays: Rays, cone: Cone) -> np.ndarray:
    channels, rows = image.shape[3], cone.detector_rows
    beam, operands = beam_of(rays, False, _TILE), _for_kernels(cone, channels, False)
    sinogram = np.zeros((rays.views, cone.cells, rows, channels), np.float32)
    # Threads share out the views and, if those are too few to share evenly, the detector's rows.
    groups = round_up(math.ceil(rays.views / _VIEWS_AT_ONCE), pool.threads)
    if round_up(rays.views, groups) > 1.15 * rays.views:
        groups = math.ceil(rays.views / _VIEWS_AT_ONCE)
    band = round_up(math.ceil(rows / math.ceil(pool.threads / groups)), LANES)
    tasks = list(itertools.product(range(groups), range(0, rows, band)))
    waiting = iter(tasks)

    def work(_part: int, _parts: int) -> None:
        scratch = _scratch(beam, operands)
        lines = aligned(
            math.ceil(rays.views / groups), rays.detectors + 2 * beam.margin + 1, band * channels + LANES
        )
        for group, lowest in waiting:
            first, end = rays.views * group // groups, rays.views * (group + 1) // groups
            _project(
                first, lowest, lowest + band, beam, operands, image, sinogram, lines[: end - first], scratch
            )

    pool.run(work, len(tasks))
    return sinogram


def back_project(
    pool: ThreadPool,
    sinogram: np.ndarray,
    rays: Rays,
    cone: Cone,
    fbp: bool,
    start: np.ndarray = _NOTHING,
    curvature: np.ndarray = _NOTHING,
    floor: float = 0.0,
    in_place: bool = False,
) -> np.ndarray:
    """Aᵀ·y or, given `start` and `curvature`, max(floor, start − Aᵀ·y / curvature)."""
    channels = sinogram.shape[3]
    beam, operands = beam_of(rays, fbp, _TILE), _for_kernels(cone, channels, fbp)
    lines = aligned(rays.views, rays.detectors + 2 * beam.margin, _padded(cone.detector_rows, channels))
    image = start if in_place else aligned(rays.rows, rays.columns, cone.slices, channels)
    tiles = list(itertools.product(range(0, rays.rows, _tile_rows(operands)), range(0, rays.columns, _TASK)))
    waiting = iter(tiles)

    def prepare(part: int, parts: int) -> None:
        _to_running_sums(part, parts, sinogram, beam.margin, operands, lines, aligned(lines.shape[2]))

    def work(_part: int, _parts: int) -> None:
        scratch = _scratch(beam, operands)
        for top, left in waiting:
            _back_project(top, left, beam, operands, lines, start, curvature, floor, image, scratch)

    pool.run(prepare, rays.detectors)
    pool.run(work, len(tiles))
    return image
