"""Which angles a scan covers."""

from typing import NamedTuple

import numpy as np

_TURN = 2 * np.pi
_WIDEST_CLUSTER = np.radians(3)
_NARROWEST_OF_MANY = np.radians(15)  # where gaps are many, narrower ones are bridged by the views beside them


def _merged(angles: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tight clusters, such as repeated exposures, as one angle each; and each angle's cluster."""
    ranked = np.sort(gaps)[:-1]  # the largest is the arc that a short scan leaves out
    usual = ranked[np.searchsorted(np.cumsum(ranked), ranked.sum() / 2)] if len(ranked) else _TURN
    first = (int(np.argmax(gaps)) + 1) % len(angles)
    along = (np.roll(angles, -first) - angles[first]) % _TURN
    runs = np.cumsum(np.diff(along, prepend=0) >= usual / 10)
    sizes = np.bincount(runs)
    tight = along[np.cumsum(sizes) - 1] - along[np.cumsum(sizes) - sizes] < min(0.3 * usual, _WIDEST_CLUSTER)
    if not (tight & (sizes > 1)).any():
        return angles, np.arange(len(angles))
    along = np.where(tight[runs], (np.bincount(runs, along) / sizes)[runs], along)
    return np.unique(np.roll((along + angles[first]) % _TURN, first), return_inverse=True)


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
        angles, clusters = _merged(angles, np.diff(angles, append=angles[0] + _TURN))
        gaps = np.diff(angles, append=angles[0] + _TURN)
        step = float(np.quantile(gaps, 0.9, method="lower"))
        if (missing := gaps > 3 * step).sum() > 3:
            missing &= gaps > _NARROWEST_OF_MANY
        return cls(angles, clusters[index], gaps, step, missing)

    def lacks(self, angles: np.ndarray) -> np.ndarray:
        """Whether each lies in an arc that is left out, and more than half a step from its ends."""
        before = np.searchsorted(self.angles, angles % _TURN, "right") - 1
        past = (angles - self.angles[before]) % _TURN
        return self.missing[before] & (np.minimum(past, self.gaps[before] - past) > self.step / 2)
