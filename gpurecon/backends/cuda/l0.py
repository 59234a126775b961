"""Algorithm I: by cuFFT and l0.cu, or for a small slice in one launch of l0_planes.cu."""

from collections.abc import Sequence

import cupy
import numpy as np
from cupy.cuda import cufft
from cupyx.scipy.fft import get_fft_plan

from gpurecon.arrays import Array
from gpurecon.backends.cuda.formulas import Formula
from gpurecon.backends.cuda.launch import ROW_BLOCK, blocks, kernel, pixel_grid
from gpurecon.backends.cuda.small_slices import is_small_slice
from gpurecon.backends.operands import gradient_axes, laplacian_eigenvalues


def _on_device(values: np.ndarray, kind: type = np.float32) -> Array:
    return cupy.asarray(np.ascontiguousarray(values, kind))


class CufftSmoother:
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
        self._eigenvalues = _on_device(laplacian_eigenvalues((slices, rows, columns), aspect)[..., :half])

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


class PlaneSmoother:
    """The tables for one shape of slice."""

    def __init__(self, shape: tuple[int, ...], schedule: Sequence[float]) -> None:
        rows, columns, *_ = shape
        self._taus = _on_device(np.array([0, *schedule]))
        self._eigenvalues = _on_device(
            laplacian_eigenvalues((1, rows, columns), 0)[0, :, : columns // 2 + 1].T
        )
        angles = np.concatenate([np.arange(side) / side for side in (columns, rows)])
        self._turns = _on_device(np.exp(-2j * np.pi * angles), np.complex64)

    def __call__(self, image: Array, penalty: float, joint: bool) -> Array:
        rows, columns, _, channels = image.shape
        half = len(self._eigenvalues)
        target, smooth, out = (cupy.empty_like(image) for _ in range(3))
        spectra = (cupy.empty((channels, half, rows), np.complex64) for _ in range(2))
        kernel("l0_planes", "l0_planes", AXES=2).in_stages(
            3 * len(self._taus),
            channels * max(rows, half),
            32 * min(4, blocks(max(rows, columns), 64)),
            image,
            rows,
            columns,
            channels,
            self._taus,
            len(self._taus) - 1,
            penalty,
            joint and channels > 1,
            self._eigenvalues,
            self._turns,
            target,
            smooth,
            *spectra,
            out,
        )
        return out


def smoother(
    shape: tuple[int, ...], aspect: float, schedule: Sequence[float]
) -> CufftSmoother | PlaneSmoother:
    return PlaneSmoother(shape, schedule) if is_small_slice(shape) else CufftSmoother(shape, aspect, schedule)
