"""Resampling a line of slices onto detector rows, or back.

A row's share of a column is a difference of the column's running sum, and a slice's share of a detector
column likewise. So it is one interpolation for each edge, whatever the magnification. One channel has its
edges in the vector lanes, and several have their channels there. Where one channel's slices are about as
high as the rows, it needs no running sum: see `resample_alike`.
"""

from typing import Any, NamedTuple

import numpy as np

from gpurecon.backends.numba import simd
from gpurecon.backends.numba.pool import aligned, round_up
from gpurecon.backends.numba.simd import CAN_PERMUTE, LANES, inlined, item, load, load_first, splat, store

# The steps up to which eight edges lie within one vector of a running sum, or two.
_ONE_VECTOR = np.float32(0.999 if CAN_PERMUTE else 0)
_TWO_VECTORS = np.float32(2.14 if CAN_PERMUTE else 0)

BORDER = 32  # zeros on each side of a line for `resample_alike`
LEAST_ALIKE = 0.6  # rows for a slice, or slices for a row; further from 1, a running sum is quicker
_FIXED_ONE = 2**32


class Edges(NamedTuple):
    """Scratch."""

    indices: np.ndarray  # where each edge lies in a running sum
    shares: np.ndarray
    ramp: np.ndarray  # 0 to 7


def edges_for(longest: int) -> Edges:
    size = round_up(longest, LANES) + LANES
    return Edges(np.empty(size, np.int32), aligned(size), np.arange(LANES, dtype=np.float32))


def padded(count: int, channels: int) -> int:
    """Floats for a running sum over `count` values, with room for whole vectors past its end."""
    return round_up((round_up(count, LANES) + 2) * channels + 2 * BORDER, 2 * LANES)


@inlined
def running_sum(values: np.ndarray, at: int, count: int, channels: int, sums: np.ndarray, to: int) -> None:
    """Of (count, channels) values, into (count + 1, channels)."""
    size = count * channels
    if channels == 1:
        total = splat(0, LANES)
        store(sums, to, total)
        for index in range(0, count, LANES):
            total = simd.running_sum(load_first(values, at + index, count - index), total)
            store(sums, to + index + 1, total)
        return
    for group in range(0, channels, LANES):
        total = splat(0, LANES)
        lanes = channels - group if channels > LANES else LANES  # what is too much, the next overwrites
        simd.store_first(sums, to + group, total, lanes)
        for index in range(group, size, channels):
            total += load_first(values, at + index, size - index)
            simd.store_first(sums, to + index + channels, total, lanes)


@inlined
def _looked_up(vectors: int, sums: np.ndarray, at: int, places: Any, length: Any) -> Any:
    places = simd.minimum(simd.maximum(places, 0), length)
    if vectors == 1:
        return simd.interpolate_in_one(sums, at, places)
    if vectors == 2:
        return simd.interpolate_in_two(sums, at, places)
    return simd.interpolate(sums, at, places)


@inlined
def _resample_lone(
    vectors: int, adds: bool, sums: np.ndarray, at: int, length: int, first: int, count: int, start: float,
    step: float, out: np.ndarray, to: int, ramp: np.ndarray,
) -> None:  # fmt: skip
    limit = splat(length, LANES)
    edges = load(ramp, 0, LANES) + (first + 1 - LANES)
    upto = _looked_up(vectors, sums, at, start + edges * step, limit)
    for index in range(to, to + count, LANES):
        before = upto
        edges += np.float32(LANES)
        upto = _looked_up(vectors, sums, at, start + edges * step, limit)
        value = upto - simd.following(upto, before)
        store(out, index, value + load(out, index, LANES) if adds else value)


@inlined
def _locate(
    first: int, count: int, start: float, step: float, length: int, channels: int, edges: Edges
) -> None:
    for at in range(0, count + 1, LANES):
        place = start + (load(edges.ramp, 0, LANES) + (first + at)) * step
        place = simd.minimum(simd.maximum(place, 0), length)
        whole = simd.floor(place)
        simd.store_integers(edges.indices, at, whole * channels)
        store(edges.shares, at, place - whole)


@inlined
def _at_edge(sums: np.ndarray, at: int, channels: int, edges: Edges, edge: int) -> Any:
    index = at + item(edges.indices, edge)
    low = load(sums, index, LANES)
    return low + (load(sums, index + channels, LANES) - low) * item(edges.shares, edge)


