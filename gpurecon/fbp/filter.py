"""The ramp filter, its windows, and the padding that it needs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpurecon.backends.operands import Rays
from gpurecon.geometry import Geometry, Grid
from gpurecon.solver.ramp import ramp_response

# Of frequency, where the cut-off is 1.
WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}


_LEAST_POWER = 1 / 3  # a pixel's at its own Nyquist frequency


def footprint_power(cycles_per_cell: np.ndarray, cells_per_pixel: float) -> np.ndarray:
    """What a cell's and a pixel's width leave of each frequency's power, with what aliases onto it."""
    aliases = cycles_per_cell + np.arange(-2, 3)[:, None]
    return np.maximum(
        ((np.sinc(aliases) * np.sinc(aliases * cells_per_pixel)) ** 2).sum(axis=0), _LEAST_POWER
    )


class Filter(NamedTuple):
    window: str
    cutoff: float  # as a share of the detector's Nyquist frequency
    sharpened_for: float = 0.0  # the cells in a pixel, to undo the back-projection's blur

    def response(self, period: int, longest_lag: int, cell_angle: float = 0.0) -> np.ndarray:
        frequency = np.fft.rfftfreq(period) * 2 / self.cutoff
        response = (
            ramp_response(period, longest_lag, cell_angle)
            * WINDOWS[self.window](frequency)
            * (frequency <= 1)
        )
        if self.sharpened_for:
            response /= np.sqrt(footprint_power(np.fft.rfftfreq(period), self.sharpened_for))
        return response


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
