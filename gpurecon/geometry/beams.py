"""Where the source and the detector cells are. Lengths are in mm."""

import copy
import math
import warnings
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from gpurecon.errors import InputError, InputWarning, check_count, check_flag, check_length, check_number
from gpurecon.geometry.coverage import Coverage

MAX_CELLS = 2**20  # along either side of a detector
_LENGTHS = ("pitch", "offset", "source_to_axis", "source_to_detector", "row_pitch", "row_offset", "heights")

Beam = TypeVar("Beam", bound="Geometry")


def _checked_angles(angles_deg: Any) -> np.ndarray:
    try:
        angles = np.array(angles_deg, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"angles_deg must be a list of numbers: {error}") from error
    if angles.ndim == 0:
        raise InputError(
            f"angles_deg must list one angle per view, got the single value {angles_deg!r}; "
            "for a full turn use numpy.linspace(0, 360, views, endpoint=False)"
        )
    if angles.size == 0 or angles.size != max(angles.shape):
        raise InputError(f"angles_deg must list one angle per view, got shape {angles.shape}")
    if not (np.abs(angles) < 1e9).all():
        raise InputError("angles_deg has values that are non-finite, or over 1e9")
    angles = angles.ravel()
    angles.flags.writeable = False
    return angles


def look_like_radians(angles: np.ndarray) -> bool:
    return bool(angles.size > 3 and np.abs(angles).max() < 4.01 * math.pi and np.ptp(angles) > 1.5)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Geometry:
    """What all beams share. Cell k lies at (k − (n−1)/2)·pitch + offset."""

    diverges: ClassVar[bool] = False  # whether the rays spread from a point
    crosses_slices: ClassVar[bool] = False  # if not, each detector row is a problem of its own

    angles_deg: np.ndarray
    detectors: int
    pitch: float
    offset: float = 0.0

    def __post_init__(self) -> None:
        angles = _checked_angles(self.angles_deg)
        if look_like_radians(angles):
            warnings.warn(
                f"angles_deg runs from {angles.min():.3g} to {angles.max():.3g}: these look like radians. "
                "Convert them with numpy.degrees",
                InputWarning,
                stacklevel=3,
            )
        self._set(
            angles_deg=angles,
            detectors=check_count("detectors", self.detectors, most=MAX_CELLS),
            pitch=check_length("pitch", self.pitch),
            offset=check_number("offset", self.offset),
        )
        if abs(self.offset) >= self.detectors * self.pitch / 2:
            raise InputError(
                f"offset is {self.offset:g} mm, which puts the rotation axis outside the "
                f"{self.detectors * self.pitch:g} mm detector; give it in mm, not in cells"
            )

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _key(self) -> tuple[Any, ...]:
        values = (getattr(self, field.name) for field in fields(self))
        return (
            type(self),
            *(tuple(value.flat) if isinstance(value, np.ndarray) else value for value in values),
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and self._key() == other._key()

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, np.ndarray):
                return f"<{len(value)} from {value[0]:g} to {value[-1]:g}>" if value.ndim == 1 else "<table>"
            return f"{value:g}" if isinstance(value, float) else str(value)

        values = (f"{each.name}={shown(getattr(self, each.name))}" for each in fields(self))
        return f"{type(self).__name__}({', '.join(values)})"

    def __hash__(self) -> int:
        return hash(self._key())

    @property
    def views(self) -> int:
        return len(self.angles_deg)

    @property
    def magnification(self) -> float:
        return 1.0

    @property
    def is_helical(self) -> bool:
        return False

    @property
    def is_curved(self) -> bool:
        """Whether the detector is an arc round the source."""
        return False

    @property
    def is_upright(self) -> bool:
        """Whether, in each view, the detector faces the source squarely and stands along z."""
        return True

    @property
    def is_near_plain(self) -> bool:
        """Whether a filter along the detector's own rows nearly undoes the back-projection's blur."""
        return True

    @property
    def departure_from_circle(self) -> str | None:
        """Why FBP does not suit the orbit."""
        return None

    def upright(self) -> Self:
        """With the same sources, and an upright detector where the real one usually is."""
        return self

    def upright_cells(self) -> np.ndarray:
        """For each cell, the one of `upright` that it usually covers."""
        return np.arange(self.detectors)

    @property
    def source_distance(self) -> float:
        """From the axis. Parallel rays come from infinitely far."""
        return math.inf

    @property
    def views_per_voxel(self) -> float:
        """How many views see a typical point of the axis."""
        return self.views

    @property
    def angle_step_deg(self) -> float:
        """The usual angle from one view to the next on the source's path."""
        return math.degrees(Coverage.of(self.angles_deg).step)

    @property
    def path_order(self) -> np.ndarray:
        """The views as they follow each other on the source's path."""
        return np.argsort(self.angles_deg % 360, kind="stable")

    @property
    def axis_cell(self) -> float:
        """Where on the detector the rotation axis falls, counted from cell 0."""
        return (self.detectors - 1) / 2 - self.offset / self.pitch

    @property
    def cell_positions(self) -> np.ndarray:
        return (np.arange(self.detectors) - (self.detectors - 1) / 2) * self.pitch + self.offset

    @property
    def field_of_view(self) -> float:
        """The diameter of the circle that the detector's longer side sweeps."""
        return self.detectors * self.pitch + 2 * abs(self.offset)

    def fan_angles_rad(self, positions: np.ndarray) -> np.ndarray:
        """The angle between the central ray and the ray to each position on the detector."""
        return np.zeros_like(positions)

    def ray_cosines(self) -> np.ndarray:
        """(detectors, rows or 1): of the angle between each ray and the central one."""
        return np.cos(self.fan_angles_rad(self.cell_positions))[:, None]

    def cells_within(self, angle_rad: float) -> float:
        """How many cells would fit on an arc of this angle from the central ray."""
        return math.inf

    def rows_for(self, slices: int) -> int:
        """The detector rows in a sinogram of so many slices."""
        return slices

    def middle_fan(self) -> "Geometry":
        """The rays in the source's plane."""
        return self

    def select_rows(self, rows: range) -> Self:
        """With only these detector rows. Those of a stack all have the same geometry."""
        return self

    def select_views(self, index: Any) -> Self:
        try:
            angles = self.angles_deg[index]
        except (IndexError, TypeError) as error:
            raise InputError(f"index does not select among {self.views} views: {error}") from error
        if np.ndim(angles) != 1 or angles.size == 0:
            raise InputError(f"index must be a slice or index array that keeps some views, got {index!r}")
        return Geometry.with_angles(self, angles)  # a subclass selects its own values for each view

    def in_units_of(self, length: float) -> Self:
        """With every length divided by `length`."""
        changed = copy.copy(self)
        known = (name for name in _LENGTHS if getattr(self, name, None) is not None)
        changed._set(**{name: getattr(self, name) / length for name in known})
        return changed

    def widened(self, cells: int) -> Self:
        """With so many more cells at each end."""
        wider = copy.copy(self)
        wider._set(detectors=self.detectors + 2 * cells)
        return wider

    def with_joined_cells(self, count: int) -> Self:
        """With each `count` cells as one. Those left over at the end are dropped."""
        cells, spare = divmod(self.detectors, count)
        joined = copy.copy(self)
        joined._set(detectors=cells, pitch=self.pitch * count, offset=self.offset - spare * self.pitch / 2)
        return joined

    def with_angles(self, angles_deg: Any) -> Self:
        """With other angles, which are taken to be degrees however small they are."""
        changed = copy.copy(self)
        changed._set(angles_deg=_checked_angles(angles_deg))
        return changed


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ParallelBeam(Geometry):
    """Parallel rays, as ASTRA's `parallel`.

    angles_deg: one angle for each view, in any order.
    detectors, pitch: the number of cells, and the mm from one to the next.
    offset: in mm, how far the detector's middle lies from the rotation axis, towards higher cells.
    """


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FanBeam(Geometry):
    """A point source, as ASTRA's `fanflat`.

    angles_deg: one angle for each view, in any order. At θ the source is at source_to_axis·(sin θ, −cos θ).
    detectors, pitch: the number of cells, and the mm from one to the next.
    offset: in mm, how far the detector's middle lies from the central ray, towards higher cells.
    source_to_axis, source_to_detector: in mm.
    curved: the detector is an arc round the source, and its pitch and offset are lengths along the arc.
    """

    diverges: ClassVar[bool] = True

    source_to_axis: float
    source_to_detector: float
    curved: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            source_to_axis=check_length("source_to_axis", self.source_to_axis),
            source_to_detector=check_length("source_to_detector", self.source_to_detector),
            curved=check_flag("curved", self.curved),
        )
        if self.source_to_detector < self.source_to_axis:
            raise InputError(
                f"source_to_detector ({self.source_to_detector:g} mm) is less than source_to_axis "
                f"({self.source_to_axis:g} mm); both are measured from the source"
            )
        if self.curved and super().field_of_view >= math.pi * self.source_to_detector:
            raise InputError("the curved detector spans 180° or more; pitch is a length in mm, not an angle")

    @property
    def magnification(self) -> float:
        return self.source_to_detector / self.source_to_axis

    @property
    def is_curved(self) -> bool:
        return self.curved

    @property
    def source_distance(self) -> float:
        return self.source_to_axis

    @property
    def field_of_view(self) -> float:
        edge = self.fan_angles_rad(np.array(super().field_of_view / 2))
        return 2 * self.source_to_axis * math.sin(edge)

    def fan_angles_rad(self, positions: np.ndarray) -> np.ndarray:
        ratio = positions / self.source_to_detector
        return ratio if self.curved else np.arctan(ratio)

    def cells_within(self, angle_rad: float) -> float:
        return angle_rad * self.source_to_detector / self.pitch


def changed(geometry: Beam, **values: Any) -> Beam:
    """As `dataclasses.replace`, but the angles are taken to be degrees however small they are."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return replace(geometry, **values)
