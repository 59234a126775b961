"""Finding a cone's offset, roll and direction, from pairs of rays that run opposite ways in the plane.

Off the middle plane such rays only cross, at their midpoint. What they then differ by does not depend on
which way the axis is misplaced, so the best match is still the right one.
"""

import collections
import functools
from dataclasses import dataclass

import numpy as np

from gpurecon.align.opposites import LEAST_OVERLAP, UNLIKE, Axis, masked_rays
from gpurecon.arrays import on_device_of, to_host
from gpurecon.errors import InputError
from gpurecon.geometry import ConeBeam
from gpurecon.scan import Scan
from gpurecon.threads import on_threads

_MOST_CELLS = 512
_MOST_VIEWS = 720
_BLUR = 1.5  # cells
_BACKGROUND = 10.0  # cells; it hides gains and shading, which are not mirrored
_COARSE_PAIRS = 2000
_FINE_PAIRS = 30_000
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

    values: np.ndarray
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


def _views(scan: Scan, cone: ConeBeam) -> tuple[_Views, _Views]:
    """The views, and their edges. Both are NaN in and beside wide gaps."""
    from scipy.ndimage import gaussian_filter, gaussian_filter1d

    kept = cone.path_order[:: -(-cone.views // _MOST_VIEWS)]
    factor = -(-cone.detectors // _MOST_CELLS)
    high = min(factor, cone.rows)
    rows = cone.rows // high
    cells = cone.detectors // factor
    values, edges, masks = np.zeros((3, len(kept), rows, cells), np.float32)
    background = gaussian_filter1d(np.eye(cells, dtype=np.float32), _BACKGROUND, axis=1, mode="nearest")

    def binned(picture: np.ndarray) -> np.ndarray:
        parts = picture.reshape(rows, high, cells, factor)
        return parts.mean(axis=(1, 3)) if factor > 1 else parts[:, 0, :, 0]

    def take(place: int) -> None:
        part = np.s_[: rows * high, :, kept[place] : kept[place] + 1, : cells * factor]
        with on_device_of(scan.sinogram):
            picture = to_host(scan.sinogram[part].mean(axis=1))
            masks[place] = 0 if scan.weights is None else binned(masked_rays(scan.weights[part]))
        values[place] = gaussian_filter(binned(picture), _BLUR, mode="nearest")

    collections.deque(on_threads(take, range(len(kept))), 0)
    np.matmul(
        values.reshape(-1, cells), np.eye(cells, dtype=np.float32) - background, out=edges.reshape(-1, cells)
    )

    def leave_out_gaps(place: int) -> None:
        gaps = gaussian_filter(masks[place], _BLUR, mode="nearest") > 0.4
        values[place][gaps] = edges[place][gaps] = np.nan

    if 0 < masks.mean() < 0.9:
        collections.deque(on_threads(leave_out_gaps, np.flatnonzero(masks.any(axis=(1, 2))).tolist()), 0)
    chosen = cone.select_views(kept)
    return _Views(values, chosen, factor), _Views(edges, chosen, factor)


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


def _refined(
    views: _Views, edges: _Views, sign: int, offset: float | None, roll_deg: float | None
) -> tuple[float, float, float, float]:
    """The offset and roll, where None, and the mismatch of the edges and of the views there."""
    from scipy.optimize import minimize

    cone = views.cone
    free = np.array([offset is None, roll_deg is None and views.cone.rows > 3])
    start = np.array(
        [_coarse_offset(views, sign, roll_deg or 0) if offset is None else offset, roll_deg or 0]
    )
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
    return *moved(steps), cost(steps), pairs.mismatch(views, *moved(steps))


def find_cone_axis(scan: Scan, offset: float | None, roll_deg: float | None) -> Axis:
    """Search for what is None, with the angles as stated and with their negatives."""
    cone = scan.geometry
    assert isinstance(cone, ConeBeam)
    if cone.views < 4 or cone.detectors < 8:
        raise InputError("finding the axis needs at least 4 views and 8 detectors; give the offset")
    views, edges = _views(scan, cone)
    matches = list(on_threads(lambda sign: _refined(views, edges, sign, offset, roll_deg), (1, -1)))
    is_reversed = matches[-1][2] < 0.9 * matches[0][2] and matches[-1][3] < UNLIKE
    found, roll, _, mismatch = matches[-1 if is_reversed else 0]
    return Axis(found, is_reversed, roll) if mismatch < UNLIKE else Axis(None, False)
