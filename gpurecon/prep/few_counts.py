"""Line integrals without the logarithm's bias, for readings of a few photons.

With λ the photons that a reading's neighbours lead one to expect, log(flat / λ) + (λ − N) / λ is linear in
the count N, so its mean is right. Its weight is λ.
"""

import numpy as np

from gpurecon.arrays import Array, module_of
from gpurecon.prep.kinds import is_whole

_FEW = 6  # photons
_FEW_SHARE = 0.2  # a slice is treated so if this share of its readings has fewer
_ENOUGH = 12  # photons, above which the logarithm is kept
_POOLED = 120  # photons in the open beam of all channels, with which no neighbouring cells are needed


def _box(values: Array, channels: int, views: int, cells: int) -> Array:
    """The mean within these distances."""
    xp = module_of(values)
    for axis, radius in ((-3, channels), (-2, views), (-1, cells)):
        size = values.shape[axis]
        index = np.pad(np.arange(size), radius, mode="symmetric")
        shifted = (
            xp.take(values, xp.asarray(index[at : at + size]), axis=axis) for at in range(2 * radius + 1)
        )
        values = sum(shifted) / (2 * radius + 1)
    return values


def _expected(counts: Array, beam: Array) -> Array:
    """All channels together show the detail, and a wide neighbourhood the channel's part of it."""
    xp = module_of(counts)
    channels = counts.shape[-3]
    total_beam = beam.sum(axis=-3, keepdims=True)
    passed = counts.sum(axis=-3, keepdims=True) / total_beam
    detail = xp.where(total_beam < _POOLED, _box(passed, 0, 1, 2), passed)
    if channels == 1:
        return beam * detail
    return beam * detail * _box(counts / beam, min(channels // 12, 4), 2, 6) / (_box(passed, 0, 2, 6) + 1e-9)


def without_bias(
    sinogram: Array, signal: Array, counts: Array, beam: Array, masked: Array
) -> tuple[Array, Array]:
    """The sinogram and its weights. `signal` is the `counts` above the dark, with zeros raised a little."""
    xp = module_of(sinogram)
    planes = (-3, -2, -1)
    few = ((counts < _FEW) & ~masked).mean(axis=planes, keepdims=True) > _FEW_SHARE
    if not bool(few.any()) or not is_whole(counts):
        return sinogram, signal
    counts = xp.where(masked, beam * xp.exp(-sinogram), counts)
    expected = xp.maximum(_expected(counts, beam), 1e-3)
    few = (
        few
        & (expected < _ENOUGH)
        & (expected > 0.1)
        & (xp.abs(counts - expected) < 5 * xp.sqrt(expected) + 3)
    )
    linear = xp.log(beam / expected) + 1 - counts / expected
    return xp.where(few, linear, sinogram), xp.where(few, expected, signal)
