"""Resampling each view by a homography. Threads share out the views, so the adjoint can scatter."""

import numpy as np

from gpurecon.backends.numba.pool import ThreadPool, aligned
from gpurecon.backends.numba.simd import inlined, kernel
from gpurecon.backends.operands import Warp


@inlined
def _taps(place: float, size: int, repeats_edges: bool, sources: np.ndarray, weights: np.ndarray) -> None:
    """Keys's cubic."""
    place = min(max(place, 0.0), size - 1.0) if repeats_edges else min(max(place, -2.0), size + 1.0)
    whole = int(place + 2) - 2
    after = place - whole
    before = 1 - after
    weights[0] = -0.5 * after * before * before
    weights[1] = (1.5 * after - 2.5) * after * after + 1
    weights[2] = (1.5 * before - 2.5) * before * before + 1
    weights[3] = -0.5 * before * after * after
    for tap in range(4):
        source = whole - 1 + tap
        sources[tap] = min(max(source, 0), size - 1)
        if sources[tap] != source and not repeats_edges:
            weights[tap] = 0


@kernel
def _warp(
    matrices: np.ndarray, repeats_edges: bool, adjoint: bool, read: np.ndarray, written: np.ndarray,
    sources: np.ndarray, weights: np.ndarray,
) -> None:  # fmt: skip
    """The adjoint adds `written` to `read`."""
    _, cells, rows, channels = read.shape
    at_cells, at_rows, across, up = sources[0], sources[1], weights[0], weights[1]
    for view in range(len(written)):
        matrix = matrices[view, 0]
        for cell in range(written.shape[1]):
            for row in range(written.shape[2]):
                depth = matrix[2, 0] * cell + matrix[2, 1] * row + matrix[2, 2]
                if depth <= 0:
                    continue
                nearness = 1 / depth
                x = (matrix[0, 0] * cell + matrix[0, 1] * row + matrix[0, 2]) * nearness
                y = (matrix[1, 0] * cell + matrix[1, 1] * row + matrix[1, 2]) * nearness
                if not (repeats_edges or (-2 < x < cells + 1 and -2 < y < rows + 1)):
                    continue
                _taps(x, cells, repeats_edges, at_cells, across)
                _taps(y, rows, repeats_edges, at_rows, up)
                for channel in range(channels):
                    value = written[view, cell, row, channel]
                    for i in range(4):
                        for j in range(4):
                            if adjoint:
                                read[view, at_cells[i], at_rows[j], channel] += across[i] * up[j] * value
                            else:
                                value += across[i] * up[j] * read[view, at_cells[i], at_rows[j], channel]
                    if not adjoint:
                        written[view, cell, row, channel] = value


def warped(pool: ThreadPool, sinogram: np.ndarray, warp: Warp, adjoint: bool) -> np.ndarray:
    views, _, _, channels = sinogram.shape
    out = aligned(views, *(warp.read if adjoint else warp.written), channels, fill=0)
    given = sinogram if sinogram.flags.writeable else sinogram.copy()
    read, written = (out, given) if adjoint else (given, out)

    def work(part: int, parts: int) -> None:
        run = slice(views * part // parts, views * (part + 1) // parts)
        scratch = np.zeros((2, 4), np.uint32), np.zeros((2, 4), np.float32)
        _warp(warp.matrices[run], warp.repeats_edges, adjoint, read[run], written[run], *scratch)

    pool.run(work, views)
    return out
