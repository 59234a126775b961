"""Finding the detector's offset and the direction of rotation, from rays that were measured twice."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpurecon.arrays import Array, as_volume, on_device_of, to_host
from gpurecon.errors import InputError
from gpurecon.geometry import ConeBeam, Coverage, Geometry, changed
from gpurecon.scan import Scan, sample_slices

_TURN = 2 * np.pi
_BLUR = 1.5  # cells; sampling between cells then hardly changes the noise, which would bias the search
LEAST_OVERLAP = 0.06  # of the detector, on the axis's shorter side
UNLIKE = 0.5  # a mismatch above this is no match at all


def _variances(values: np.ndarray) -> np.ndarray:
    """Of each row's finite values."""
    finite = np.isfinite(values)
    values = np.where(finite, values, 0)
    counts = np.maximum(finite.sum(axis=1), 1)
    return (values**2).sum(axis=1) / counts - (values.sum(axis=1) / counts) ** 2


class _Opposites:
    """How much each ray differs from the one that runs the other way, if the axis falls on a given cell."""

    def __init__(self, planes: np.ndarray, geometry: Geometry, sign: int = 1) -> None:
        shown = ~np.isnan(planes).all(axis=(0, 2))
        shown |= ~shown.any()
        angles, index, self._gaps, self._step, self._open = Coverage.of(sign * geometry.angles_deg[shown])
        order = np.argsort(index, kind="stable")
        repeats = np.bincount(index)
        planes = (
            np.add.reduceat(planes[:, shown][:, order], np.cumsum(repeats) - repeats, axis=1)
            / repeats[:, None]
        )
        self._angles = angles
        self._planes = planes
        self._geometry = geometry
        # In a full turn every ray has an opposite, so some of the views will do.
        self._own = np.arange(0, len(angles), 1 if self._open.any() else max(1, len(angles) // 100))
        # Opposite rays that are both air would match perfectly, and say nothing.
        self._floor = 0.01 * float(_variances(planes.reshape(len(planes), -1)).sum()) + 1e-30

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
        geometry = self._geometry
        cells = self._geometry.detectors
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
        row = row[::every]
        column = column[::every]
        view, following, share = (part[row, column] for part in (view, following, share))
        there = centre - side[column]
        one = self._at(self._own[row], centre + side[column])
        other = (1 - share) * self._at(view, there) + share * self._at(following, there)
        difference = one - other
        if (both := np.isfinite(difference)).mean() < 0.2:
            return np.inf
        spread = sum(_variances(each + 0 * difference).sum() for each in (one, other))
        squares = (np.where(both, difference, 0) ** 2).sum(axis=1) / np.maximum(both.sum(axis=1), 1)
        return float((squares.sum() + self._floor) / (spread + self._floor))

    def _at(self, view: np.ndarray, cell: np.ndarray) -> np.ndarray:
        left = np.clip(cell.astype(int), 0, self._planes.shape[2] - 2)
        return self._planes[:, view, left] * (left + 1 - cell) + self._planes[:, view, left + 1] * (
            cell - left
        )

    def best(self) -> tuple[float, float]:
        """The centre that matches best, and its mismatch."""
        last = self._geometry.detectors - 1
        low = LEAST_OVERLAP * last
        high = (1 - LEAST_OVERLAP) * last
        centre = _lowest(lambda at: self.mismatch(at, 48), low, high, 121)
        width = max((high - low) / 60, 2.0)
        while width > 0.03:
            centre = _lowest(self.mismatch, max(centre - width, 1), min(centre + width, last - 1), 9)
            width /= 3
        return centre, self.mismatch(centre)


def _lowest(cost: Callable[[float], float], low: float, high: float, count: int) -> float:
    return min(np.linspace(low, high, count).tolist(), key=cost)


def masked_rays(weights: Array) -> np.ndarray:
    """Of (…, channels, views, detectors) weights: the rays that most channels in use do not measure."""
    measured = to_host((weights > 0).astype(np.float32).sum(axis=-3))
    return measured <= measured.max() / 2


def _planes(scan: Scan, slices: Sequence[int]) -> np.ndarray:
    """Each averaged over its channels, and NaN in and beside wide gaps."""
    from scipy.ndimage import gaussian_filter1d

    if scan.geometry.views < 4 or scan.geometry.detectors < 8:
        raise InputError("finding the axis needs at least 4 views and 8 detectors; give the offset")
    with on_device_of(scan.sinogram):
        planes = np.stack([to_host(as_volume(scan.sinogram)[index].mean(axis=0)) for index in slices])
        planes = gaussian_filter1d(planes, _BLUR, axis=2, mode="nearest")
        if scan.weights is not None:
            masked = np.stack([masked_rays(as_volume(scan.weights)[index]) for index in slices])
            planes[gaussian_filter1d(masked.astype(np.float32), _BLUR, axis=2) > 0.4] = np.nan
    return planes


class Axis(NamedTuple):
    offset: float | None  # mm; None if no rays match their opposites
    is_reversed: bool
    roll_deg: float = 0.0
    roll_is_told: bool = True  # otherwise it is 0
    heights_are_reversed: bool = False  # as when a helix's pictures have their top row first

    def require_offset(self) -> float:
        if self.offset is None:
            raise InputError(
                "the offset cannot be found: no rays match their opposites. That needs an object, the right "
                "angles and at least half a turn; otherwise give it with --offset or --centre"
            )
        return self.offset

    def applied_to(self, geometry: Geometry, names: Collection[str], shift: float = 0.0) -> Geometry:
        """With the named ones of offset, direction and roll. `shift` is added to the offset."""
        values: dict[str, Any] = {}
        offset = self.require_offset()
        if "offset" in names:
            values["offset"] = offset + shift
        if "direction" in names and self.is_reversed:
            values["angles_deg"] = -geometry.angles_deg
        if isinstance(geometry, ConeBeam):
            if "direction" in names and self.heights_are_reversed:
                values["heights"] = -geometry.view_heights
            if "roll" in names:
                values["roll_deg"] = self.roll_deg
        return changed(geometry, **values)

    def doubts(self, names: Collection[str]) -> list[str]:
        """What a user should know, once the named ones are applied to a cone."""
        doubts = []
        if "roll" in names and not self.roll_is_told:
            doubts.append("the roll could not be told from the scan; --roll gives it")
        if "direction" in names and self.heights_are_reversed:
            doubts.append(
                "the detector's rows run against the heights, as when pictures have their top row first. The "
                "heights were negated, so z runs the other way; --top-first keeps it"
            )
        return doubts


def find_fan_axis(scan: Scan) -> Axis:
    """One search for the angles as stated and, where that can differ, one for their negatives."""
    planes = _planes(scan, sample_slices(scan.slices or 1))
    geometry = scan.geometry
    signs = (1, -1) if geometry.diverges else (1,)
    matches = [_Opposites(planes, geometry, sign).best() for sign in signs]
    centre, mismatch = min(matches, key=lambda match: match[1])
    offset = ((geometry.detectors - 1) / 2 - centre) * geometry.pitch if mismatch < UNLIKE else None
    return Axis(offset, matches[-1][1] < min(0.9 * matches[0][1], UNLIKE))


def axis_slope(scan: Scan, slices: Sequence[int], rows: Sequence[int]) -> tuple[float, float] | None:
    """The axis's cell in row 0 and its change for each row, from a stack's `slices`, which are those `rows`.

    None if it is upright, or if the slices do not tell.
    """
    from scipy.stats import theilslopes

    if len(slices) < 2 or min(scan.sinogram.shape[-2:]) < 8:
        return None
    cells, mismatches = np.array(
        [_Opposites(plane[None], scan.geometry).best() for plane in _planes(scan, slices)]
    ).T
    # Two or three rows cannot outvote one that is wrong, so they must be plain.
    few = (mismatches < UNLIKE).sum() < 4
    places, cells = (each[mismatches < (0.1 if few else UNLIKE)] for each in (np.array(rows), cells))
    if len(places) < 2:
        return None
    slope, first, *_ = theilslopes(cells, places, method="joint")
    scatter = (np.max if few else np.median)(np.abs(cells - first - slope * places))
    return (
        (float(first), float(slope))
        if abs(slope) * np.ptp(places) > max(1.5 if few else 0.5, 8 * scatter)
        else None
    )
