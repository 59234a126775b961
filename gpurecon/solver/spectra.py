"""A scan's principal spectral components."""

from collections.abc import Sequence

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends.lazy import channel_products, joined
from gpurecon.prep.noise import smoothed

_EDGE_LAG = 5  # cells
_VALUES_AT_ONCE = 2**17


def components_by_edges(sinograms: Sequence[Array]) -> np.ndarray:
    """Orthonormal columns, by how much of the sinograms' edges each explains."""
    _, cells, _, channels = sinograms[0].shape
    if channels == 1:
        return np.ones((1, 1))
    lag = min(_EDGE_LAG, cells - 1)
    count = max(1, _VALUES_AT_ONCE // sinograms[0].size)
    scatter = np.zeros((1, 1))
    for first in range(0, len(sinograms), count):
        smooth = smoothed(joined(sinograms[first : first + count]))
        scatter = scatter + to_host(channel_products(smooth[:, lag:] - smooth[:, : smooth.shape[1] - lag]))
    return np.linalg.eigh(scatter).eigenvectors[:, ::-1]
