"""Turning a stack's views so that its axis runs along the detector's columns."""

import math

import numpy as np

from gpurecon.align.opposites import axis_slope
from gpurecon.arrays import hand_back, to_host
from gpurecon.geometry import changed
from gpurecon.scan import Scan


def _turned(values: np.ndarray, matrix: np.ndarray, middle: np.ndarray, order: int) -> np.ndarray:
    from scipy.ndimage import affine_transform

    out = np.empty_like(values)
    for channel, view in np.ndindex(values.shape[1:3]):
        picture = values[:, channel, view]
        out[:, channel, view] = affine_transform(
            picture, matrix, middle - matrix @ middle, order=order, mode="nearest"
        )
    return out


def upright(scan: Scan) -> tuple[Scan, float]:
    """The stack with its roll undone and the offset of its middle row; and that roll in degrees."""
    if (scan.slices or 1) < 4 or min(scan.sinogram.shape[-2:]) < 8 or (line := axis_slope(scan)) is None:
        return scan, 0.0
    geometry, (axis, slope) = scan.geometry, line
    pitches = (scan.slice_spacing or 0) * geometry.magnification / geometry.pitch or 1.0
    roll = math.atan(slope / pitches)
    matrix = np.array(
        [[math.cos(roll), -math.sin(roll) / pitches], [math.sin(roll) * pitches, math.cos(roll)]]
    )
    middle = np.array([(len(scan.sinogram) - 1) / 2, axis])
    sinogram = hand_back(_turned(to_host(scan.sinogram), matrix, middle, 3), scan.sinogram, torch=False)
    weights = None if scan.weights is None else _turned(to_host(scan.weights), matrix, middle, 0)
    geometry = changed(geometry, offset=((geometry.detectors - 1) / 2 - axis) * geometry.pitch)
    return scan.replace(sinogram=sinogram, weights=weights, geometry=geometry), math.degrees(roll)
