"""Work that is separate for each detector row, a few rows at a time: in the cache, and on all threads."""

from collections.abc import Callable

import numpy as np

from gpurecon.arrays import Array
from gpurecon.threads import on_threads

_VALUES_AT_ONCE = 2**18


def by_rows(work: Callable[..., tuple[Array, ...]], *arrays: Array) -> tuple[Array, ...]:
    """`work(*arrays)`. The first is (rows, channels, views, detectors), and the others broadcast to it."""
    first = arrays[0]
    if not isinstance(first, np.ndarray) or first.ndim < 4 or first.size < 2 * _VALUES_AT_ONCE:
        return work(*arrays)
    count = max(1, _VALUES_AT_ONCE // first[0].size)

    def some(row: int) -> tuple[np.ndarray, ...]:
        rows = slice(row, row + count)
        return work(*(each[rows] if each.shape[:-3] == first.shape[:1] else each for each in arrays))

    firsts = some(0)
    results = tuple(np.empty((len(first), *part.shape[1:]), part.dtype) for part in firsts)

    def fill(row: int) -> None:
        for result, part in zip(results, some(row) if row else firsts, strict=True):
            result[row : row + count] = part

    for _ in on_threads(fill, range(0, len(first), count)):
        pass
    return results
