"""Resampling each view by a homography, as one sparse matrix for each view."""

import numpy as np
import scipy.sparse

from gpurecon.backends.operands import Warp, cubic_taps


def _matrix(warp: Warp, view: int) -> scipy.sparse.csr_array:
    """(written cells, read cells)."""
    written = np.indices(warp.written).reshape(2, -1)
    *places, depth = warp.matrices[view, 0].astype(float) @ np.vstack([written, np.ones(written.shape[1])])
    taps = []
    for place, size in zip(places, warp.read, strict=True):
        place = place / np.where(depth > 0, depth, 1)
        sources, weights = cubic_taps(
            place.clip(0, size - 1) if warp.repeats_edges else place.clip(-2, size + 1)
        )
        is_read = warp.repeats_edges | ((sources >= 0) & (sources < size))
        taps.append((sources.clip(0, size - 1), weights * is_read * (depth > 0)))
    (cells, across), (rows, up) = taps
    sources = (cells[:, None] * warp.read[1] + rows).ravel()
    targets = np.tile(np.arange(len(depth)), 16)
    return scipy.sparse.csr_array(
        ((across[:, None] * up).ravel(), (targets, sources)), shape=(len(depth), np.prod(warp.read))
    )


def warped(sinogram: np.ndarray, warp: Warp, adjoint: bool) -> np.ndarray:
    views, _, _, channels = sinogram.shape
    out = np.empty((views, *(warp.read if adjoint else warp.written), channels), np.float32)
    for view in range(views):
        matrix = _matrix(warp, view)
        values = (matrix.T if adjoint else matrix) @ sinogram[view].reshape(-1, channels)
        out[view] = values.reshape(out.shape[1:])
    return out
