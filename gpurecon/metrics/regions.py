"""Statistics of a region of an image."""

from typing import Any

import numpy as np

from gpurecon.arrays import as_host_float32
from gpurecon.errors import InputError


def region_mean(image: Any, region: Any, name: str = "region") -> np.ndarray:
    """The means of an image of (…, rows, columns) over a boolean (rows, columns) mask, as (…) values.

    For a volume of (slices, channels, rows, columns), a (slices, rows, columns) mask gives each channel's.
    """
    values, mask = as_host_float32("image", image), as_host_float32(name, region) != 0
    if values.ndim == 4 and mask.ndim == 3:
        values = values.swapaxes(0, 1)
    if (
        mask.ndim not in (2, values.ndim - 1 if values.ndim == 4 else 2)
        or mask.shape != values.shape[-mask.ndim :]
    ):
        raise InputError(f"{name} has shape {mask.shape}, which does not fit an image of {values.shape}")
    if not mask.any():
        raise InputError(f"{name} holds no pixels")
    return np.atleast_1d(values[..., mask].mean(axis=-1, dtype=float))


def relative_bias(image: Any, reference: Any, region: Any) -> np.ndarray:
    """|mean − reference mean| / reference mean in the region, for each channel."""
    measured, expected = region_mean(image, region), region_mean(reference, region)
    if measured.shape != expected.shape or not expected.all():
        raise InputError("reference must have the image's channels, and a mean other than zero in the region")
    return np.abs(measured / expected - 1)
