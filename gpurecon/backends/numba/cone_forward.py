"""The cone-beam projector.

A column of voxels has a fan's weights across the detector, and those apply to all its slices and channels,
which lie together. A thread works on a tile of columns while that is in its cache.
"""

import itertools
import math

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
from gpurecon.backends.numba.simd import LANES, helper, inlined, item, kernel, load, load_first, store
from gpurecon.backends.operands import Cone, Rays

_VIEWS_AT_ONCE = 8  # share each tile's running sums


@inlined
def _weight(shadows: Shadows, place: int, tap: int) -> float | np.float32:
    if tap >= item(shadows.taps, place):
        return np.float32(0)
    return item(shadows.along_z, PLACES + place) * weight_of(shadows, place, tap)


@inlined
def _scatter(
    taps: int, is_pair: bool, shadows: Shadows, one: int, other: int, tap: int, values: np.ndarray, size: int,
    lines: np.ndarray, to: int, pitch: int,
) -> None:  # fmt: skip
    """Up to three taps. Two columns that begin in the same cell share the loads and stores of the lines."""
    a0, a1, a2 = _weight(shadows, one, tap), _weight(shadows, one, tap + 1), _weight(shadows, one, tap + 2)
    b0, b1, b2 = (
        _weight(shadows, other, tap),
        _weight(shadows, other, tap + 1),
        _weight(shadows, other, tap + 2),
    )
    second = values.shape[1]
    for at in range(0, size, LANES):
        a = load(values, at, LANES)
        b = load(values, second + at, LANES)
        total = load(lines, to + at, LANES) + a * a0
        store(lines, to + at, total + b * b0 if is_pair else total)
        total = load(lines, to + pitch + at, LANES) + a * a1
        store(lines, to + pitch + at, total + b * b1 if is_pair else total)
        if taps == 3:
            total = load(lines, to + 2 * pitch + at, LANES) + a * a2
            store(lines, to + 2 * pitch + at, total + b * b2 if is_pair else total)


@inlined
def _scatter_all(
    is_pair: bool, shadows: Shadows, one: int, other: int, values: np.ndarray, size: int, lines: np.ndarray,
    to: int, pitch: int,
) -> None:  # fmt: skip
    taps = max(item(shadows.taps, one), item(shadows.taps, other))
    is_odd = taps & 1 and taps > 1
    if is_odd:
        _scatter(np.int64(3), is_pair, shadows, one, other, np.int64(0), values, size, lines, to, pitch)
    for tap in range(3 if is_odd else 0, taps, 2):
        _scatter(np.int64(2), is_pair, shadows, one, other, tap, values, size, lines, to + tap * pitch, pitch)


@helper
def _project_tile(
    count: int, cone: ConeOperands, shadows: Shadows, sums: np.ndarray, lowest: int, highest: int,
    values: np.ndarray, lines: np.ndarray,
) -> None:  # fmt: skip
    """Add `count` sorted columns to detector rows [lowest, highest) of one view."""
    channels = cone.channels
    pitch = lines.shape[1]
    index = 0
    while index < count:
        one = item(shadows.order, index)
        other = item(shadows.order, min(index + 1, count - 1))
        cell = item(shadows.cells, one)
        is_pair = other != one and item(shadows.cells, other) == cell
        other = other if is_pair else one
        index += 1 + is_pair
        bottom = min(item(shadows.along_z, one), item(shadows.along_z, other))
        top = max(
            item(shadows.along_z, one) + item(shadows.along_z, PLACES + one) * cone.slices,
            item(shadows.along_z, other) + item(shadows.along_z, PLACES + other) * cone.slices,
        )
        begin = int(min(max(bottom, lowest), highest)) & -LANES
        rows = (int(max(min(top + 1, highest), 0)) - begin + LANES - 1) & -LANES
        if rows <= 0:
            continue
        for member in range(1 + is_pair):
            place = other if member else one
            step = np.float32(1) / item(shadows.along_z, PLACES + place)
            start = -item(shadows.along_z, place) * step
            at = place * sums.shape[1]
            to = member * values.shape[1]
            if cone.alike:
                resample_alike(
                    False,
                    sums,
                    at + BORDER,
                    cone.slices,
                    begin,
                    rows,
                    start,
                    step,
                    values,
                    to,
                    shadows.edges.ramp,
                )
            else:
                resample(
                    False, sums, at, cone.slices, channels, begin, rows, start, step, values, to, channels,
                    shadows.edges,
                )  # fmt: skip
        to = cell * pitch + (begin - lowest) * channels
        if is_pair:
            _scatter_all(True, shadows, one, other, values, rows * channels, lines, to, pitch)
        else:
            _scatter_all(False, shadows, one, other, values, rows * channels, lines, to, pitch)


