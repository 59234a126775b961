"""Turning a stack's views so that its axis runs along the detector's columns."""

import math

import numpy as np

from gpurecon.align.opposites import axis_slope
from gpurecon.arrays import as_volume, hand_back, to_host
from gpurecon.geometry import changed
from gpurecon.scan import Scan, sample_slices

_MOST_ROLL = math.radians(6)


def _turned(values: np.ndarray, matrix: np.ndarray, middle: np.ndarray, order: int) -> np.ndarray:
    from scipy.ndimage import affine_transform

    out = np.empty_like(values)
    for channel, view in np.ndindex(values.shape[1:3]):
        picture = values[:, channel, view]
        out[:, channel, view] = affine_transform(
            picture, matrix, middle - matrix @ middle, order=order, mode="nearest"
        )
    return out


def shifted(scan: Scan, cells: np.ndarray) -> Scan:
    """With each slice read so many cells further on. What then lies beyond the detector is masked."""
    from scipy.ndimage import shift

    def moved(values: np.ndarray, order: int, mode: str) -> np.ndarray:
        slices = zip(as_volume(values), np.ravel(cells), strict=True)
        lines = [[shift(plane, (0, -by), order=order, mode=mode) for plane in own] for own, by in slices]
        return np.reshape(lines, values.shape)

    sinogram = hand_back(moved(to_host(scan.sinogram), 3, "nearest"), scan.sinogram, torch=False)
    return scan.replace(
        sinogram=sinogram,
        weights=None if scan.weights is None else moved(to_host(scan.weights), 0, "grid-constant"),
    )


def upright(scan: Scan) -> tuple[Scan, float]:
    """The stack with its tilt undone and the offset of its middle row; and the cells that its axis moved by.

    A small tilt is a roll, and the views are turned. Under a large one each row only gets its own offset.
    """
    rows = sample_slices(scan.slices or 1)
    if (line := axis_slope(scan, rows, rows)) is None:
        return scan, 0.0
    geometry = scan.geometry
    middle = (len(scan.sinogram) - 1) / 2
    axis = line[0] + line[1] * middle
    slope = line[1]
    pitches = (scan.slice_spacing or 0) * geometry.magnification / geometry.pitch or 1.0
    scan = scan.replace(
        geometry=changed(geometry, offset=((geometry.detectors - 1) / 2 - axis) * geometry.pitch)
    )
    if abs(roll := math.atan(slope / pitches)) > _MOST_ROLL:
        return shifted(scan, slope * (np.arange(len(scan.sinogram)) - middle)), 2 * middle * slope
    matrix = np.array(
        [[math.cos(roll), -math.sin(roll) / pitches], [math.sin(roll) * pitches, math.cos(roll)]]
    )
    centre = np.array([middle, axis])
    sinogram = hand_back(_turned(to_host(scan.sinogram), matrix, centre, 3), scan.sinogram, torch=False)
    weights = None if scan.weights is None else _turned(to_host(scan.weights), matrix, centre, 0)
    return scan.replace(sinogram=sinogram, weights=weights), 2 * middle * slope