@inlined
def resample(
    adds: bool, sums: np.ndarray, at: int, length: int, channels: int, first: int, count: int, start: float,
    step: float, out: np.ndarray, to: int, pitch: int, edges: Edges,
) -> None:  # fmt: skip
    """What lies between the edges start + i·step, for `count` of i from the `first`; whole vectors of them.

    The running sum over `length` values begins `at` that place in `sums`. The results go to `out`, `pitch`
    apart. If it `adds` them, several channels need a pitch of whole vectors.
    """
    if channels == 1:
        if step < _ONE_VECTOR:
            _resample_lone(
                np.int64(1), adds, sums, at, length, first, count, start, step, out, to, edges.ramp
            )
        elif step < _TWO_VECTORS:
            _resample_lone(
                np.int64(2), adds, sums, at, length, first, count, start, step, out, to, edges.ramp
            )
        else:
            _resample_lone(
                np.int64(0), adds, sums, at, length, first, count, start, step, out, to, edges.ramp
            )
        return
    _locate(first, count, start, step, length, channels, edges)
    # The last group first, so that what it has to spare is overwritten.
    for group in range((channels - 1) & -LANES, -1, -LANES):
        before = _at_edge(sums, at + group, channels, edges, np.int64(0))
        index = to + group
        for edge in range(1, count + 1):
            upto = _at_edge(sums, at + group, channels, edges, edge)
            value = upto - before
            store(out, index, value + load(out, index, LANES) if adds else value)
            before = upto
            index += pitch


@inlined
def _fraction(place: int) -> Any:
    return splat(np.float32((place >> 8) & 0xFFFFFF) * np.float32(2.0**-24), LANES)


@inlined
def _overlaps(
    reach: int, adds: bool, values: np.ndarray, at: int, length: int, count: int, place: int, step: float,
    lags: Any, out: np.ndarray, to: int,
) -> None:  # fmt: skip
    """Weights are found one turn ahead, and places two, so that no instruction waits long for another."""
    advance = int(np.float64(step) * (LANES * _FIXED_ONE))
    one = np.float32(1)
    edge = lags + one - _fraction(place)
    fraction = _fraction(place + advance)
    first = simd.minimum(simd.maximum(edge, 0), step)
    second = simd.minimum(simd.maximum(edge + one, 0), step)
    for index in range(to, to + count, LANES):
        whole = at + min(max(place >> 32, LANES - BORDER), length)
        place += advance
        next_edge = lags + one - fraction
        fraction = _fraction(place + advance)
        low = load(values, whole, LANES)
        middle = load(values, whole + 1, LANES)
        value = load(values, whole + 2, LANES)
        total = first * (low - middle) + load(out, index, LANES) if adds else first * (low - middle)
        total += second * (middle - value)
        for further in range(3, reach):
            following = load(values, whole + further, LANES)
            total += simd.minimum(simd.maximum(edge + np.float32(further - 1), 0), step) * (value - following)
            value = following
        edge = next_edge
        first = simd.minimum(simd.maximum(edge, 0), step)
        second = simd.minimum(simd.maximum(edge + one, 0), step)
        store(out, index, total + value * step)


@inlined
def resample_alike(
    adds: bool, values: np.ndarray, at: int, length: int, first: int, count: int, start: float, step: float,
    out: np.ndarray, to: int, ramp: np.ndarray,
) -> None:  # fmt: skip
    """As `resample`, for one channel and a step near 1, from the values themselves.

    Eight results then draw on a few runs of eight values, each one further on, so no lanes are exchanged.
    """
    drift = step - np.float32(1)
    lag = min(drift, np.float32(0)) * np.float32(LANES - 1)
    lags = lag - load(ramp, 0, LANES) * drift
    advance = int(np.float64(step) * (LANES * _FIXED_ONE))
    place = int((np.float64(start) + lag) * _FIXED_ONE) + first // LANES * advance
    reach = int(abs(drift) * np.float32(LANES - 1) + step) + 2
    if reach <= 3:
        _overlaps(np.int64(3), adds, values, at, length, count, place, step, lags, out, to)
    elif reach == 4:
        _overlaps(np.int64(4), adds, values, at, length, count, place, step, lags, out, to)
    else:
        _overlaps(reach, adds, values, at, length, count, place, step, lags, out, to)
