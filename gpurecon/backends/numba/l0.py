"""Algorithm I, one channel to a thread, so that its many steps stay in that core's cache.

Eq. 24 is solved by a Fourier transform down the columns and a cyclic recursion along the rows. The
right side is kept in strips of 16 columns, which the transform takes as 8 complex ones.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpurecon.backends.numba import fft, simd
from gpurecon.backends.numba.fft import POINT
from gpurecon.backends.numba.simd import LANES, helper, item, kernel, load, splat, store
from gpurecon.backends.numba.team import Team, aligned, round_up
from gpurecon.backends.operands import laplacian_eigenvalues

_HALO = POINT  # floats before each row of a plane; the last repeats the row's end
_OWN_EDGES = np.empty((0, 0), np.float32)


class _Scratch(NamedTuple):
    strips: np.ndarray  # (strips, rows·POINT)
    gradients: np.ndarray  # (2 rows, 2 directions, pitch)
    spare: np.ndarray  # for the transform
    block: np.ndarray  # (LANES frequencies, 2·POINT)
    lines: np.ndarray  # (2, columns·POINT): eight frequencies along a row, and their solution


@functools.lru_cache(maxsize=4)
def _recursions(rows: int, columns: int, schedule: tuple[float, ...]) -> np.ndarray:
    """(steps, frequency blocks, 4, POINT): decay, wrap-round factor, gain and reach of each row's solve.

    The inverse of d − τ(S + S⁻¹), S the shift, is a two-sided exponential, lost in rounding past its reach.
    """
    frequencies = np.minimum(np.arange(round_up(rows // 2 + 1, LANES)), rows // 2)
    tau = np.array(schedule)[:, None]
    rest = 1 + tau * laplacian_eigenvalues(rows)[frequencies]
    root = np.sqrt(rest * (rest + 4 * tau))
    decay = 2 * tau / (rest + 2 * tau + root)
    reach = np.minimum(np.ceil(np.log(1e-8) / np.log(decay)), columns)
    table = np.stack([decay, 1 / (1 - decay**columns), 1 / (2 * rows * root), reach], axis=1)
    table = table.reshape(len(schedule), 4, -1, LANES).swapaxes(1, 2)
    return np.ascontiguousarray(np.concatenate([table, table], axis=3), np.float32)


@helper
def _flat_gradients(
    smooth: np.ndarray, row: int, columns: int, shared: np.ndarray, threshold: float, out: np.ndarray
) -> None:
    """Eq. 23: the gradients of one row that are too weak to be edges."""
    here, above, across_out, down_out = smooth[row], smooth[row - 1], out[0], out[1]
    for x in range(_HALO, _HALO + columns, POINT):
        value = load(here, x, POINT)
        across, down = value - load(here, x - 1, POINT), value - load(above, x, POINT)
        strength = load(shared[row], x, POINT) if len(shared) else across * across + down * down
        store(across_out, x, simd.keep_up_to(across, strength, threshold))
        store(down_out, x, simd.keep_up_to(down, strength, threshold))
    across_out[_HALO + columns] = across_out[_HALO]


@helper
def _right_side(
    smooth: np.ndarray, target: np.ndarray, columns: int, shared: np.ndarray, penalty: float, tau: float,
    scratch: _Scratch,
) -> None:  # fmt: skip
    rows, strips = len(smooth), scratch.strips
    for row in range(-1, rows):
        here, below = scratch.gradients[row & 1], scratch.gradients[(row + 1) & 1]
        _flat_gradients(smooth, (row + 1) % rows, columns, shared, penalty / tau, below)
        if row < 0:
            continue
        for strip in range(len(strips)):
            x = _HALO + strip * POINT
            divergence = load(here[0], x + 1, POINT) - load(here[0], x, POINT)
            divergence += load(below[1], x, POINT) - load(here[1], x, POINT)
            misfit = load(target[row], x, POINT) - load(smooth[row], x, POINT)
            store(strips[strip], row * POINT, misfit + divergence * tau)


@helper
def _recur(line: np.ndarray, solved: np.ndarray, columns: int, recursion: np.ndarray) -> None:
    decay, wrap, gain = (
        load(recursion, 0, POINT),
        load(recursion, POINT, POINT),
        load(recursion, 2 * POINT, POINT),
    )
    last = (columns - 1) * POINT
    rightward = leftward = splat(0, POINT)
    reach = int(item(recursion, 3 * POINT))  # the block's lowest frequency reaches furthest
    for at in range((columns - reach) * POINT, last + 1, POINT):  # what enters from the other end
        rightward = rightward * decay + load(line, at, POINT)
        leftward = leftward * decay + load(line, last - at, POINT)
    rightward *= wrap
    leftward *= wrap
    for at in range(0, last + 1, POINT):
        rightward = rightward * decay + load(line, at, POINT)
        store(solved, at, rightward)
    for at in range(last, -1, -POINT):
        store(solved, at, (load(solved, at, POINT) + leftward * decay) * gain)
        leftward = leftward * decay + load(line, at, POINT)


@helper
def _solve_rows(rows: int, columns: int, recursions: np.ndarray, scratch: _Scratch) -> None:
    """Frequencies k and −k of a complex column hold the spectra of its two real columns."""
    block, line, solved = scratch.block, scratch.lines[0], scratch.lines[1]
    pitch = 2 * POINT
    for group in range(len(recursions)):
        for index, strip in enumerate(scratch.strips):
            for lane in range(LANES):
                k = min(group * LANES + lane, rows // 2)
                plus, minus = k * POINT, (rows - k if k else 0) * POINT
                real, imaginary = load(strip, plus, LANES), load(strip, plus + LANES, LANES)
                mirror_real, mirror_imaginary = load(strip, minus, LANES), load(strip, minus + LANES, LANES)
                store(block, lane * pitch, real + mirror_real)
                store(block, lane * pitch + LANES, imaginary - mirror_imaginary)
                store(block, lane * pitch + 2 * LANES, imaginary + mirror_imaginary)
                store(block, lane * pitch + 3 * LANES, mirror_real - real)
            for quarter in range(4):
                at = (index * POINT + quarter // 2 * LANES) * POINT + quarter % 2 * LANES
                simd.transpose(block, quarter * LANES, pitch, line, at, POINT)
        _recur(line, solved, columns, recursions[group])
        for index, strip in enumerate(scratch.strips):
            for quarter in range(4):
                at = (index * POINT + quarter // 2 * LANES) * POINT + quarter % 2 * LANES
                simd.transpose(solved, at, POINT, block, quarter * LANES, pitch)
            for lane in range(LANES):
                k = min(group * LANES + lane, rows // 2)
                plus, minus = k * POINT, (rows - k if k else 0) * POINT
                at = lane * pitch
                left_real, left_imaginary = load(block, at, LANES), load(block, at + LANES, LANES)
                right_real, right_imaginary = (
                    load(block, at + 2 * LANES, LANES),
                    load(block, at + 3 * LANES, LANES),
                )
                store(strip, plus, left_real - right_imaginary)
                store(strip, plus + LANES, right_real + left_imaginary)
                store(strip, minus, left_real + right_imaginary)
                store(strip, minus + LANES, right_real - left_imaginary)


@kernel
def _smooth_channel(
    smooth: np.ndarray, target: np.ndarray, columns: int, shared: np.ndarray, penalty: float,
    schedule: np.ndarray, recursions: np.ndarray, plan: fft.Plan, scratch: _Scratch,
) -> None:  # fmt: skip
    rows = len(smooth)
    for step, tau in enumerate(schedule):
        _right_side(smooth, target, columns, shared, penalty, tau, scratch)
        for strip in scratch.strips:
            fft.transform(strip, scratch.spare, plan, np.int64(0))
        _solve_rows(rows, columns, recursions[step], scratch)
        for strip in scratch.strips:
            fft.transform(strip, scratch.spare, plan, np.int64(1))
        for row, values in enumerate(smooth):
            for index, strip in enumerate(scratch.strips):
                x = _HALO + index * POINT
                store(values, x, load(values, x, POINT) + load(strip, row * POINT, POINT))
            values[_HALO - 1] = values[_HALO + columns - 1]


@kernel
def _shared_strength(part: int, parts: int, smooth: np.ndarray, strength: np.ndarray) -> None:
    channels, rows, pitch = smooth.shape
    for row in range(rows * part // parts, rows * (part + 1) // parts):
        for x in range(_HALO, pitch, POINT):
            squares = splat(0, POINT)
            for plane in smooth:
                value = load(plane[row], x, POINT)
                across, down = value - load(plane[row], x - 1, POINT), value - load(plane[row - 1], x, POINT)
                squares += across * across + down * down
            store(strength[row], x, squares * np.float32(1 / channels))


@kernel
def _to_planes(part: int, parts: int, image: np.ndarray, target: np.ndarray, smooth: np.ndarray) -> None:
    rows, columns, channels = image.shape
    for row in range(rows * part // parts, rows * (part + 1) // parts):
        for channel in range(channels):
            values = target[channel, row]
            simd.clear(values)
            for x in range(columns):
                values[_HALO + x] = image[row, x, channel]
            values[_HALO - 1] = image[row, columns - 1, channel]
            for x in range(0, len(values), POINT):
                store(smooth[channel, row], x, load(values, x, POINT))


@kernel
def _from_planes(part: int, parts: int, smooth: np.ndarray, image: np.ndarray) -> None:
    rows, columns, channels = image.shape
    for row in range(rows * part // parts, rows * (part + 1) // parts):
        for channel in range(channels):
            for x in range(columns):
                image[row, x, channel] = smooth[channel, row, _HALO + x]


def l0_smooth(
    team: Team, image: np.ndarray, penalty: float, schedule: Sequence[float], joint: bool
) -> np.ndarray:
    rows, columns, channels = image.shape
    width = round_up(columns, POINT)
    target, smooth = aligned(channels, rows, _HALO + width), aligned(channels, rows, _HALO + width)
    team.run(_to_planes, rows, image, target, smooth)
    plan, taus, recursions = (
        fft.make_plan(rows),
        np.array(schedule),
        _recursions(rows, columns, tuple(schedule)),
    )
    scratches = [
        _Scratch(
            aligned(width // POINT, (rows | 1) * POINT),  # an odd length spreads strips over the cache sets
            aligned(2, 2, 2 * _HALO + width, fill=0),
            aligned(2, len(plan.twiddles) * POINT),
            aligned(LANES, 2 * POINT),
            aligned(2, (width + 1) * POINT, fill=0),
        )
        for _ in range(min(team.threads, channels))
    ]
    shared = aligned(rows, _HALO + width) if joint and channels > 1 else _OWN_EDGES

    def work(part: int, _parts: int, waiting: Iterator[int], steps: slice) -> None:
        for channel in waiting:  # shared, in case one core is slower
            _smooth_channel(
                smooth[channel], target[channel], columns, shared, penalty,
                taus[steps], recursions[steps], plan, scratches[part],
            )  # fmt: skip

    if shared is _OWN_EDGES:
        team.run(work, channels, iter(range(channels)), slice(None))
    else:
        for step in range(len(taus)):
            team.run(_shared_strength, rows, smooth, shared)
            team.run(work, channels, iter(range(channels)), slice(step, step + 1))
    result = aligned(*image.shape)
    team.run(_from_planes, rows, smooth, result)
    return result
