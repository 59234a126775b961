"""Algorithm I, by cuFFT and l0.cu."""

from collections.abc import Sequence

import cupy
import numpy as np
from cupy.cuda import cufft
from cupyx.scipy.fft import get_fft_plan

from gpurecon.arrays import Array
from gpurecon.backends.cuda.formulas import Formula
from gpurecon.backends.cuda.launch import ROW_BLOCK, kernel, pixel_grid
from gpurecon.backends.operands import gradient_axes, laplacian_eigenvalues


class Smoother:
    """The plans and buffers for one shape of image. Each step is two kernels and two batched transforms."""

    def __init__(self, shape: tuple[int, ...], aspect: float, schedule: Sequence[float]) -> None:
        rows, columns, slices, channels = shape
        sides = (slices, rows, columns)[-gradient_axes(shape) :]
        axes = tuple(range(1, len(sides) + 1))
        half = columns // 2 + 1
        self._aspect = aspect
        self._schedule = schedule
        self._planes = cupy.empty((channels, *sides), np.float32)
        self._change = cupy.empty((channels, *sides[:-1], half), np.complex64)
        self._forward = get_fft_plan(self._planes, axes=axes, value_type="R2C")
        self._inverse = get_fft_plan(self._change, shape=sides, axes=axes, value_type="C2R")
        eigenvalues = laplacian_eigenvalues((slices, rows, columns), aspect)
        self._eigenvalues = cupy.asarray(np.ascontiguousarray(eigenvalues[..., :half], np.float32))

    def __call__(self, image: Array, penalty: float, joint: bool) -> Array:
        rows, columns, slices, channels = image.shape
        right_side, solve = (
            kernel("l0", name, AXES=gradient_axes(image.shape)) for name in ("l0_right_side", "l0_solve")
        )
        frequencies = self._eigenvalues.size
        spectrum = cupy.empty_like(self._change)

        def add_to_spectrum(planes: Array, tau: float) -> None:
            self._forward.fft(planes, self._change, cufft.CUFFT_FORWARD)
            solve.over(
                frequencies,
                self._change,
                spectrum,
                self._eigenvalues,
                frequencies,
                channels,
                tau,
                channels / image.size,
            )

        target = Formula.of(image.transpose(3, 2, 0, 1)).copy().reshape(self._planes.shape)
        smooth = target.copy()
        add_to_spectrum(smooth, 0)
        for tau in self._schedule:
            right_side(
                pixel_grid(rows, columns, slices),
                ROW_BLOCK,
                smooth,
                target,
                *image.shape,
                self._aspect,
                penalty / tau,
                tau,
                joint,
                self._planes,
            )
            add_to_spectrum(self._planes, tau)
            self._inverse.fft(self._change, smooth, cufft.CUFFT_INVERSE)
        return Formula.of(smooth.reshape(channels, slices, rows, columns).transpose(2, 3, 1, 0)).copy()
