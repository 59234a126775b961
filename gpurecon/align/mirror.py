"""Finding a cone's offset, roll and direction, from pairs of rays that run opposite ways in the plane.

Off the middle plane such rays only cross, at their midpoint. What they then differ by does not depend on
which way the axis is misplaced, so the best match is still the right one.
"""

import collections
import functools
import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpurecon.align.opposites import LEAST_OVERLAP, UNLIKE, Axis, masked_rays
from gpurecon.arrays import on_device_of, to_host
from gpurecon.errors import InputError
from gpurecon.geometry import ConeBeam, changed
from gpurecon.scan import Scan
from gpurecon.threads import on_threads

_MOST_CELLS = 512
_MOST_VIEWS = 720
_BLUR = 1.5  # cells
_BACKGROUND = 10.0  # cells; it hides gains and shading, which are not mirrored
_COARSE_PAIRS = 2000
_FINE_PAIRS = 30_000
_SECTORS = 8
_SURE_ROLL = 0.5  # cells at the detector's edge; a roll with a larger error must stand clear of zero
_SCORE = 3.0
_NARROW_OVERLAP = 0.8  # of the detector
_ROLLS_DEG = np.arange(-8.0, 8.1)


def _between_cells(pictures: np.ndarray, view: np.ndarray, row: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Bilinear, with the edges repeated. SciPy's would interpolate between the views too."""
    _, rows, cells = pictures.shape
    row = row.clip(0, rows - 1)
    cell = cell.clip(0, cells - 1)
    low = row.astype(int).clip(None, max(rows - 2, 0))
    left = cell.astype(int).clip(None, cells - 2)
    at = (view * rows + low) * cells + left
    share = (cell - left).astype(np.float32)

    def along_row(index: np.ndarray) -> np.ndarray:
        first = pictures.take(index)
        return first + share * (pictures.take(index + 1) - first)

    below = along_row(at)
    return below + (row - low) * (along_row(at + cells * (rows > 1)) - below)


@dataclass(frozen=True)
class _Views:
    """The channels' mean as (views, rows, cells), with cells of `factor` times the detector's."""

    values: np.ndarray  # NaN in and beside wide gaps
    filled: np.ndarray
    cone: ConeBeam  # of the views that were kept
    factor: int

    @functools.cached_property
    def floor(self) -> float:
        """Added to squared differences, since air matches air and says nothing."""
        return 0.01 * float(np.nanvar(self.values)) + 1e-30

    def at(self, rays: tuple[np.ndarray, ...], offset: float, roll_deg: float) -> np.ndarray:
        """Each ray is a view, and its place across the beam and along z. Gives NaN off the detector."""
        view, across, up = rays
        cone = self.cone
        cos, sin = (np.cos(np.radians(roll_deg)), np.sin(np.radians(roll_deg)))
        cell = (across * cos + up * sin - offset) / cone.pitch + cone.detectors / 2
        row = (up * cos - across * sin - cone.row_offset) / cone.row_pitch + cone.rows / 2
        rows, cells = self.values.shape[1:]
        row = row / min(self.factor, cone.rows)
        cell = cell / self.factor
        found = _between_cells(self.values, view, row - 0.5, cell - 0.5)
        return np.where((row >= 0) & (row <= rows) & (cell >= 0) & (cell <= cells), found, np.nan)

    def edges(self, offset: float) -> "_Views":
        """Without their background. An offset detector takes that from the cells that have an opposite."""
        from scipy.ndimage import gaussian_filter1d

        cells = self.values.shape[2]
        shift = round(2 * offset / self.cone.pitch / self.factor)
        used = np.arange(cells)
        if abs(shift) > (1 - _NARROW_OVERLAP) * cells:
            used = used.clip(-shift, cells - 1 - shift)
        picked = np.eye(cells, dtype=np.float32)[:, used]
        detail = picked - gaussian_filter1d(picked, _BACKGROUND, axis=1, mode="nearest")
        edges = (self.filled.reshape(-1, cells) @ detail).reshape(self.values.shape)
        if self.filled is not self.values:
            edges[np.isnan(self.values)] = np.nan
        return replace(self, values=edges)


def _views(scan: Scan, cone: ConeBeam) -> _Views:
    from scipy.ndimage import gaussian_filter

    kept = cone.path_order[:: -(-cone.views // _MOST_VIEWS)]
    factor = -(-cone.detectors // _MOST_CELLS)
    high = min(factor, cone.rows)
    rows = cone.rows // high
    cells = cone.detectors // factor
    filled, masks = np.zeros((2, len(kept), rows, cells), np.float32)

    def binned(picture: np.ndarray) -> np.ndarray:
        parts = picture.reshape(rows, high, cells, factor)
        return parts.mean(axis=(1, 3)) if factor > 1 else parts[:, 0, :, 0]

    def take(place: int) -> None:
        part = np.s_[: rows * high, :, kept[place] : kept[place] + 1, : cells * factor]
        with on_device_of(scan.sinogram):
            picture = to_host(scan.sinogram[part].mean(axis=1))
            masks[place] = 0 if scan.weights is None else binned(masked_rays(scan.weights[part]))
        filled[place] = gaussian_filter(binned(picture), _BLUR, mode="nearest")

    collections.deque(on_threads(take, range(len(kept))), 0)
    has_gaps = 0 < masks.mean() < 0.9
    values = filled.copy() if has_gaps else filled

    def leave_out_gaps(place: int) -> None:
        values[place][gaussian_filter(masks[place], _BLUR, mode="nearest") > 0.4] = np.nan

    if has_gaps:
        collections.deque(on_threads(leave_out_gaps, np.flatnonzero(masks.any(axis=(1, 2))).tolist()), 0)
    return _Views(values=values, filled=filled, cone=cone.select_views(kept), factor=factor)


@functools.lru_cache(2)
def _path(cone: ConeBeam, sign: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Rising angles along the source's path, the view at each, and their step. A circle is taken thrice."""
    angles = sign * cone.angles_deg
    views = np.arange(cone.views)
    if cone.is_helical:
        angles = np.unwrap(angles, period=360)
    else:
        angles = np.concatenate([angles % 360 + turn for turn in (-360, 0, 360)])
        views = np.tile(views, 3)
    order = np.argsort(angles, kind="stable")
    return angles[order], views[order], cone.angle_step_deg


@dataclass(frozen=True)
class _Pairs:
    """Each ray is (view, across, up). Its opposite lies between two views."""

    own: tuple[np.ndarray, ...]
    before: tuple[np.ndarray, ...]
    after: tuple[np.ndarray, ...]
    share: np.ndarray

    def mismatch(self, views: _Views, offset: float, roll_deg: float) -> float:
        """0 for a perfect match, and about 1 for unrelated rays."""
        one, before, after = (
            views.at(rays, offset, roll_deg) for rays in (self.own, self.before, self.after)
        )
        other = before + self.share * (after - before)
        one, other = (values[np.isfinite(one + other)] for values in (one, other))
        if len(one) < 50:
            return np.inf
        floor = views.floor
        return float((np.mean((one - other) ** 2) + floor) / (one.var() + other.var() + floor))

    def sectors(self) -> list["_Pairs"]:
        ends = len(self.share) * np.arange(_SECTORS + 1) // _SECTORS
        return [self._among(slice(first, end)) for first, end in itertools.pairwise(ends)]

    def _among(self, run: slice) -> "_Pairs":
        own, before, after = (
            tuple(each[run] for each in rays) for rays in (self.own, self.before, self.after)
        )
        return _Pairs(own=own, before=before, after=after, share=self.share[run])


def _pairs(cone: ConeBeam, sign: int, offset: float, count: int) -> _Pairs:
    rng = np.random.default_rng(0)
    angles, views, step = _path(cone, sign)
    place = np.sort(rng.integers(cone.views, size=count)) + (0 if cone.is_helical else cone.views)
    across = rng.uniform(-1, 1, count) * (cone.detectors * cone.pitch / 2 - abs(offset))
    up = rng.uniform(*cone.beam_limits, count) * cone.magnification
    fan = cone.fan_angles_rad(across)
    wanted = angles[place] + rng.choice([-180, 180], count) - 2 * np.degrees(fan)
    after = np.searchsorted(angles, wanted).clip(1, len(angles) - 1)
    gap = angles[after] - angles[after - 1]
    share = (wanted - angles[after - 1]) / np.maximum(gap, 1e-9)
    usable = (share >= 0) & (share <= 1) & (gap <= 3 * step)
    zoom = cone.magnification / np.cos(fan) ** (1 if cone.curved else 2)  # of the rays' midpoint

    def opposite(view: np.ndarray) -> tuple[np.ndarray, ...]:
        rise = cone.view_heights[views[place]] - cone.view_heights[view]
        return view[usable], -across[usable], (up + rise * zoom)[usable]

    own = views[place][usable], across[usable], up[usable]
    return _Pairs(own, opposite(views[after - 1]), opposite(views[after]), share[usable])


def _coarse_offset(views: _Views, sign: int, roll_deg: float) -> float:
    span = (0.5 - LEAST_OVERLAP) * views.cone.detectors * views.cone.pitch
    offsets = np.linspace(-span, span, 121)
    costs = [_pairs(views.cone, sign, at, _COARSE_PAIRS).mismatch(views, at, roll_deg) for at in offsets]
    return float(offsets[np.argmin(costs)])


class _Match(NamedTuple):
    offset: float
    roll_deg: float
    roll_is_told: bool
    of_edges: float  # the mismatch
    of_views: float


def _is_told(pairs: _Pairs, edges: _Views, offset: float, roll_deg: float) -> bool:
    """Whether the sectors of the scan agree on the roll."""
    cone = edges.cone
    step = np.degrees(
        edges.factor * cone.pitch / np.hypot(cone.detectors * cone.pitch, cone.rows * cone.row_pitch) * 2
    )
    rolls = roll_deg + step * np.array([-1, 0, 1])
    costs = np.array([[part.mismatch(edges, offset, roll) for roll in rolls] for part in pairs.sectors()])
    before, own, after = costs[np.isfinite(costs).all(axis=1)].T
    if len(own) < 3 or (curvature := np.mean(before + after - 2 * own)) <= 0:
        return False
    error = np.std((after - before) / 2 / curvature, ddof=1) / np.sqrt(len(own))
    return bool(error < _SURE_ROLL or abs(roll_deg) > _SCORE * error * step)


def _refined(views: _Views, sign: int, offset: float | None, roll_deg: float | None) -> _Match:
    """It searches for what is None."""
    from scipy.optimize import minimize

    cone = views.cone
    free = np.array([offset is None, roll_deg is None and views.cone.rows > 3])
    start = np.array(
        [_coarse_offset(views, sign, roll_deg or 0) if offset is None else offset, roll_deg or 0]
    )
    edges = views.edges(start[0])
    if free[1]:
        few = _pairs(cone, sign, start[0], _COARSE_PAIRS)
        start[1] = min(
            _ROLLS_DEG, key=lambda roll: few.mismatch(views, start[0], roll) * (1 + 1e-3 * roll**2)
        )
    pairs = _pairs(cone, sign, start[0], _FINE_PAIRS)
    units = np.array([2 * views.factor * cone.pitch, 0.5])[free]

    def moved(steps: np.ndarray) -> tuple[float, float]:
        values = start.copy()
        values[free] += steps * units
        return float(values[0]), float(values[1])

    def cost(steps: np.ndarray) -> float:  # where the data say nothing of the roll, it stays at zero
        return min(pairs.mismatch(edges, *moved(steps)), 9.0) * (1 + 1e-4 * moved(steps)[1] ** 2)

    steps = np.zeros(len(units))
    if free.any():
        options = {"initial_simplex": np.vstack([steps, np.eye(len(units))]), "xatol": 0.01, "fatol": 1e-3}
        steps = minimize(cost, steps, method="Nelder-Mead", options=options).x
    found = moved(steps)
    is_told = roll_deg is not None or bool(free[1] and _is_told(pairs, edges, *found))
    return _Match(*found, is_told, of_edges=cost(steps), of_views=pairs.mismatch(views, *found))


def _is_better(match: _Match, other: _Match) -> bool:
    return match.of_edges < 0.9 * other.of_edges and match.of_views < UNLIKE


def find_cone_axis(scan: Scan, offset: float | None, roll_deg: float | None) -> Axis:
    """Search for what is None, with the angles and a helix's heights as stated and with their negatives."""
    cone = scan.geometry
    assert isinstance(cone, ConeBeam)
    if cone.views < 4 or cone.detectors < 8:
        raise InputError("finding the axis needs at least 4 views and 8 detectors; give the offset")
    as_stated = _views(scan, cone)
    lifts = {False: as_stated}
    if cone.is_helical:
        lifts[True] = replace(as_stated, cone=changed(as_stated.cone, heights=-as_stated.cone.view_heights))
    ways = [(falls, sign) for falls in lifts for sign in (1, -1)]
    found = on_threads(lambda way: _refined(lifts[way[0]], way[1], offset, roll_deg), ways)
    matches = dict(zip(ways, found, strict=True))
    falls, sign = ways[0]
    for way in ways[1:]:
        if _is_better(matches[way], matches[falls, sign]):
            falls, sign = way
    match = matches[falls, sign]
    if match.of_views >= UNLIKE:
        return Axis(offset=None, is_reversed=False)
    if match.roll_deg and not match.roll_is_told:
        match = _refined(lifts[falls], sign, offset, 0.0)._replace(roll_is_told=False)
    return Axis(
        offset=match.offset,
        is_reversed=sign < 0,
        roll_deg=match.roll_deg,
        roll_is_told=match.roll_is_told,
        heights_are_reversed=falls,
    )
