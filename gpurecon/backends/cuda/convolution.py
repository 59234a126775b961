"""FBP's filter by cuFFT. The plans are its own, since CuPy's cache would keep their work areas."""

from typing import Any

import cupy
import numpy as np
from cupy.cuda import cufft
from cupyx.scipy.fft import get_fft_plan

from gpurecon.arrays import Array
from gpurecon.backends.lazy import assign, update


class Convolution:
    def __init__(self, response: np.ndarray) -> None:
        self._size = 2 * (len(response) - 1)
        # cuFFT leaves out the 1/n.
        self._factors = cupy.asarray((response[:, None] / self._size).astype(np.float32))
        self._plans: dict[int, tuple[Any, Any]] = {}  # for the last number of lines

    def __call__(self, sinogram: Array) -> Array:
        views, cells, *others = sinogram.shape
        padded = cupy.zeros((views, *others, self._size), np.float32)
        assign(padded[..., :cells].transpose(0, 3, 1, 2), sinogram)
        lines = padded.reshape(-1, self._size)
        spectrum = cupy.empty((len(lines), len(self._factors)), np.complex64)
        if len(lines) not in self._plans:
            self._plans.clear()
            self._plans[len(lines)] = (
                get_fft_plan(lines, axes=(1,), value_type="R2C"),
                get_fft_plan(spectrum, shape=(self._size,), axes=(1,), value_type="C2R"),
            )
        forward, inverse = self._plans[len(lines)]
        forward.fft(lines, spectrum, cufft.CUFFT_FORWARD)
        update(spectrum.view(np.float32).reshape(len(lines), -1, 2), np.multiply, self._factors)
        inverse.fft(spectrum, lines, cufft.CUFFT_INVERSE)
        return padded.transpose(0, 3, 1, 2)
