"""The kernel of the projector for fans and parallel rays.

For one view and one image row, the weights are computed with pixels in the vector lanes, then applied
with channels in the lanes. Both directions use the same weights, so they are exact adjoints. With up to eight
channels, half of the lanes are for the opposite view, which has the same weights on the image turned round.
"""

from typing import NamedTuple

import numpy as np

from gpurecon.backends.numba import simd, tickets
from gpurecon.backends.numba.footprint import Beam, weigh_row
from gpurecon.backends.numba.simd import (
    helper,
    inlined,
    item,
    kernel,
    load,
    load_up_to,
    maximum,
    store,
)

BAND = 8  # rows back-projected together, while some lines are in the cache
_LINES_AT_ONCE = 4  # while a row's sums are there

Width = tuple[bool, ...]  # as long as a vector


class Work(NamedTuple):
    """Steps that each project some views into `lines`, or back-project those lines, or both in turn."""

    bounds: np.ndarray  # the first line of each step, and the end of the last
    views: np.ndarray  # (lines, 2): each line's view, and the opposite one or −1
    paired: bool  # whether the second half of the lanes is for that
    forward: bool
    backward: bool
    measured: np.ndarray  # with these three, lines are gain·weights·(A·x − measured)
    weights: np.ndarray
    gains: np.ndarray
    curvature: np.ndarray  # with it, the image becomes max(floor, image − Aᵀ·lines / curvature)
    floor: float
    shares: np.ndarray  # with these the image stays, and each step's share of Aᵀ·lines is added to
    tally: np.ndarray  # (groups of channels, rows, a row), where each pixel has that sum and then the largest
    halves: np.ndarray  # (lines, 2, a line): a pair is two tasks, for the upper and the lower rows


class Scratch(NamedTuple):
    first: np.ndarray  # these three are weigh_row's
    shapes: np.ndarray
    weights: np.ndarray
    cells: np.ndarray  # (groups of channels, 1, a line)
    sums: np.ndarray  # (groups of channels, BAND, a row)


