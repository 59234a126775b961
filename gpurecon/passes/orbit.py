"""What the views alone say of a round: how much each ray counts, its filter, and how many rounds are needed.

AᵀA acts as 1/f at frequencies f at which neighbouring views overlap, and as a constant above those. So the
step that undoes it is FBP whose ramp is capped at that frequency. With many views it is FBP itself.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from gpurecon.fbp.filter import RAMP, Filter, footprint_power
from gpurecon.fbp.truncation import open_sides
from gpurecon.geometry import Coverage, Geometry
from gpurecon.geometry.redundancy import overhang_fade, ray_weights, unmeasured_arc_deg
from gpurecon.solver import tuning

_NYQUIST = 0.5
_FADING_CELLS = 8


def view_width(geometry: Geometry) -> float:
    """The radians that a view stands for."""
    if geometry.is_helical:
        return math.radians(geometry.angle_step_deg)
    coverage = Coverage.of(geometry.angles_deg)
    return max(coverage.step, 1e-9)


def overlap_frequency(geometry: Geometry, diameter: float) -> float:
    """In cycles for each pixel, for an object of so many pixels."""
    return min(tuning.HIGHEST_CAP, 1 / (view_width(geometry) * diameter))


def _lacks_lines(geometry: Geometry) -> bool:
    return not geometry.is_helical and unmeasured_arc_deg(geometry, np.ones(geometry.views, bool)) > 0


def has_many_views(geometry: Geometry, diameter: float) -> bool:
    """Whether FBP is nearly the inverse of the projection."""
    if geometry.is_helical or overlap_frequency(geometry, diameter) < tuning.MANY_VIEWS:
        return False
    return geometry.is_near_plain and not _lacks_lines(geometry)


@functools.lru_cache(2)
def _shares(geometry: Geometry, truncated: bool) -> np.ndarray:
    upright = geometry.upright()
    if geometry.is_helical:  # on which a voxel's directions are not all measured equally often
        fade = overhang_fade(upright, upright.cell_positions)
        sides = fade + overhang_fade(upright, -upright.cell_positions)
        along_row = 2 * fade / (sides + 1e-12) * tuning.HELIX_STEP * math.pi / geometry.views_per_voxel
        shares = np.broadcast_to(along_row, (geometry.views, upright.detectors))
    else:
        shares = ray_weights(upright)
    shares = shares[:, geometry.upright_cells()]
    shares = np.minimum(shares, view_width(geometry))  # FBP raises them where some lines are missing
    if truncated:  # or the filter would turn a residual's end into a bright rim
        rise = np.minimum((np.arange(geometry.detectors) + 0.5) / _FADING_CELLS, 1) ** 2
        for side in open_sides(geometry):
            shares = shares * (rise[::-1] if side else rise)
    return shares.astype(np.float32)[..., None, None]


@dataclass(frozen=True, kw_only=True)
class Orbit:
    geometry: Geometry  # in pixels
    diameter: float  # of what the rays cross, in pixels
    rows_per_slice: float
    truncated: bool

    @property
    def cells_per_pixel(self) -> float:
        return self.geometry.magnification / self.geometry.pitch

    @functools.cached_property
    def cap(self) -> float:
        return overlap_frequency(self.geometry, self.diameter)

    @functools.cached_property
    def rounds(self) -> int:
        """At least. Each resolves less of the frequencies above the cap, the lower that is."""
        if _lacks_lines(self.geometry):  # which only the prior can fill in
            return tuning.MOST_ROUNDS
        if has_many_views(self.geometry, self.diameter):
            return 1 if self.cap >= tuning.HIGHEST_CAP else 2
        least = tuning.HELIX_ROUNDS if self.geometry.is_helical else 1
        return int(np.clip(round(tuning.ROUNDS_AT_CAP / self.cap**2), least, tuning.MOST_ROUNDS))

    @property
    def shares(self) -> np.ndarray:
        """(views, detectors, 1, 1), in radians."""
        return _shares(self.geometry, self.truncated)

    @property
    def first_filter(self) -> Filter:
        scale = self.cells_per_pixel
        return Filter(window="ramp", cutoff=min(1.0, 1 / scale), sharpened_for=scale)

    @property
    def _period(self) -> int:
        from scipy.fft import next_fast_len

        return 2 * next_fast_len(self.geometry.detectors, real=True)

    def _ramp(self, ramp: Filter) -> np.ndarray:
        return self.cells_per_pixel * ramp.response(self._period, self.geometry.detectors)

    @property
    def first_response(self) -> np.ndarray:
        return self._ramp(self.first_filter)

    @property
    def plain_response(self) -> np.ndarray:
        return np.minimum(self._ramp(RAMP), _NYQUIST)

    @property
    def response(self) -> np.ndarray:
        """Of a round's filter. It also undoes half of the blur of the projector and its adjoint."""
        power = footprint_power(np.fft.rfftfreq(self._period), self.cells_per_pixel)
        return np.minimum(self._ramp(RAMP), self.cap) / np.sqrt(power)

    @property
    def density(self) -> float:
        """The rays of one view through a voxel."""
        return self.cells_per_pixel * self.rows_per_slice

    def noise_gain(self, response: np.ndarray) -> float:
        """A voxel's noise after this filter and the back-projection, for rays whose noise is 1."""
        frequency = np.fft.rfftfreq(self._period)
        blur = np.sinc(frequency) * np.sinc(frequency * self.cells_per_pixel)
        return math.sqrt(np.mean((response * blur) ** 2) * self.squared_shares / self.rows_per_slice)

    @functools.cached_property
    def squared_shares(self) -> float:
        """Summed over the views that see a voxel on the axis."""
        geometry = self.geometry
        middle = int(np.clip(round(geometry.axis_cell), 0, geometry.detectors - 1))
        return float(np.mean(self.shares[:, middle].astype(float) ** 2)) * geometry.views_per_voxel
