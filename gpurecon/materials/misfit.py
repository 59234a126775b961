"""Where an image's channels are not those of any mixture of the materials."""

from typing import Any

import numpy as np

from gpurecon.arrays import Array, as_float32, as_volume, on_device_of, to_host
from gpurecon.backends.lazy import lazy

_UNEXPLAINED = 0.04  # of the attenuation
_ABOVE_THE_REST = 8.0  # times the object's usual misfit
_HARDENED = 1.5
_BLOCKS = 24  # across the image


def _side(shape: tuple[int, ...]) -> int:
    return max(3, min(shape[-2:]) // _BLOCKS)


def _block_means(image: Array) -> np.ndarray:
    """(slices, channels, rows, columns) on the host."""
    side = _side(image.shape)
    rows, columns = (count // side for count in image.shape[2:])
    strips = sum(lazy(image[:, :, first : rows * side : side]) for first in range(side))
    strips = to_host(strips)[..., : columns * side]
    return strips.reshape(*strips.shape[:3], columns, side).sum(axis=4) / side**2


def misfit_doubts(image: Any, basis: Any, noise: Any, *, hardened: bool = False) -> list[str]:
    """Judged in blocks of pixels, which leaves little of the noise.

    An image that is `hardened` has its beam hardening still in it, and may be further off.
    """
    matrix = np.asarray(basis, float)
    array = as_float32("image", image)
    if min(array.shape[-2:]) < 8 or matrix.shape[1] >= len(matrix):
        return []
    with on_device_of(array):
        blocks = _block_means(as_volume(array))
    scale = np.ones(len(matrix)) if noise is None else np.asarray(noise)
    spectra = np.moveaxis(blocks, 1, -1) / scale
    matrix = matrix / scale[:, None]
    misfits = np.linalg.norm(spectra - spectra @ (matrix @ np.linalg.pinv(matrix)), axis=3)
    sizes = np.linalg.norm(spectra, axis=3)
    if not sizes.any():
        return []
    typical = np.average(sizes, weights=sizes)
    inside = sizes > typical / 2
    shares = np.where(inside, misfits / np.maximum(sizes, typical), 0)
    limit = _UNEXPLAINED * (_HARDENED if hardened else 1)
    if shares.max() > max(limit, _ABOVE_THE_REST * np.median(shares[inside])):
        where = _place(shares, array.shape)
        return [f"near {where}, the materials leave {shares.max():.0%} unexplained; one may be missing there"]
    share = np.linalg.norm(misfits) / np.linalg.norm(sizes)
    if share > limit:
        return [
            f"the materials leave {share:.0%} of the channels unexplained, most near "
            f"{_place(shares, array.shape)}; "
            "a material may be missing, or the model may be of other channels or in another order"
        ]
    return []


def _place(shares: np.ndarray, shape: tuple[int, ...]) -> str:
    """Of the largest block, in an image of this shape."""
    index, *place = np.unravel_index(shares.argmax(), shares.shape)
    row, column = (int((each + 0.5) * _side(shape)) for each in place)
    return f"row {row}, column {column}" + (f" of slice {index}" if len(shape) == 4 else "")
