"""Which angles a scan covers."""

from typing import NamedTuple

import numpy as np


class Coverage(NamedTuple):
    """How a scan's views lie round the circle, in radians."""

    angles: np.ndarray  # distinct, and rising from 0
    places: np.ndarray  # each view's index among them
    gaps: np.ndarray  # from each angle to the next
    step: float  # a usual gap
    missing: np.ndarray  # whether a gap is an arc that the scan leaves out

    @classmethod
    def of(cls, angles_deg: np.ndarray) -> "Coverage":
        angles, index = np.unique(np.radians(np.round(angles_deg % 360, 6) % 360), return_inverse=True)
        gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
        step = float(np.quantile(gaps, 0.9, method="lower"))
        return cls(angles, index, gaps, step, gaps > 3 * step)
