"""The cone-beam back-projector: the adjoint of cone_forward.py, and FDK's."""

import math
from typing import NamedTuple

import numpy as np

from gpurecon.backends.numba import simd
from gpurecon.backends.numba.along_z import BORDER, padded, resample, resample_alike, running_sum
from gpurecon.backends.numba.cone_tile import (
    PLACES,
    TILE,
    ConeOperands,
    Shadows,
    cast_shadows,
    cubic,
    line_floats,
    operands_of,
    roll_taps,
    shadows_for,
    tile_rows,
    tiles_within,
    weight_of,
)
from gpurecon.backends.numba.footprint import Beam, beam_of
from gpurecon.backends.numba.pool import ThreadPool, aligned, round_up
from gpurecon.backends.numba.simd import LANES, helper, inlined, item, kernel, load, load_first, splat, store
from gpurecon.backends.operands import Cone, Rays

_TILES_AT_ONCE = 4  # for one call from Python
_NOTHING = np.empty((0, 0, 0, 0), np.float32)


class Descent(NamedTuple):
    """A step to max(floor, start − Aᵀ·y / curvature)."""

    start: np.ndarray
    curvature: np.ndarray
    floor: float


_NO_DESCENT = Descent(start=_NOTHING, curvature=_NOTHING, floor=0.0)


@inlined
def _weighed(sinogram: np.ndarray, view: int, cell: int, at: int, cone: ConeOperands) -> simd.Vector:
    size = cone.detector_rows * cone.channels
    value = load_first(sinogram, (view * sinogram.shape[1] + cell) * size + at, size - at)
    if len(cone.secants):
        value *= load_first(cone.secants, cell * size + at, size - at)
    return value


