"""The ramp filter, its windows, and the padding that it needs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpurecon.backends.operands import Rays
from gpurecon.geometry import Geometry, Grid

# Of frequency, where the cut-off is 1.
WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}


class Filter(NamedTuple):
    window: str
    cutoff: float  # as a share of the detector's Nyquist frequency

    def response(self, period: int, longest_lag: int, cell_angle: float = 0.0) -> np.ndarray:
        """The ramp is sampled in space, not in frequency, which would shift the image's mean."""
        lag = np.minimum(np.arange(period), period - np.arange(period))
        odd = (lag % 2 == 1) & (lag < longest_lag)
        ramp = np.zeros(period)
        ramp[0] = 1 / 4
        ramp[odd] = -1 / (np.pi * lag[odd] * np.sinc(lag[odd] * cell_angle / np.pi)) ** 2
        frequency = np.fft.rfftfreq(period) * 2 / self.cutoff
        return np.fft.rfft(ramp).real * WINDOWS[self.window](frequency) * (frequency <= 1)


RAMP = Filter(window="ramp", cutoff=1.0)


class Padding(NamedTuple):
    cells: int  # to add at each end of a row
    period: int  # of the row's transform
    cell_angle: float  # on a curved detector, in radians


def padding(geometry: Geometry, grid: Grid) -> Padding:
    """The filter spreads beyond the detector, and pixels outside the field of view need that part too."""
    from scipy.fft import next_fast_len

    rays = Rays.of(geometry.middle_fan(), grid)
    detectors = geometry.detectors
    cell_angle = rays.bend / rays.scale if rays.curved else 0.0
    corner = rays.reach(0.5)
    shadow = rays.scale * corner / math.sqrt(1 - (rays.bend * corner) ** 2)
    shorter_side = min(rays.centre, detectors - 1 - rays.centre)
    cells = int(np.clip(shadow - shorter_side + 2, 0, detectors))
    if rays.curved:
        cells = min(cells, max(0, int(0.9 * np.pi / cell_angle) - detectors))
    period = 2 * next_fast_len(detectors + cells + 2, real=True)
    return Padding(cells=cells, period=period, cell_angle=cell_angle)
