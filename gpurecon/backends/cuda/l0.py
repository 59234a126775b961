"""Algorithm I by cuFFT and l0.cu."""

from collections.abc import Sequence

import cupy
import numpy as np
from cupy.cuda import cufft
from cupyx.scipy.fft import get_fft_plan

from gpurecon.arrays import Array, channels_first, channels_last
from gpurecon.backends.cuda.launch import ROW_BLOCK, blocks, kernel, pixel_grid
from gpurecon.backends.operands import laplacian_eigenvalues


class Smoother:
    """The plans and buffers for one shape of image. Each step is two kernels and two batched transforms."""

    def __init__(self, rows: int, columns: int, channels: int) -> None:
        self._planes = cupy.empty((channels, rows, columns), np.float32)
        self._change = cupy.empty((channels, rows, columns // 2 + 1), np.complex64)
        self._forward = get_fft_plan(self._planes, axes=(1, 2), value_type="R2C")
        self._inverse = get_fft_plan(self._change, shape=(rows, columns), axes=(1, 2), value_type="C2R")
        eigenvalues = (
            laplacian_eigenvalues(rows)[:, None] + laplacian_eigenvalues(columns)[: columns // 2 + 1]
        )
        self._eigenvalues = cupy.asarray(eigenvalues.astype(np.float32))

    def __call__(self, image: Array, penalty: float, schedule: Sequence[float], joint: bool) -> Array:
        rows, columns, channels = image.shape
        right_side, solve = kernel("l0", "l0_right_side", channels), kernel("l0", "l0_solve", channels)
        frequencies, scale = self._eigenvalues.size, 1 / (rows * columns)
        target = channels_first(image)
        smooth, spectrum = target.copy(), cupy.empty_like(self._change)
        self._forward.fft(smooth, spectrum, cufft.CUFFT_FORWARD)
        spectrum *= scale
        for tau in schedule:
            right_side(
                pixel_grid(rows, columns), ROW_BLOCK,
                smooth, target, rows, columns, penalty / tau, tau, joint, self._planes,
            )  # fmt: skip
            self._forward.fft(self._planes, self._change, cufft.CUFFT_FORWARD)
            solve(
                (blocks(frequencies, 256),), (256,),
                self._change, spectrum, self._eigenvalues, frequencies, tau, scale,
            )  # fmt: skip
            self._inverse.fft(self._change, smooth, cufft.CUFFT_INVERSE)
        return channels_last(smooth)
