"""Algorithm I, one channel at a time.

Eq. 24 is solved by Fourier transforms down the columns and along z, and a cyclic recursion along the rows.
The right side is kept in strips of 16 columns, which the transforms take as 8 complex ones. A slice's channel
stays on one thread, and so in its cache, for all steps. A volume's is shared out phase by phase.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpurecon.backends.numba import fft, simd
from gpurecon.backends.numba.fft import POINT
from gpurecon.backends.numba.pool import ThreadPool, aligned, round_up
from gpurecon.backends.numba.simd import LANES, helper, item, kernel, load, splat, store
from gpurecon.backends.operands import laplacian_eigenvalues

_HALO = POINT  # floats before each row of a plane; the last repeats the row's end
_OWN_EDGES = np.empty((0, 0, 0), np.float32)
_RIGHT_SIDE, _ALONG_Z, _SOLVE, _BACK_ALONG_Z, _UPDATE = _PHASES = range(5)


class _Tables(NamedTuple):
    pairs: np.ndarray  # (frequency blocks, LANES, 2): where a frequency and its negative lie in a strip
    down: fft.Plan
    up: fft.Plan
    columns: int
    aspect: float  # 0 for one slice
    penalty: float


class _Scratch(NamedTuple):
    gradients: np.ndarray  # (this row, the next and the next slice's; 3 directions; pitch)
    spare: np.ndarray  # for the transforms
    points: np.ndarray  # one line along z
    block: np.ndarray  # (LANES frequencies, 2·POINT)
    lines: np.ndarray  # (2, columns·POINT): eight frequencies along a row, and their solution


def _frequency_pairs(slices: int, rows: int) -> np.ndarray:
    """(blocks, LANES, 2): each (z, row) frequency with its negative, once. The last fills its block."""
    up, down = np.divmod(np.arange(slices * rows), rows)
    pairs = np.stack([up * rows + down, -up % slices * rows + -down % rows], axis=1)
    pairs = pairs[pairs[:, 0] <= pairs[:, 1]]
    return np.pad(pairs, ((0, -len(pairs) % LANES), (0, 0)), "edge").reshape(-1, LANES, 2)


@functools.lru_cache(maxsize=4)
def _recursions(shape: tuple[int, int, int], aspect: float, schedule: tuple[float, ...]) -> np.ndarray:
    """(steps, frequency blocks, 4, POINT): decay, wrap-round factor, gain and length of each row's solve.

    The inverse of d − τ(S + S⁻¹), S the shift, is a two-sided exponential, lost in rounding past that length.
    """
    slices, rows, columns = shape
    eigenvalues = laplacian_eigenvalues((slices, rows, 1), aspect).ravel()
    tau = np.array(schedule)[:, None, None]
    rest = 1 + tau * eigenvalues[_frequency_pairs(slices, rows)[..., 0]]
    root = np.sqrt(rest * (rest + 4 * tau))
    decay = 2 * tau / (rest + 2 * tau + root)
    length = np.minimum(np.ceil(np.log(1e-8) / np.log(decay)), columns).max(axis=2, keepdims=True)
    parts = decay, 1 / (1 - decay**columns), 1 / (2 * slices * rows * root), length
    table = np.stack(np.broadcast_arrays(*parts), axis=2, dtype=np.float32)
    return np.concatenate([table, table], axis=3)


@helper
def _flat_gradients(
    smooth: np.ndarray, z: int, row: int, shared: np.ndarray, threshold: float, tables: _Tables,
    out: np.ndarray,
) -> None:  # fmt: skip
    """Eq. 23: the gradients of one row that are too weak to be edges."""
    here, above, lower = smooth[z, row], smooth[z, row - 1], smooth[z - 1, row]
    across_out, down_out, up_out = out[0], out[1], out[2]
    for x in range(_HALO, _HALO + tables.columns, POINT):
        value = load(here, x, POINT)
        across, down = value - load(here, x - 1, POINT), value - load(above, x, POINT)
        strength = load(shared[z, row], x, POINT) if len(shared) else across * across + down * down
        if tables.aspect:
            up = (value - load(lower, x, POINT)) * tables.aspect
            if not len(shared):
                strength += up * up
            store(up_out, x, simd.keep_up_to(up, strength, threshold))
        store(across_out, x, simd.keep_up_to(across, strength, threshold))
        store(down_out, x, simd.keep_up_to(down, strength, threshold))
    across_out[_HALO + tables.columns] = across_out[_HALO]


@helper
def _right_side(
    smooth: np.ndarray, target: np.ndarray, z: int, shared: np.ndarray, tau: float, strips: np.ndarray,
    tables: _Tables, gradients: np.ndarray,
) -> None:  # fmt: skip
    slices, rows, _ = smooth.shape
    threshold, higher = tables.penalty / tau, gradients[2]
    for row in range(-1, rows):
        here, below = gradients[row & 1], gradients[(row + 1) & 1]
        _flat_gradients(smooth, z, (row + 1) % rows, shared, threshold, tables, below)
        if row < 0:
            continue
        if tables.aspect:
            _flat_gradients(smooth, (z + 1) % slices, row, shared, threshold, tables, higher)
        for strip in range(len(strips)):
            x = _HALO + strip * POINT
            divergence = load(here[0], x + 1, POINT) - load(here[0], x, POINT)
            divergence += load(below[1], x, POINT) - load(here[1], x, POINT)
            if tables.aspect:
                divergence += (load(higher[2], x, POINT) - load(here[2], x, POINT)) * tables.aspect
            misfit = load(target[z, row], x, POINT) - load(smooth[z, row], x, POINT)
            store(strips[strip], (z * rows + row) * POINT, misfit + divergence * tau)


@helper
def _recur(line: np.ndarray, solved: np.ndarray, columns: int, recursion: np.ndarray) -> None:
    decay, wrap, gain = (
        load(recursion, 0, POINT),
        load(recursion, POINT, POINT),
        load(recursion, 2 * POINT, POINT),
    )
    last = (columns - 1) * POINT
    rightward = leftward = splat(0, POINT)
    length = int(item(recursion, 3 * POINT))
    for at in range((columns - length) * POINT, last + 1, POINT):  # what enters from the other end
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
def _solve_rows(
    groups: range, strips: np.ndarray, recursions: np.ndarray, tables: _Tables, scratch: _Scratch
) -> None:
    """Frequencies k and −k of a complex column hold the spectra of its two real columns."""
    block, line, solved = scratch.block, scratch.lines[0], scratch.lines[1]
    pitch = 2 * POINT
    for group in groups:
        pairs = tables.pairs[group]
        for index, strip in enumerate(strips):
            for lane in range(LANES):
                plus, minus = item(pairs, 2 * lane) * POINT, item(pairs, 2 * lane + 1) * POINT
                real, imaginary = load(strip, plus, LANES), load(strip, plus + LANES, LANES)
                mirror_real, mirror_imaginary = load(strip, minus, LANES), load(strip, minus + LANES, LANES)
                store(block, lane * pitch, real + mirror_real)
                store(block, lane * pitch + LANES, imaginary - mirror_imaginary)
                store(block, lane * pitch + 2 * LANES, imaginary + mirror_imaginary)
                store(block, lane * pitch + 3 * LANES, mirror_real - real)
            for quarter in range(4):
                at = (index * POINT + quarter // 2 * LANES) * POINT + quarter % 2 * LANES
                simd.transpose(block, quarter * LANES, pitch, line, at, POINT)
        _recur(line, solved, tables.columns, recursions[group])
        for index, strip in enumerate(strips):
            for quarter in range(4):
                at = (index * POINT + quarter // 2 * LANES) * POINT + quarter % 2 * LANES
                simd.transpose(solved, at, POINT, block, quarter * LANES, pitch)
            for lane in range(LANES):
                plus, minus = item(pairs, 2 * lane) * POINT, item(pairs, 2 * lane + 1) * POINT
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


@helper
def _transform_along_z(
    strip: np.ndarray, row: int, rows: int, inverse: int, plan: fft.Plan, scratch: _Scratch
) -> None:
    slices = len(scratch.points) // POINT
    for z in range(slices):
        store(scratch.points, z * POINT, load(strip, (z * rows + row) * POINT, POINT))
    fft.transform(scratch.points, scratch.spare, plan, inverse)
    for z in range(slices):
        store(strip, (z * rows + row) * POINT, load(scratch.points, z * POINT, POINT))


@helper
def _update(smooth: np.ndarray, z: int, strips: np.ndarray, columns: int) -> None:
    for row, values in enumerate(smooth[z]):
        for index, strip in enumerate(strips):
            x, at = _HALO + index * POINT, (z * smooth.shape[1] + row) * POINT
            store(values, x, load(values, x, POINT) + load(strip, at, POINT))
        values[_HALO - 1] = values[_HALO + columns - 1]


@kernel
def _advance(
    part: int, parts: int, first_phase: int, last_phase: int, smooth: np.ndarray, target: np.ndarray,
    shared: np.ndarray, schedule: np.ndarray, recursions: np.ndarray, strips: np.ndarray, tables: _Tables,
    scratch: _Scratch,
) -> None:  # fmt: skip
    """One channel's share of some phases of some steps."""
    slices, rows, _ = smooth.shape
    lines, groups = len(strips) * rows if slices > 1 else 0, len(tables.pairs)
    for step, tau in enumerate(schedule):
        for phase in range(first_phase, last_phase + 1):
            inverse = np.int64(phase > _SOLVE)
            if phase == _SOLVE:
                own = range(groups * part // parts, groups * (part + 1) // parts)
                _solve_rows(own, strips, recursions[step], tables, scratch)
            elif phase in (_ALONG_Z, _BACK_ALONG_Z):
                for line in range(lines * part // parts, lines * (part + 1) // parts):
                    _transform_along_z(strips[line // rows], line % rows, rows, inverse, tables.up, scratch)
            else:
                for z in range(slices * part // parts, slices * (part + 1) // parts):
                    if phase == _RIGHT_SIDE:
                        _right_side(smooth, target, z, shared, tau, strips, tables, scratch.gradients)
                    for strip in range(len(strips)):  # by index, so that Numba knows it to be contiguous
                        fft.transform(strips[strip, z * rows * POINT :], scratch.spare, tables.down, inverse)
                    if phase == _UPDATE:
                        _update(smooth, z, strips, tables.columns)


@kernel
def _shared_strength(part: int, parts: int, smooth: np.ndarray, aspect: float, strength: np.ndarray) -> None:
    channels, slices, rows, pitch = smooth.shape
    for line in range(slices * rows * part // parts, slices * rows * (part + 1) // parts):
        z, row = divmod(line, rows)
        for x in range(_HALO, pitch, POINT):
            squares = splat(0, POINT)
            for volume in smooth:
                value = load(volume[z, row], x, POINT)
                across = value - load(volume[z, row], x - 1, POINT)
                down = value - load(volume[z, row - 1], x, POINT)
                squares += across * across + down * down
                if aspect:
                    up = (value - load(volume[z - 1, row], x, POINT)) * aspect
                    squares += up * up
            store(strength[z, row], x, squares * np.float32(1 / channels))


@kernel
def _to_planes(part: int, parts: int, image: np.ndarray, target: np.ndarray, smooth: np.ndarray) -> None:
    rows, columns, slices, channels = image.shape
    for row in range(rows * part // parts, rows * (part + 1) // parts):
        for z in range(slices):
            for channel in range(channels):
                values = target[channel, z, row]
                simd.clear(values)
                for x in range(columns):
                    values[_HALO + x] = image[row, x, z, channel]
                values[_HALO - 1] = image[row, columns - 1, z, channel]
                for x in range(0, len(values), POINT):
                    store(smooth[channel, z, row], x, load(values, x, POINT))


@kernel
def _from_planes(part: int, parts: int, smooth: np.ndarray, image: np.ndarray) -> None:
    rows, columns, slices, channels = image.shape
    for row in range(rows * part // parts, rows * (part + 1) // parts):
        for z in range(slices):
            for channel in range(channels):
                for x in range(columns):
                    image[row, x, z, channel] = smooth[channel, z, row, _HALO + x]


def _scratch(tables: _Tables, slices: int, width: int) -> _Scratch:
    return _Scratch(
        aligned(3, 3, 2 * _HALO + width, fill=0),
        aligned(2, max(len(tables.down.twiddles), len(tables.up.twiddles)) * POINT),
        aligned(slices * POINT),
        aligned(LANES, 2 * POINT),
        aligned(2, (width + 1) * POINT, fill=0),
    )


def l0_smooth(
    pool: ThreadPool, image: np.ndarray, penalty: float, schedule: Sequence[float], joint: bool, aspect: float
) -> np.ndarray:
    rows, columns, slices, channels = image.shape
    width, aspect = round_up(columns, POINT), aspect * (slices > 1)
    target, smooth = (aligned(channels, slices, rows, _HALO + width) for _ in range(2))
    pool.run(_to_planes, rows, image, target, smooth)
    plans = fft.make_plan(rows), fft.make_plan(slices)
    tables = _Tables(_frequency_pairs(slices, rows), *plans, columns, aspect, penalty)
    taus, recursions = np.array(schedule), _recursions((slices, rows, columns), aspect, tuple(schedule))
    scratches = [_scratch(tables, slices, width) for _ in range(pool.threads)]
    # An odd length spreads the strips over the cache sets.
    strips = aligned(
        1 if slices > 1 else min(pool.threads, channels), width // POINT, (slices * rows | 1) * POINT
    )
    shared = aligned(slices, rows, _HALO + width) if joint and channels > 1 else _OWN_EDGES

    def operands(channel: int, steps: slice) -> tuple[np.ndarray, ...]:
        return smooth[channel], target[channel], shared, taus[steps], recursions[steps]

    def whole_channels(part: int, _parts: int, waiting: Iterator[int], steps: slice) -> None:
        for channel in waiting:  # shared, in case one core is slower
            _advance(
                0, 1, _RIGHT_SIDE, _UPDATE, *operands(channel, steps), strips[part], tables, scratches[part]
            )

    def one_phase(part: int, parts: int, phase: int, channel: int, steps: slice) -> None:
        _advance(part, parts, phase, phase, *operands(channel, steps), strips[0], tables, scratches[part])

    at_once = len(taus) if shared is _OWN_EDGES and slices == 1 else 1
    for steps in (slice(step, step + at_once) for step in range(0, len(taus), at_once)):
        if shared is not _OWN_EDGES:
            pool.run(_shared_strength, slices * rows, smooth, aspect, shared)
        if slices == 1:
            pool.run(whole_channels, channels, iter(range(channels)), steps)
        else:
            for channel, phase in itertools.product(range(channels), _PHASES):
                pool.run(one_phase, slices, phase, channel, steps)
    result = target.reshape(-1)[: image.size].reshape(image.shape)  # which has served
    pool.run(_from_planes, rows, smooth, result)
    return result
