"""Finding the detector's offset and the direction of rotation, from rays that were measured twice."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import on_device_of, to_host
from gpurecon.errors import InputError
from gpurecon.geometry import Coverage, FanBeam, Geometry
from gpurecon.scan import Scan, sample_slices

_TURN = 2 * np.pi
_BLUR = 1.5  # cells; sampling between cells then hardly changes the noise, which would bias the search
LEAST_OVERLAP = 0.06  # of the detector, on the axis's shorter side
UNLIKE = 0.5  # a mismatch above this is no match at all


class _Opposites:
    """How much each ray differs from the one that runs the other way, if the axis falls on a given cell."""

    def __init__(self, planes: np.ndarray, geometry: Geometry, sign: int = 1) -> None:
        angles, index, self._gaps, self._step, self._open = Coverage.of(sign * geometry.angles_deg)
        first = np.unique(index, return_index=True)[1]
        self._angles, self._planes, self._geometry = angles, planes[:, first], geometry
        # In a full turn every ray has an opposite, so some of the views will do.
        self._own = np.arange(0, len(angles), 1 if self._open.any() else max(1, len(angles) // 100))
        # Opposite rays that are both air would match perfectly, and say nothing.
        self._floor = 0.01 * float(planes.var(axis=(1, 2)).sum()) + 1e-30

    def _bracket(self, wanted: np.ndarray, beyond: float) -> tuple[np.ndarray, ...]:
        """For each angle: a view, the next, the share of the next, and whether the scan covers it."""
        count = len(self._angles)
        before = (np.searchsorted(self._angles, wanted % _TURN, "right") - 1) % count
        past = (wanted - self._angles[before]) % _TURN
        beyond_end = self._open[before] & (past <= beyond + 1e-4)
        before_start = self._open[before] & (self._gaps[before] - past <= beyond + 1e-4) & ~beyond_end
        usable = ~self._open[before] | beyond_end | before_start
        view = (before - beyond_end + before_start) % count
        past = np.where(beyond_end, past + self._gaps[view], past - before_start * self._gaps[before])
        return view, (view + 1) % count, past / self._gaps[view], usable

    def mismatch(self, centre: float, samples: int = 256) -> float:
        """0 for a perfect match, and about 1 for unrelated rays."""
        geometry, cells = self._geometry, self._geometry.detectors
        side = np.linspace(-1, 1, min(samples, cells)) * min(centre, cells - 1 - centre)
        turn = np.pi - 2 * geometry.fan_angles_rad(side * geometry.pitch)
        opposite = self._angles[self._own, None] + turn
        view, following, share, usable = self._bracket(opposite, 0.0)
        if usable.sum() < len(side):  # a half turn that stops a step short: extend it by that step
            view, following, share, usable = self._bracket(opposite, self._step)
        row, column = np.nonzero(usable)
        if not len(row):
            return np.inf
        every = max(1, len(row) // (100 * samples)) | 1
        row, column = row[::every], column[::every]
        view, following, share = (part[row, column] for part in (view, following, share))
        there = centre - side[column]
        one = self._at(self._own[row], centre + side[column])
        other = (1 - share) * self._at(view, there) + share * self._at(following, there)
        spread = (one.var(axis=1) + other.var(axis=1)).sum()
        return float((((one - other) ** 2).mean(axis=1).sum() + self._floor) / (spread + self._floor))

    def _at(self, view: np.ndarray, cell: np.ndarray) -> np.ndarray:
        left = np.clip(cell.astype(int), 0, self._planes.shape[2] - 2)
        return self._planes[:, view, left] * (left + 1 - cell) + self._planes[:, view, left + 1] * (
            cell - left
        )

    def best(self) -> tuple[float, float]:
        """The centre that matches best, and its mismatch."""
        last = self._geometry.detectors - 1
        low, high = LEAST_OVERLAP * last, (1 - LEAST_OVERLAP) * last
        centre = _lowest(lambda at: self.mismatch(at, 48), low, high, 121)
        width = max((high - low) / 60, 2.0)
        while width > 0.03:
            centre = _lowest(self.mismatch, max(centre - width, 1), min(centre + width, last - 1), 9)
            width /= 3
        return centre, self.mismatch(centre)


def _lowest(cost: Callable[[float], float], low: float, high: float, count: int) -> float:
    return min(np.linspace(low, high, count).tolist(), key=cost)


def _planes(scan: Scan) -> np.ndarray:
    """A few slices, each averaged over its channels."""
    from scipy.ndimage import gaussian_filter1d

    if scan.geometry.views < 4 or scan.geometry.detectors < 8:
        raise InputError("finding the axis needs at least 4 views and 8 detectors; give the offset")
    with on_device_of(scan.sinogram):
        stack = scan.sinogram.reshape(-1, *scan.sinogram.shape[-3:])
        planes = np.stack([to_host(stack[index].mean(axis=0)) for index in sample_slices(len(stack))])
    return gaussian_filter1d(planes, _BLUR, axis=2, mode="nearest")


class Axis(NamedTuple):
    offset: float | None  # mm; None if no rays match their opposites
    is_reversed: bool
    roll_deg: float = 0.0

    def require_offset(self) -> float:
        if self.offset is None:
            raise InputError(
                "the offset cannot be found: no rays match their opposites. That needs an object, the right "
                "angles and at least half a turn; otherwise give it with --offset or --centre"
            )
        return self.offset


def find_fan_axis(scan: Scan) -> Axis:
    """One search for the angles as stated and, where that can differ, one for their negatives."""
    planes, geometry = _planes(scan), scan.geometry
    signs = (1, -1) if isinstance(geometry, FanBeam) else (1,)
    matches = [_Opposites(planes, geometry, sign).best() for sign in signs]
    centre, mismatch = min(matches, key=lambda match: match[1])
    offset = ((geometry.detectors - 1) / 2 - centre) * geometry.pitch if mismatch < UNLIKE else None
    return Axis(offset, matches[-1][1] < min(0.9 * matches[0][1], UNLIKE))


def axis_slope(scan: Scan) -> tuple[float, float] | None:
    """Of a stack: the axis's cell in the middle row, and its change for each row; None if it is upright."""
    from scipy.stats import theilslopes

    rows, geometry = np.array(sample_slices(len(scan.sinogram))), scan.geometry
    cells, mismatches = np.array([_Opposites(plane[None], geometry).best() for plane in _planes(scan)]).T
    rows, cells = (rows - (len(scan.sinogram) - 1) / 2)[mismatches < UNLIKE], cells[mismatches < UNLIKE]
    if len(rows) < 4:
        return None
    slope, middle, *_ = theilslopes(cells, rows, method="joint")
    scatter = np.median(np.abs(cells - middle - slope * rows))
    return (float(middle), float(slope)) if abs(slope) * np.ptp(rows) > max(0.5, 8 * scatter) else None
