"""The ramp filter's response."""

import numpy as np


def ramp_response(period: int, longest_lag: int, cell_angle: float = 0.0) -> np.ndarray:
    """The ramp is sampled in space, not in frequency, which would shift the image's mean."""
    lag = np.minimum(np.arange(period), period - np.arange(period))
    odd = (lag % 2 == 1) & (lag < longest_lag)
    ramp = np.zeros(period)
    ramp[0] = 1 / 4
    ramp[odd] = -1 / (np.pi * lag[odd] * np.sinc(lag[odd] * cell_angle / np.pi)) ** 2
    return np.fft.rfft(ramp).real


def blurred_ramp(cells: int, cells_per_pixel: float, width: float) -> np.ndarray:
    """For the mean over the views, with a Gaussian of `width` pixels."""
    from scipy.fft import next_fast_len

    size = 2 * next_fast_len(cells, real=True)
    cycles_per_pixel = np.fft.rfftfreq(size) * cells_per_pixel
    ramp = np.pi * cells_per_pixel * ramp_response(size, cells)
    return ramp * np.exp(-2 * (np.pi * width * cycles_per_pixel) ** 2)
