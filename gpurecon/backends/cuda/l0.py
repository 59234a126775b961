"""Algorithm I by cuFFT and l0.cu."""

from collections.abc import Sequence

import cupy
import numpy as np
from cupy.cuda import cufft
from cupyx.scipy.fft import get_fft_plan

from gpurecon.arrays import Array
from gpurecon.backends.cuda.launch import ROW_BLOCK, blocks, kernel, pixel_grid
from gpurecon.backends.operands import gradient_axes, laplacian_eigenvalues


class Smoother:
    """The plans and buffers for one shape of image. Each step is two kernels and two batched transforms."""

    def __init__(self, shape: tuple[int, ...], aspect: float) -> None:
        rows, columns, slices, channels = shape
        sides = (slices, rows, columns)[-gradient_axes(shape) :]
        axes, half = tuple(range(1, len(sides) + 1)), columns // 2 + 1
        self._aspect = aspect
        self._planes = cupy.empty((channels, *sides), np.float32)
        self._change = cupy.empty((channels, *sides[:-1], half), np.complex64)
        self._forward = get_fft_plan(self._planes, axes=axes, value_type="R2C")
        self._inverse = get_fft_plan(self._change, shape=sides, axes=axes, value_type="C2R")
        eigenvalues = laplacian_eigenvalues((slices, rows, columns), aspect)[..., :half]
        self._eigenvalues = cupy.asarray(np.ascontiguousarray(eigenvalues, np.float32))

    def __call__(self, image: Array, penalty: float, schedule: Sequence[float], joint: bool) -> Array:
        rows, columns, slices, channels = image.shape
        right_side, solve = (
            kernel("l0", name, channels, AXES=gradient_axes(image.shape))
            for name in ("l0_right_side", "l0_solve")
        )
        frequencies, scale = self._eigenvalues.size, 1 / (slices * rows * columns)
        target = image.transpose(3, 2, 0, 1).copy().reshape(self._planes.shape)
        smooth, spectrum = target.copy(), cupy.empty_like(self._change)
        self._forward.fft(smooth, spectrum, cufft.CUFFT_FORWARD)
        spectrum *= scale
        for tau in schedule:
            right_side(
                pixel_grid(rows, columns, slices), ROW_BLOCK,
                smooth, target, rows, columns, slices, self._aspect, penalty / tau, tau, joint, self._planes,
            )  # fmt: skip
            self._forward.fft(self._planes, self._change, cufft.CUFFT_FORWARD)
            solve(
                (blocks(frequencies, 256),), (256,),
                self._change, spectrum, self._eigenvalues, frequencies, tau, scale,
            )  # fmt: skip
            self._inverse.fft(self._change, smooth, cufft.CUFFT_INVERSE)
        return smooth.reshape(channels, slices, rows, columns).transpose(2, 3, 1, 0).copy()
