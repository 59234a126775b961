"""Launching rings.cu."""

import cupy
import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.cuda.launch import kernel
from gpurecon.backends.lazy import computed, lazy, medians

_VALUES_AT_ONCE = 2**24


def _ranked(planes: Array) -> tuple[Array, Array]:
    ranks = cupy.empty(planes.shape, np.int32)
    ranked = cupy.empty_like(planes)
    kernel("rings", "rank_views").over(planes.size, planes, *planes.shape[1:], planes.size, ranks, ranked)
    return ranks, ranked


def without_stripes(sinogram: Array, width: int, most_drift: float) -> Array:
    views, cells = sinogram.shape[-2:]
    given = sinogram.reshape(-1, views, cells)
    out = cupy.empty_like(given)
    count = max(1, _VALUES_AT_ONCE // (views * cells))
    for run in (slice(first, first + count) for first in range(0, len(given), count)):
        planes = given[run]
        ranks, ranked = _ranked(planes)
        excess = cupy.empty_like(planes)
        kernel("rings", "excess_in_row").over(planes.size, ranked, cells, width, planes.size, excess)
        steady = lazy(_ranked(excess)[1][:, (views - 1) // 2 : views // 2 + 1]).mean(axis=1, keepdims=True)
        sizes = abs(lazy(excess.transpose(1, 2, 0)))
        most = lazy(cupy.asarray(most_drift * medians(sizes, sizes > 0).astype(np.float32)[:, None, None]))
        drift = computed(np.clip(lazy(excess) - steady, -most, most))
        kernel("rings", "remove_stripes").over(
            planes.size,
            planes,
            ranks,
            computed(steady),
            drift,
            views,
            cells,
            views // 2 + 1,
            planes.size,
            out[run],
        )
    return out.reshape(sinogram.shape)