@inlined
def _scatter(
    taps: int, image: np.ndarray, row: int, group: int, paired: bool, scratch: Scratch, wide: Width
) -> None:
    _, columns, channels = image.shape
    first, weights, lines, lanes = (
        scratch.first,
        scratch.weights,
        scratch.cells[group // len(wide)],
        len(wide),
    )
    width, size = len(first), image.size
    here = row * columns * channels + group
    for column in range(columns):
        value = load_up_to(image, here, size - here, wide)  # lanes to spare hold the next pixel, to no effect
        if paired:
            value = simd.first_halves(value, load_up_to(image, size - channels - here, channels + here, wide))
        at, here = item(first, column) * lanes, here + channels
        for tap in range(taps):
            cell = at + tap * lanes
            store(lines, cell, load(lines, cell, wide) + value * item(weights, tap * width + column))


@inlined
def _gather(taps: int, line: np.ndarray, scratch: Scratch, sums: np.ndarray, wide: Width) -> None:
    first, weights, width, lanes = scratch.first, scratch.weights, len(scratch.first), len(wide)
    for column in range(width):
        at = item(first, column) * lanes
        value = load(sums, column * lanes, wide)
        for tap in range(taps):
            value += load(line, at + tap * lanes, wide) * item(weights, tap * width + column)
        store(sums, column * lanes, value)


@inlined
def _readings(values: np.ndarray, work: Work, line: int, cell: int, group: int, wide: Width) -> "simd.Vector":
    _, cells, channels = values.shape
    view, opposite, count = item(work.views, 2 * line), item(work.views, 2 * line + 1), channels - group
    found = load_up_to(values, (view * cells + cell) * channels + group, count, wide)
    if work.paired:
        at = (max(opposite, 0) * cells + cell) * channels
        found = simd.first_halves(found, load_up_to(values, at, count * (opposite >= 0), wide))
    return found


@helper
def _project_rows(
    beam: Beam,
    view: int,
    top: int,
    bottom: int,
    paired: bool,
    image: np.ndarray,
    scratch: Scratch,
    wide: Width,
) -> None:
    simd.clear(scratch.cells)
    for row in range(top, bottom):
        taps = weigh_row(beam, view, row, np.int64(0), scratch.first, scratch.shapes, scratch.weights)
        for group in range(0, image.shape[2], len(wide)):
            # The usual tap counts get unrolled loops of their own.
            if taps == 3:
                _scatter(np.int64(3), image, row, group, paired, scratch, wide)
            elif taps == 4:
                _scatter(np.int64(4), image, row, group, paired, scratch, wide)
            elif taps == 5:
                _scatter(np.int64(5), image, row, group, paired, scratch, wide)
            else:
                _scatter(taps, image, row, group, paired, scratch, wide)


@helper
def _add_up(beam: Beam, parts: np.ndarray, into: np.ndarray, wide: Width) -> None:
    """The rows of `parts`, on the detector's own cells."""
    for at in range(beam.margin * len(wide), (beam.margin + beam.detectors) * len(wide), len(wide)):
        value = load(parts, at, wide)
        for part in range(1, len(parts)):
            value += load(parts, part * parts.shape[1] + at, wide)
        store(into, at, value)


@helper
def _weigh_line(
    beam: Beam, work: Work, step: int, line: int, group: int, values: np.ndarray, wide: Width
) -> None:
    for cell in range(beam.detectors if len(work.weights) else 0):
        value = load(values, (cell + beam.margin) * len(wide), wide)
        if len(work.measured):
            value -= _readings(work.measured, work, line, cell, group, wide)
        value *= _readings(work.weights, work, line, cell, group, wide) * item(work.gains, step)
        store(values, (cell + beam.margin) * len(wide), value)


@helper
def _finish_row(
    work: Work, step: int, row: int, group: int, sums: np.ndarray, image: np.ndarray, wide: Width
) -> None:
    _, columns, channels = image.shape
    lanes, end = len(wide), (row + 1) * columns * channels
    if len(work.shares):
        tally, share = work.tally[group // lanes, row], np.float32(item(work.shares, step))
        for at in range(0, columns * lanes, lanes):
            value = load(sums, at, wide)
            store(tally, 2 * at, load(tally, 2 * at, wide) + value * share)
            store(tally, 2 * at + lanes, maximum(value, load(tally, 2 * at + lanes, wide)))
        return
    for column in range(columns if len(work.curvature) else 0):
        at = (row * columns + column) * channels + group
        value = load(sums, column * lanes, wide) / load_up_to(work.curvature, at, end - at, wide)
        store(sums, column * lanes, maximum(work.floor, load_up_to(image, at, end - at, wide) - value))
    for column in range(columns):
        # Within a row, the next pixel overwrites what a whole vector has to spare.
        at = (row * columns + column) * channels + group
        simd.store_first(
            image, at, load(sums, column * lanes, wide), end - at if channels < lanes else channels - group
        )


@inlined
def _row_of(band: int, index: int, rows: int, paired: bool) -> int:
    """A paired band holds rows and their mirror images, by turns. Past the image's rows it gives −1."""
    if not paired:
        return band * BAND + index if band * BAND + index < rows else -1
    row = (band * BAND + index) // 2
    return -1 if 2 * row >= rows else rows - 1 - row if index % 2 else row


@helper
def _back_project_band(
    beam: Beam,
    work: Work,
    step: int,
    band: int,
    image: np.ndarray,
    lines: np.ndarray,
    scratch: Scratch,
    wide: Width,
) -> None:
    lanes, sums, begin = len(wide), scratch.sums, work.bounds[step]
    simd.clear(sums)
    for few in range(0, work.bounds[step + 1] - begin, _LINES_AT_ONCE):
        for index in range(BAND):
            row = _row_of(band, index, beam.rows, work.paired)
            if row < 0:
                break
            for slot in range(few, min(few + _LINES_AT_ONCE, work.bounds[step + 1] - begin)):
                view = item(work.views, 2 * (begin + slot))
                taps = weigh_row(beam, view, row, np.int64(0), scratch.first, scratch.shapes, scratch.weights)
                for group in range(len(lines)):
                    line, into = lines[group, slot], sums[group, index]
                    if taps == 3:
                        _gather(np.int64(3), line, scratch, into, wide)
                    elif taps == 4:
                        _gather(np.int64(4), line, scratch, into, wide)
                    elif taps == 5:
                        _gather(np.int64(5), line, scratch, into, wide)
                    else:
                        _gather(taps, line, scratch, into, wide)
    for index in range(BAND):
        row = _row_of(band, index, beam.rows, work.paired)
        if row < 0:
            break
        if work.paired and index % 2 == 0:
            upper, lower = sums[0, index], sums[0, index + 1]
            for at in range(0, beam.columns * lanes, lanes):
                mirrored = (beam.columns - 1) * lanes - at
                both = load(upper, at, wide) + simd.swap_halves(load(lower, mirrored, wide))
                store(upper, at, both)
                store(lower, mirrored, simd.swap_halves(both))
        elif work.paired and 2 * row == beam.rows - 1:
            continue  # the middle row is its own mirror image
        for group in range(len(lines)):
            _finish_row(work, step, row, group * lanes, sums[group, index], image, wide)


@kernel
def take_steps(
    beam: Beam,
    work: Work,
    image: np.ndarray,
    lines: np.ndarray,
    counters: np.ndarray,
    scratch: Scratch,
    wide: Width,
) -> None:
    ticket, end, parts = tickets.first(counters), np.int64(0), 1 + work.paired
    for step in range(len(work.bounds) - 1):
        first, count = work.bounds[step], work.forward * (work.bounds[step + 1] - work.bounds[step])
        begin, end = end, end + count * parts
        while ticket < end:
            tickets.wait(counters, begin)
            slot, part = divmod(ticket - begin, parts)
            view, top, bottom = (
                item(work.views, 2 * (first + slot)),
                beam.rows * part // parts,
                beam.rows * (part + 1) // parts,
            )
            _project_rows(beam, view, top, bottom, work.paired, image, scratch, wide)
            for group in range(len(lines)):
                _add_up(
                    beam,
                    scratch.cells[group],
                    work.halves[slot, part] if work.paired else lines[group, slot],
                    wide,
                )
                if not work.paired:
                    _weigh_line(beam, work, step, first + slot, group * len(wide), lines[group, slot], wide)
            ticket = tickets.following(counters)
        begin, end = end, end + count * work.paired
        while ticket < end:
            tickets.wait(counters, begin)
            _add_up(beam, work.halves[ticket - begin], lines[0, ticket - begin], wide)
            _weigh_line(beam, work, step, first + ticket - begin, np.int64(0), lines[0, ticket - begin], wide)
            ticket = tickets.following(counters)
        begin, end = end, end + work.backward * ((beam.rows + BAND - 1) // BAND)
        while ticket < end:
            tickets.wait(counters, begin)
            _back_project_band(beam, work, step, ticket - begin, image, lines, scratch, wide)
            ticket = tickets.following(counters)
