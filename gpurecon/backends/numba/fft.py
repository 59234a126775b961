"""Fourier transforms of eight complex columns at once.

A point is one vector: eight real parts, then eight imaginary parts. Lengths made of 2, 3 and 5 run as
Stockham passes; any other length becomes a convolution of such a length (Bluestein).
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from gpurecon.backends.numba.simd import LANES, helper, inlined, item, load, splat, store, swap_halves

POINT = 2 * LANES
_SIN_60 = np.sin(np.pi / 3)
_COS_72, _SIN_72, _COS_144, _SIN_144 = (f(k * np.pi / 5) for k in (2, 4) for f in (np.cos, np.sin))


class Plan(NamedTuple):
    """Complex tables hold (real, imaginary) pairs, for the forward direction."""

    radices: np.ndarray
    twiddles: np.ndarray  # one for each point of the passes
    chirp: np.ndarray  # empty unless Bluestein's method is needed
    chirp_spectrum: np.ndarray
    signs: np.ndarray  # (2, POINT): with swap_halves, multiplies by i (forward) or −i (inverse)


def _radices(length: int) -> list[int] | None:
    found = []
    for radix in (5, 3, 4, 2):
        while length % radix == 0:
            found.append(radix)
            length //= radix
    return found if length == 1 else None


def _pairs(values: np.ndarray) -> np.ndarray:
    return values.astype(np.complex64).view(np.float32).reshape(-1, 2)


@functools.lru_cache(maxsize=8)
def make_plan(length: int) -> Plan:
    size, chirp, spectrum = length, np.empty(0, complex), np.empty(0, complex)
    if _radices(length) is None:
        options = {n: radices for n in range(2 * length - 2, 4 * length) if (radices := _radices(n))}
        size = min(options, key=lambda n: n * len(options[n]))
        chirp = np.exp(-1j * np.pi * np.arange(length) ** 2 / length)
        wrapped = np.zeros(size, complex)
        wrapped[:length], wrapped[size - length + 1 :] = chirp.conj(), chirp[:0:-1].conj()
        spectrum = np.fft.fft(wrapped) / size
    return Plan(
        np.array(_radices(size), np.int64),
        _pairs(np.exp(-2j * np.pi * np.arange(size) / size)),
        _pairs(chirp),
        _pairs(spectrum),
        np.repeat(np.array([[-1, 1], [1, -1]], np.float32), LANES, axis=1),
    )


@inlined
def _times(value: Any, table: np.ndarray, index: int, signs: Any) -> Any:
    return value * item(table, 2 * index) + swap_halves(value) * (signs * item(table, 2 * index + 1))


@helper
def _pass(radix: int, stride: int, source: np.ndarray, target: np.ndarray, plan: Plan, inverse: int) -> None:
    twiddles, signs = plan.twiddles, load(plan.signs, inverse * POINT, POINT)
    gap, step = len(twiddles) // radix * POINT, stride * POINT
    for turn in range(0, len(twiddles) // radix, stride):
        for offset in range(0, step, POINT):
            at, to = turn * POINT + offset, radix * turn * POINT + offset
            a, b = load(source, at, POINT), load(source, at + gap, POINT)
            if radix == 4:
                c, d = load(source, at + 2 * gap, POINT), load(source, at + 3 * gap, POINT)
                even, odd, rotated = a + c, b + d, swap_halves(b - d) * signs
                store(target, to, even + odd)
                store(target, to + step, _times(a - c - rotated, twiddles, turn, signs))
                store(target, to + 2 * step, _times(even - odd, twiddles, 2 * turn, signs))
                store(target, to + 3 * step, _times(a - c + rotated, twiddles, 3 * turn, signs))
            elif radix == 2:
                store(target, to, a + b)
                store(target, to + step, _times(a - b, twiddles, turn, signs))
            elif radix == 3:
                c = load(source, at + 2 * gap, POINT)
                middle, rotated = a - (b + c) * 0.5, swap_halves(b - c) * signs * _SIN_60
                store(target, to, a + b + c)
                store(target, to + step, _times(middle - rotated, twiddles, turn, signs))
                store(target, to + 2 * step, _times(middle + rotated, twiddles, 2 * turn, signs))
            else:
                c, d = load(source, at + 2 * gap, POINT), load(source, at + 3 * gap, POINT)
                e = load(source, at + 4 * gap, POINT)
                outer, inner = swap_halves(b - e) * signs, swap_halves(c - d) * signs
                store(target, to, a + (b + e) + (c + d))
                middle, rotated = (
                    a + (b + e) * _COS_72 + (c + d) * _COS_144,
                    outer * _SIN_72 + inner * _SIN_144,
                )
                store(target, to + step, _times(middle - rotated, twiddles, turn, signs))
                store(target, to + 4 * step, _times(middle + rotated, twiddles, 4 * turn, signs))
                middle, rotated = (
                    a + (b + e) * _COS_144 + (c + d) * _COS_72,
                    outer * _SIN_144 - inner * _SIN_72,
                )
                store(target, to + 2 * step, _times(middle - rotated, twiddles, 2 * turn, signs))
                store(target, to + 3 * step, _times(middle + rotated, twiddles, 3 * turn, signs))


@helper
def _passes(points: np.ndarray, spare: np.ndarray, plan: Plan, inverse: int) -> None:
    """In place. The last pass keeps each point where it is, so it may read and write the same buffer."""
    source, other, stride = points, spare, np.int64(1)  # a literal would compile the pass twice
    for index, radix in enumerate(plan.radices):
        target = points if index == len(plan.radices) - 1 else other
        _pass(radix, stride, source, target, plan, inverse)
        source, other, stride = target, source, stride * radix


@helper
def _multiply(source: np.ndarray, table: np.ndarray, target: np.ndarray, plan: Plan, inverse: int) -> None:
    signs = load(plan.signs, inverse * POINT, POINT)
    for index in range(len(table)):
        store(target, index * POINT, _times(load(source, index * POINT, POINT), table, index, signs))


@helper
def transform(points: np.ndarray, spare: np.ndarray, plan: Plan, inverse: int) -> None:
    """The unscaled transform, in place. `spare` is (2, len(plan.twiddles)·POINT)."""
    if len(plan.chirp) == 0:
        _passes(points, spare[0], plan, inverse)
        return
    long = spare[1]
    _multiply(points, plan.chirp, long, plan, inverse)
    for index in range(len(plan.chirp), len(plan.twiddles)):
        store(long, index * POINT, splat(0, POINT))
    _passes(long, spare[0], plan, inverse)
    _multiply(long, plan.chirp_spectrum, long, plan, inverse)
    _passes(long, spare[0], plan, 1 - inverse)
    _multiply(long, plan.chirp, points, plan, inverse)
