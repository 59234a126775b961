"""Noise and sharpness by spatial frequency: the noise power spectrum, and the response to a round edge."""

from typing import Any, NamedTuple

import numpy as np

from gpurecon.arrays import as_host_float32
from gpurecon.errors import InputError, check_length, check_number, check_type
from gpurecon.metrics.regions import Circle

_BINS_IN_PIXEL = 4
_LEAST_RADIUS = 3  # pixels
_LONGEST_REACH = 12
_FREQUENCIES = 65


class NoisePower(NamedTuple):
    frequency: np.ndarray  # cycles/mm, from 0 to the pixels' limit
    power: np.ndarray  # the mean round each frequency, in the image's unit squared times mm²
    plane: np.ndarray  # (rows, columns), with frequency 0 in the middle
    variance: float  # the plane's integral


def noise_power_spectrum(regions: Any, pixel: float = 1.0) -> NoisePower:
    """The noise power spectrum of (regions, rows, columns) that differ only by their noise.

    They may be one place in repeated scans, or places in a uniform object. Their mean image is taken out, so
    what they share does not count. `pixel` is in mm.
    """
    values = as_host_float32("regions", regions)
    pixel = check_length("pixel", pixel)
    if values.ndim != 3 or min(values.shape) < 2:
        raise InputError(
            f"regions must be (regions, rows, columns), with two or more of each; got {values.shape}"
        )
    count, rows, columns = values.shape
    noise = values - values.mean(axis=0, dtype=float)
    plane = (np.abs(np.fft.fft2(noise)) ** 2).sum(axis=0) / (count - 1) * pixel**2 / (rows * columns)
    side = min(rows, columns)
    rings = (
        np.rint(side * np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.fftfreq(columns))).astype(int).ravel()
    )
    kept = (side + 1) // 2
    return NoisePower(
        frequency=np.arange(kept) / (side * pixel),
        power=np.bincount(rings, plane.ravel())[:kept] / np.bincount(rings)[:kept],
        plane=np.fft.fftshift(plane),
        variance=float(plane.mean()) / pixel**2,
    )


class EdgeResponse(NamedTuple):
    contrast: float  # the disc's level less its surroundings', in the image's unit
    distance: np.ndarray  # mm outwards from the edge
    profile: np.ndarray  # the edge spread function: 1 inside, and 0 outside
    frequency: np.ndarray  # cycles/mm, from 0 to the pixels' limit
    transfer: np.ndarray  # the task transfer function
    half_frequency: float  # where that first falls to a half; the pixels' limit if it never does


def _radial_profile(image: np.ndarray, disc: Circle) -> tuple[np.ndarray, np.ndarray]:
    """Pixels from the edge, and the image's mean there. A round edge is sampled finer than the pixels."""
    row = check_number("row", disc.row)
    column = check_number("column", disc.column)
    radius = check_number("radius", disc.radius, least=_LEAST_RADIUS)
    reach = min(0.8 * radius, _LONGEST_REACH)
    room = min(row, column, image.shape[0] - 1 - row, image.shape[1] - 1 - column)
    if room < radius + reach:
        raise InputError(
            f"the disc and {reach:.3g} pixels round it must lie inside the image of {image.shape}"
        )
    rows, columns = np.indices(image.shape)
    distances = np.hypot(rows - row, columns - column) - radius
    near = np.abs(distances) <= reach
    _, bins, counts = np.unique(
        np.rint(distances[near] * _BINS_IN_PIXEL), return_inverse=True, return_counts=True
    )
    places = np.bincount(bins, distances[near]) / counts
    means = np.bincount(bins, image[near]) / counts
    steps = int(reach * _BINS_IN_PIXEL)
    even = np.arange(-steps, steps + 1) / _BINS_IN_PIXEL
    return even, np.interp(even, places, means)


def _half_frequency(frequency: np.ndarray, transfer: np.ndarray) -> float:
    if not (transfer < 0.5).any():
        return float(frequency[-1])
    first = int(np.argmax(transfer < 0.5))
    return float(np.interp(0.5, transfer[[first, first - 1]], frequency[[first, first - 1]]))


def edge_response(image: Any, disc: Circle, pixel: float = 1.0) -> EdgeResponse:
    """The sharpness of a uniform disc's edge. A prior's depends on the contrast, so each disc gives its own.

    image: (rows, columns); or (images, rows, columns) of repeated scans or of slices, which are averaged.
    disc: its true place and radius. Its surroundings must be uniform for 0.8 of the radius, or 12 pixels.
    pixel: in mm.
    """
    from scipy.signal.windows import tukey

    values = as_host_float32("image", image)
    pixel = check_length("pixel", pixel)
    check_type("disc", disc, Circle, "a gr.Circle")
    if values.ndim not in (2, 3):
        raise InputError(f"image must be ([images,] rows, columns), got {values.shape}")
    distance, levels = _radial_profile(values.reshape(-1, *values.shape[-2:]).mean(axis=0, dtype=float), disc)
    end = len(levels) // 5
    outside = levels[-end:].mean()
    contrast = float(levels[:end].mean() - outside)
    if abs(contrast) <= 1e-7 * np.abs(levels).max():
        raise InputError("the disc has the level of its surroundings, so it has no edge")
    profile = (levels - outside) / contrast
    line_spread = -np.diff(profile) * tukey(len(profile) - 1, 0.4)
    frequency = np.linspace(0, 0.5, _FREQUENCIES)
    spectrum = np.abs(np.exp(-2j * np.pi * frequency[:, None] * distance[1:]) @ line_spread)
    # The bins and the difference each blur by a bin's width.
    transfer = spectrum / spectrum[0] / np.sinc(frequency / _BINS_IN_PIXEL) ** 2
    return EdgeResponse(
        contrast=contrast,
        distance=distance * pixel,
        profile=profile,
        frequency=frequency / pixel,
        transfer=transfer,
        half_frequency=_half_frequency(frequency, transfer) / pixel,
    )
