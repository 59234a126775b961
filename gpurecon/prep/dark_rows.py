"""Rows of a cone's detector that lie behind a slit or a shutter."""

import numpy as np

from gpurecon.arrays import Array, to_host

_BANDS = 8
_DARKER = 4.0  # in line integrals, than the brightest row; which is a fiftieth of its light
_FLAT = 0.1  # of that darkness; an object's shadow varies by more across the detector


def find_dark_rows(sinogram: Array) -> np.ndarray:
    """(rows, 1, 1, 1): those that are evenly dark in every channel, and so show nothing of the object."""
    profiles = to_host(sinogram.mean(axis=-2))
    runs = np.array_split(profiles, min(_BANDS, profiles.shape[-1]), axis=-1)
    bands = np.stack([np.median(run, axis=-1) for run in runs], axis=-1)
    brightest = bands.min(axis=-1)
    darkness = brightest - brightest.min(axis=0)
    dark = (darkness > _DARKER) & (np.ptp(bands, axis=-1) < _FLAT * darkness)
    return dark.all(axis=1).reshape(-1, 1, 1, 1)
