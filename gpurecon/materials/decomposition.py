"""Material maps from a spectral image, by exact non-negative least squares in each pixel."""

import itertools
import warnings
from typing import Any

import numpy as np

from gpurecon.arrays import (
    Array,
    as_float32,
    as_host_float32,
    device_of,
    hand_back,
    is_torch,
    on_device_of,
    to_host,
)
from gpurecon.errors import InputError, InputWarning

WORST_CONDITION = 1000
_MOST_FOR_SEARCH = 8  # materials; 2^8 supports
_PIXELS_AT_ONCE = 8192


def _check_basis(matrix: np.ndarray, channels: int) -> None:
    if matrix.ndim != 2 or len(matrix) != channels:
        hint = "; its transpose would fit" if matrix.ndim == 2 and matrix.shape[1] == channels else ""
        raise InputError(f"basis must be ({channels} channels, materials), got {matrix.shape}{hint}")
    if matrix.shape[1] > channels:
        raise InputError(
            f"{matrix.shape[1]} materials cannot be told apart with {channels} channels; use fewer"
        )
    if not matrix.any(axis=0).all():
        raise InputError("basis has a material that is zero in every channel")


def _solvers(matrix: np.ndarray) -> np.ndarray:
    """For each subset of the materials, the matrix that turns Mᵀy into its least-squares fit."""
    subsets = np.array(list(itertools.product((False, True), repeat=matrix.shape[1])))
    inverses = np.linalg.pinv(matrix * subsets[:, None], rcond=1e-7) * subsets[:, :, None]
    return inverses @ inverses.swapaxes(1, 2)


def _nnls(matrix: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The optimum is the plain least-squares fit on some subset of the materials, so try every subset.

    A fit lowers the squared error by x·Mᵀy: the non-negative fit that lowers it most is the answer.
    """
    materials = matrix.shape[1]
    if materials > _MOST_FOR_SEARCH:
        from scipy.optimize import nnls

        return np.array([nnls(matrix, pixel, maxiter=30 * materials)[0] for pixel in pixels.T]).T
    solvers = _solvers(matrix)
    maps = np.empty((materials, pixels.shape[1]))
    for start in range(0, pixels.shape[1], _PIXELS_AT_ONCE):
        evidence = matrix.T @ pixels[:, start : start + _PIXELS_AT_ONCE]
        fits = solvers @ evidence
        gain = np.where(fits.min(axis=1) >= 0, np.einsum("smp,mp->sp", fits, evidence), -1)
        maps[:, start : start + _PIXELS_AT_ONCE] = fits[gain.argmax(axis=0), :, np.arange(gain.shape[1])].T
    return maps


def _maps(slices: Array, matrix: np.ndarray, deviation: np.ndarray, lengths: np.ndarray) -> Array:
    if device_of(slices) is not None and len(lengths) <= _MOST_FOR_SEARCH:
        from gpurecon.backends.cuda import spectral

        return spectral.decompose(slices, matrix.T / deviation, _solvers(matrix), lengths)
    fits = [_nnls(matrix, pixels / deviation[:, None]) / lengths[:, None] for pixels in to_host(slices)]
    return np.array(fits, np.float32)


def _weighted_basis(basis: Any, noise: Any, channels: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix over each channel's noise; and that noise."""
    matrix = as_host_float32("basis", basis).astype(float)
    _check_basis(matrix, channels)
    deviation = np.ones(channels) if noise is None else as_host_float32("noise", noise).astype(float)
    if deviation.shape != (channels,) or deviation.min() <= 0:
        raise InputError(f"noise must be {channels} positive numbers, one for each channel; got {noise}")
    return matrix / deviation[:, None], deviation


def unclipped_maps(image: Any, basis: Any, *, noise: Any = None) -> np.ndarray:
    """As `decompose`, but by plain least squares, and on the host."""
    array = as_host_float32("image", image)
    matrix, deviation = _weighted_basis(basis, noise, array.shape[-3])
    lengths = np.linalg.norm(matrix, axis=0)
    inverse = np.linalg.pinv(matrix / lengths) / lengths[:, None] / deviation
    return np.einsum("mc,...cij->...mij", inverse, array).astype(np.float32)


def decompose(image: Any, basis: Any, *, noise: Any = None) -> Any:
    """Split a spectral image into materials, by non-negative least squares in each pixel.

    image: ([slices,] channels, rows, columns) in 1/mm, a `Result` or an `Image`. A `Scan` gives each ray's mm
        in each material.
    basis: a `Basis`, or a (channels, materials) matrix in 1/mm.
    noise: each channel's standard deviation, which weights the channels. Only its proportions matter.

    Returns ([slices,] materials, rows, columns) multiples of the basis's columns, of the image's kind.
    """
    array = as_float32("image", image)
    if array.ndim not in (3, 4):
        raise InputError(f"image must be (channels, rows, columns) or a stack of them, got {array.shape}")
    channels = array.shape[-3]
    matrix, deviation = _weighted_basis(basis, noise, channels)
    lengths = np.linalg.norm(matrix, axis=0)
    if (condition := np.linalg.cond(matrix / lengths)) > WORST_CONDITION:
        warnings.warn(
            f"basis is ill-conditioned (condition number {condition:.3g}): some materials look alike in "
            "these channels, so noise will pass between their maps. Drop one of them",
            InputWarning,
            stacklevel=2,
        )
    with on_device_of(array):
        slices = array.reshape(-1, channels, array.shape[-2] * array.shape[-1])
        matrix = matrix / lengths
        maps = _maps(slices, matrix, deviation, lengths).reshape(
            *array.shape[:-3], len(lengths), *array.shape[-2:]
        )
    return hand_back(maps, array, is_torch(image))