@helper
def _to_real_cells(
    lines: np.ndarray, margin: int, cone: ConeOperands, lowest: int, highest: int, out: np.ndarray
) -> None:
    begin = lowest * cone.channels
    end = min(highest, cone.detector_rows) * cone.channels
    pitch = lines.shape[1]
    size = cone.detector_rows * cone.channels
    for cell in range(len(out)):
        line = (cell + margin) * pitch - begin
        for at in range(begin, end, LANES):
            if cone.rolled:
                shifts = load(cone.shifts, at, LANES)
                value = simd.splat(0, LANES)
                for shift in roll_taps(shifts):
                    value += load(lines, line + shift * pitch + at, LANES) * cubic(shifts - shift)
            else:
                value = load(lines, line + at, LANES)
            value *= load_first(cone.secants, cell * size + at, end - at)
            simd.store_first(out, cell * size + at, value, end - at)


@kernel
def _project(
    first_view: int, lowest: int, highest: int, beam: Beam, cone: ConeOperands, tiles: np.ndarray,
    image: np.ndarray, sinogram: np.ndarray, lines: np.ndarray, sums: np.ndarray, values: np.ndarray,
    shadows: Shadows,
) -> None:  # fmt: skip
    """Detector rows [lowest, highest) of len(lines) views."""
    simd.clear(lines)
    size = cone.slices * cone.channels
    for tile in range(len(tiles)):
        top = tiles[tile, 0]
        left = tiles[tile, 1]
        rows = min(len(sums) // TILE, beam.rows - top)
        for row in range(rows):
            for column in range(min(TILE, beam.columns - left)):
                at = ((top + row) * beam.columns + left + column) * size
                to = (row * TILE + column) * sums.shape[1]
                if cone.alike:
                    for index in range(0, size, LANES):
                        store(sums, to + BORDER + index, load_first(image, at + index, size - index))
                else:
                    running_sum(image, at, cone.slices, cone.channels, sums, to)
        for view in range(len(lines)):
            count = cast_shadows(beam, cone, first_view + view, top, left, rows, shadows)
            _project_tile(count, cone, shadows, sums, lowest, highest, values, lines[view])
    for view in range(len(lines)):
        _to_real_cells(lines[view], beam.margin, cone, lowest, highest, sinogram[first_view + view])


def project(pool: ThreadPool, image: np.ndarray, rays: Rays, cone: Cone) -> np.ndarray:
    channels = image.shape[3]
    rows = cone.detector_rows
    beam = beam_of(rays, False, TILE)
    operands = operands_of(rays, cone, channels, False)
    sinogram = aligned(rays.views, cone.cells, rows, channels)
    column = padded(cone.slices, channels)
    tiles = tiles_within(rays, tile_rows(column))
    # Threads share out the views and, if those are too few to share evenly, the detector's rows.
    groups = round_up(math.ceil(rays.views / _VIEWS_AT_ONCE), pool.threads)
    if round_up(rays.views, groups) > 1.15 * rays.views:
        groups = math.ceil(rays.views / _VIEWS_AT_ONCE)
    band = round_up(math.ceil(rows / math.ceil(pool.threads / groups)), LANES)
    tasks = list(itertools.product(range(groups), range(0, rows, band)))
    waiting = iter(tasks)

    def work(_part: int, _parts: int) -> None:
        shadows = shadows_for(beam, operands)
        sums = aligned(tile_rows(column) * TILE, column, fill=0)
        values = aligned(2, line_floats(operands), fill=0)
        cells = rays.detectors + 2 * beam.margin + 1
        lines = aligned(math.ceil(rays.views / groups), cells, band * channels + LANES)
        for group, lowest in waiting:
            first = rays.views * group // groups
            end = rays.views * (group + 1) // groups
            _project(
                first, lowest, lowest + band, beam, operands, tiles, image, sinogram, lines[: end - first],
                sums, values, shadows,
            )  # fmt: skip

    pool.run(work, len(tasks))
    return sinogram
