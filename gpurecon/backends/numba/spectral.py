"""Steps on each voxel's channels, each in one pass over the image."""

import math

import numpy as np

from gpurecon.backends.numba import simd
from gpurecon.backends.numba.pool import ThreadPool, aligned, round_up
from gpurecon.backends.numba.simd import LANES, item, kernel, load, load_first, splat, store_first
from gpurecon.backends.operands import Momentum

_NOTHING = np.empty((0, 1), np.float32)


@kernel
def _recombine(
    part: int, parts: int, principal: np.ndarray, weak: np.ndarray, basis: np.ndarray, least: float,
    previous: np.ndarray, size: float, share: np.ndarray, image: np.ndarray, ahead: np.ndarray,
) -> None:  # fmt: skip
    (voxels, channels), count, pitch, apart = (
        image.shape,
        weak.shape[1],
        basis.shape[1],
        min(len(principal), 1),
    )
    for voxel in range(voxels * part // parts, voxels * (part + 1) // parts):
        along, first = splat(0, LANES), item(principal, voxel) if apart else np.float32(0)
        for group in range(0, channels, LANES):
            at, lanes = voxel * channels + group, channels - group
            value = load(basis, group, LANES) * first
            for index in range(count):
                value += load(basis, (index + apart) * pitch + group, LANES) * item(
                    weak, voxel * count + index
                )
            value = simd.maximum(least, value)
            along += (value - load_first(previous, at, lanes)) * load(basis, group, LANES)
            store_first(image, at, value, lanes)
        left_out = simd.total(along) if apart else np.float32(0)
        own = size * item(share, voxel) if len(share) else size
        for group in range(0, channels, LANES):
            at, lanes = voxel * channels + group, channels - group
            value = load_first(image, at, lanes)
            change = value - load_first(previous, at, lanes) - load(basis, group, LANES) * left_out
            store_first(ahead, at, value + change * own, lanes)


def _by_voxel(values: np.ndarray | None) -> np.ndarray:
    return _NOTHING if values is None else values.reshape(math.prod(values.shape[:3]), values.shape[3])


def recombine(
    pool: ThreadPool,
    principal: np.ndarray | None,
    weak: np.ndarray,
    basis: np.ndarray,
    least: float,
    momentum: Momentum,
) -> tuple[np.ndarray, np.ndarray]:
    previous, size, share = momentum
    padded, image, ahead = (
        aligned(len(basis), round_up(basis.shape[1], LANES), fill=0),
        aligned(*previous.shape),
        aligned(*previous.shape),
    )
    padded[:, : basis.shape[1]] = basis
    pool.run(
        _recombine,
        len(image),
        _by_voxel(principal),
        _by_voxel(weak),
        padded,
        float(least),
        _by_voxel(previous),
        float(size),
        _by_voxel(share),
        _by_voxel(image),
        _by_voxel(ahead),
    )
    return image, ahead