@kernel
def _to_lines(
    part: int, parts: int, sinogram: np.ndarray, margin: int, cone: ConeOperands, lines: np.ndarray,
    line: np.ndarray,
) -> None:  # fmt: skip
    """The views on the upright detector, summed along its rows unless those are like the slices."""
    size = cone.detector_rows * cone.channels
    cells = sinogram.shape[1]
    width = lines.shape[1]
    for index in range(len(lines) * width * part // parts, len(lines) * width * (part + 1) // parts):
        view, upright = divmod(index, width)
        for at in range(0, size, LANES):
            value = splat(0, LANES)
            if cone.rolled:
                shifts = load(cone.shifts, at, LANES)
                for shift in roll_taps(shifts):
                    if 0 <= upright - margin - shift < cells:
                        value += _weighed(sinogram, view, upright - margin - shift, at, cone) * cubic(
                            shifts - shift
                        )
            elif 0 <= upright - margin < cells:
                value = _weighed(sinogram, view, upright - margin, at, cone)
            store(line, BORDER + at, value)
        to = index * lines.shape[2]
        if cone.alike:
            for at in range(0, lines.shape[2], LANES):
                store(lines, to + at, load(line, at, LANES))
        else:
            for at in range(size & -LANES, lines.shape[2], LANES):
                store(lines, to + at, splat(0, LANES))
            running_sum(line, np.int64(BORDER), cone.detector_rows, cone.channels, lines, to)


@inlined
def _gather(
    taps: int, adds: bool, shadows: Shadows, place: int, tap: int, scale: float, lines: np.ndarray,
    begin: int, end: int, line: np.ndarray,
) -> None:  # fmt: skip
    """Up to four taps."""
    pitch = lines.shape[1]
    cell = (item(shadows.cells, place) + tap) * pitch
    w0 = scale * weight_of(shadows, place, tap)
    w1 = scale * weight_of(shadows, place, tap + 1)
    w2 = scale * weight_of(shadows, place, tap + 2)
    w3 = scale * weight_of(shadows, place, tap + 3)
    for at in range(begin, end, 2 * LANES):
        value = load(lines, cell + at, 16) * w0
        if taps > 1:
            value += load(lines, cell + pitch + at, 16) * w1
        if taps > 2:
            value += load(lines, cell + 2 * pitch + at, 16) * w2
        if taps > 3:
            value += load(lines, cell + 3 * pitch + at, 16) * w3
        store(line, at, value + load(line, at, 16) if adds else value)


@inlined
def _gather_all(
    shadows: Shadows, place: int, scale: float, lines: np.ndarray, begin: int, end: int, line: np.ndarray
) -> None:
    taps = item(shadows.taps, place)
    first = np.int64(0)
    if taps & 3 == 1:
        _gather(np.int64(1), False, shadows, place, first, scale, lines, begin, end, line)
    elif taps & 3 == 2:
        _gather(np.int64(2), False, shadows, place, first, scale, lines, begin, end, line)
    elif taps & 3 == 3:
        _gather(np.int64(3), False, shadows, place, first, scale, lines, begin, end, line)
    else:
        _gather(np.int64(4), False, shadows, place, first, scale, lines, begin, end, line)
    for tap in range(((taps - 1) & 3) + 1, taps, 4):
        _gather(np.int64(4), True, shadows, place, tap, scale, lines, begin, end, line)


@helper
def _back_project_view(
    count: int, fbp: bool, cone: ConeOperands, shadows: Shadows, lines: np.ndarray, line: np.ndarray,
    sums: np.ndarray, pitch: int,
) -> None:  # fmt: skip
    """Into `count` sorted columns, whose slices lie `pitch` apart in `sums`."""
    channels = cone.channels
    rows = np.float32(cone.detector_rows)
    for index in range(count):
        place = item(shadows.order, index)
        start = item(shadows.along_z, place)
        height = item(shadows.along_z, PLACES + place)
        thinness = np.float32(1) / height
        begin = int(min(max(-start * thinness, 0), cone.slices)) & -LANES
        slices = (int(max(min((rows - start) * thinness + 1, cone.slices), 0)) - begin + LANES - 1) & -LANES
        if slices <= 0:
            continue
        low = start + begin * height
        high = low + slices * height
        scale = thinness if fbp else np.float32(1)
        to = place * sums.shape[1] + begin * pitch
        if cone.alike:  # which reads a little beyond the shadow
            lowest = max(int(low) + BORDER - 5, 0) & -LANES
            highest = min(int(high), cone.detector_rows + LANES) + BORDER + LANES
            _gather_all(shadows, place, scale, lines, lowest, highest, line)
            resample_alike(
                True, line, np.int64(BORDER), cone.detector_rows, begin, slices, start, height, sums, to,
                shadows.edges.ramp,
            )  # fmt: skip
            continue
        lowest = int(min(max(low - 0.01, 0), rows))
        highest = int(min(max(high + 0.01, 0), rows))
        _gather_all(shadows, place, scale, lines, lowest * channels & -LANES, (highest + 2) * channels, line)
        resample(
            True, line, np.int64(0), cone.detector_rows, channels, begin, slices, start, height, sums,
            to, pitch, shadows.edges,
        )  # fmt: skip


@helper
def _write_column(
    sums: np.ndarray, pitch: int, cone: ConeOperands, descent: Descent, image: np.ndarray, to: int
) -> None:
    size = cone.slices * cone.channels
    if pitch != cone.channels:  # close the gaps between the slices
        for index in range(1, cone.slices):
            for group in range(0, cone.channels, LANES):
                value = load(sums, index * pitch + group, LANES)
                simd.store_first(sums, index * cone.channels + group, value, cone.channels - group)
    for at in range(0, size, LANES):
        value = load(sums, at, LANES)
        count = size - at
        if len(descent.start):
            value /= load_first(descent.curvature, to + at, count)
            value = simd.maximum(descent.floor, load_first(descent.start, to + at, count) - value)
        simd.store_first(image, to + at, value, count)


@kernel
def _back_project(
    tiles: np.ndarray, beam: Beam, cone: ConeOperands, lines: np.ndarray, descent: Descent, image: np.ndarray,
    sums: np.ndarray, pitch: int, line: np.ndarray, shadows: Shadows,
) -> None:  # fmt: skip
    for tile in range(len(tiles)):
        top = tiles[tile, 0]
        left = tiles[tile, 1]
        rows = min(len(sums) // TILE, beam.rows - top)
        simd.clear(sums)
        for view in range(len(lines)):
            count = cast_shadows(beam, cone, view, top, left, rows, shadows)
            _back_project_view(count, beam.fbp, cone, shadows, lines[view], line, sums, pitch)
        for row in range(rows):
            for column in range(min(TILE, beam.columns - left)):
                to = ((top + row) * beam.columns + left + column) * cone.slices * cone.channels
                _write_column(sums[row * TILE + column], pitch, cone, descent, image, to)


def back_project(
    pool: ThreadPool,
    sinogram: np.ndarray,
    rays: Rays,
    cone: Cone,
    fbp: bool,
    descent: Descent = _NO_DESCENT,
    in_place: bool = False,
) -> np.ndarray:
    """Aᵀ·y, or the step of the `descent`, which may be taken `in_place`."""
    channels = sinogram.shape[3]
    beam = beam_of(rays, fbp, TILE)
    operands = operands_of(rays, cone, channels, fbp)
    lines = aligned(rays.views, rays.detectors + 2 * beam.margin, padded(cone.detector_rows, channels))
    image = descent.start
    if not in_place:
        skipped = 0.0 if math.isfinite(rays.support) else None
        image = aligned(rays.rows, rays.columns, cone.slices, channels, fill=skipped)
    pitch = 1 if channels == 1 else round_up(channels, LANES)
    column = round_up(cone.slices, LANES) * pitch + LANES
    tiles = tiles_within(rays, tile_rows(column))
    waiting = iter(range(0, len(tiles), _TILES_AT_ONCE))

    def prepare(part: int, parts: int) -> None:
        _to_lines(part, parts, sinogram, beam.margin, operands, lines, aligned(lines.shape[2], fill=0))

    def work(_part: int, _parts: int) -> None:
        shadows = shadows_for(beam, operands)
        sums = aligned(tile_rows(column) * TILE, column)
        line = aligned(line_floats(operands), fill=0)
        for first in waiting:
            own = tiles[first : first + _TILES_AT_ONCE]
            _back_project(own, beam, operands, lines, descent, image, sums, pitch, line, shadows)

    pool.run(prepare, rays.detectors)
    pool.run(work, math.ceil(len(tiles) / _TILES_AT_ONCE) or 1)
    return image
