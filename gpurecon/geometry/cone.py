"""A point source and a detector with rows, on a circle or a helix. Lengths are in mm."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gpurecon.errors import InputError, check_count, check_length, check_number
from gpurecon.geometry import poses
from gpurecon.geometry.beams import MAX_CELLS, FanBeam
from gpurecon.geometry.coverage import Coverage

_MOST_ROLL_DEG = 30
_ENOUGH_TURN_DEG = 200  # a height that is seen over so much of a turn counts as scanned


def _checked_heights(heights: Any, views: int) -> np.ndarray:
    try:
        values = np.array(heights, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"heights must be a list of numbers: {error}") from error
    if values.shape != (views,):
        raise InputError(
            f"heights must have one value for each of the {views} views, got shape {values.shape}"
        )
    if not (np.abs(values) < 1e9).all():
        raise InputError("heights has values that are non-finite, or over 1e9")
    values.flags.writeable = False
    return values


class Posing(NamedTuple):
    from_vectors: Callable[..., "ConeBeam"]
    moved: Callable[..., "ConeBeam"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ConeBeam(FanBeam):
    """A cone beam. It has the arguments of `FanBeam`, and these.

    rows, row_pitch: the number of detector rows, and the mm from one to the next (by default `pitch`). Row
        numbers rise with z.
    row_offset: in mm, how far the detector's middle lies above the central ray.
    roll_deg: the detector's turn r about the central ray. The cell at (u, v) lies u·cos r − v·sin r along
        (cos θ, sin θ, 0), and u·sin r + v·cos r along z.
    heights: in mm, the height of source and detector in each view, for a helix or a stepped scan.
    """

    crosses_slices: ClassVar[bool] = True
    posing: ClassVar[Posing]  # set by posing.py, since it makes a subclass

    rows: int
    row_pitch: float = None  # type: ignore[assignment]  # a number once it is checked
    row_offset: float = 0.0
    roll_deg: float = 0.0
    heights: np.ndarray | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            rows=check_count("rows", self.rows, most=MAX_CELLS),
            row_pitch=check_length("row_pitch", self.pitch if self.row_pitch is None else self.row_pitch),
            row_offset=check_number("row_offset", self.row_offset),
            roll_deg=check_number("roll_deg", self.roll_deg),
            heights=None if self.heights is None else _checked_heights(self.heights, self.views),
        )
        if abs(self.roll_deg) > _MOST_ROLL_DEG:
            raise InputError(
                f"roll_deg is {self.roll_deg:g}, over the limit of {_MOST_ROLL_DEG}; for a detector on "
                "its side, exchange the axes of its rows and cells"
            )
        if (top := max(map(abs, self.beam_limits)) * self.magnification) > 2 * self.source_to_detector:
            raise InputError(
                f"the detector reaches {top:g} mm from the middle plane, at a distance of "
                f"{self.source_to_detector:g} mm; check rows, row_pitch and row_offset, which are in mm"
            )

    @classmethod
    def from_vectors(cls, vectors: Any, *, detectors: int, rows: int) -> "ConeBeam":
        """A cone with a pose for each view, as ASTRA's `cone_vec`. The source goes round the z axis.

        vectors: (views, 12), in mm: the source, the detector's middle, the step to the next cell and the
            step to the next row, each as x, y, z.
        detectors, rows: how many cells a row has, and how many rows there are.

        Vectors of a circle or a helix give the plain cone.
        """
        return cls.posing.from_vectors(vectors, detectors, rows)

    def moved(
        self,
        *,
        slant_deg: float = 0.0,
        tilt_deg: float = 0.0,
        lean_deg: float = 0.0,
        axis_shift: float = 0.0,
        shifts: Any = None,
        source_shifts: Any = None,
        stage_shifts: Any = None,
    ) -> "ConeBeam":
        """This cone with its parts moved. Lengths are in mm. The detector must be flat.

        slant_deg, tilt_deg: turn the detector where the central ray meets it, so that its higher cells, or
            its higher rows, move away from the source.
        lean_deg: the top of the rotation axis leans away from the source, as in laminography.
        axis_shift: the rotation axis was moved sideways, towards higher cells.
        shifts: (views, 2), added to `offset` and `row_offset` in each view.
        source_shifts, stage_shifts: (views, 2), how far the focal spot, or the stage with its axis, had
            moved towards higher cells and along z.
        """
        return self.posing.moved(
            self,
            slant_deg=slant_deg,
            tilt_deg=tilt_deg,
            lean_deg=lean_deg,
            axis_shift=axis_shift,
            shifts=shifts,
            source_shifts=source_shifts,
            stage_shifts=stage_shifts,
        )

    def own_frames(self) -> np.ndarray:
        """(views, 4, 3), each turned back by its angle.

        They are the source, the detector's point at u = v = 0, and a mm across and a mm up the detector.
        """
        behind = self.source_to_detector - self.source_to_axis
        frames = np.tile(
            [[0, -self.source_to_axis, 0], [0, behind, 0], [1, 0, 0], [0, 0, 1]], (self.views, 1, 1)
        )
        frames[:, : poses.CELL_STEP, 2] = self.view_heights[:, None]
        return frames

    def frames(self) -> np.ndarray:
        """(views, 4, 3): the `vectors`."""
        roll = math.radians(self.roll_deg)
        along_row = np.array([0, 0, math.cos(roll), math.sin(roll)])
        along_column = np.array([0, 0, -math.sin(roll), math.cos(roll)])
        middle = np.array([0, 1, 0, 0]) + self.offset * along_row + self.row_offset * along_column
        mixing = np.array([[1, 0, 0, 0], middle, self.pitch * along_row, self.row_pitch * along_column])
        return poses.turned(mixing @ self.own_frames(), np.radians(self.angles_deg))

    @property
    def vectors(self) -> np.ndarray:
        """(views, 12), as `from_vectors` takes them."""
        if self.curved:
            raise InputError("vectors describe a flat detector, and this one is curved")
        return self.frames().reshape(-1, 12)

    @property
    def source_distances(self) -> np.ndarray:
        """From the axis, in each view."""
        return np.full(self.views, self.source_to_axis)

    @property
    def source_heights(self) -> np.ndarray:
        return self.view_heights

    @property
    def row_positions(self) -> np.ndarray:
        return (np.arange(self.rows) - (self.rows - 1) / 2) * self.row_pitch + self.row_offset

    @property
    def central_row(self) -> int:
        """The row nearest the source's plane."""
        return int(np.abs(self.row_positions).argmin())

    @property
    def view_heights(self) -> np.ndarray:
        return np.zeros(self.views) if self.heights is None else self.heights

    @property
    def beam_limits(self) -> tuple[float, float]:
        """The beam's lower and upper edge on the axis, above the source."""
        half = self.rows * self.row_pitch / 2
        return (self.row_offset - half) / self.magnification, (self.row_offset + half) / self.magnification

    @property
    def is_helical(self) -> bool:
        """Whether the source moves along z by enough that its views see different slices."""
        low, high = self.beam_limits
        return bool(np.ptp(self.view_heights) > 0.1 * (high - low))

    @property
    def path_order(self) -> np.ndarray:
        return (
            np.lexsort((self.angles_deg % 360, self.view_heights)) if self.is_helical else super().path_order
        )

    @property
    def angle_step_deg(self) -> float:
        if not self.is_helical:
            return math.degrees(np.median(Coverage.of(self.angles_deg).gaps))
        steps = np.abs((np.diff(self.angles_deg[self.path_order]) + 180) % 360 - 180)
        return float(np.median(steps[steps > 1e-6])) if (steps > 1e-6).any() else 360.0

    @property
    def views_per_voxel(self) -> float:
        if not self.is_helical:
            return self.views
        return float(np.median(self.views_that_see(self.view_heights + np.mean(self.beam_limits))))

    def views_that_see(self, z: np.ndarray) -> np.ndarray:
        """For each height on the axis, how many views have it in their beam."""
        heights = np.sort(self.view_heights)
        low, high = self.beam_limits
        return np.searchsorted(heights, z - low, "right") - np.searchsorted(heights, z - high, "left")

    @property
    def scanned_heights(self) -> tuple[float, float]:
        """The part of the axis that can be reconstructed. A helix's ends are seen from too few angles."""
        heights = self.view_heights
        low, high = self.beam_limits
        if not self.is_helical:
            return float(heights.mean() + low), float(heights.mean() + high)
        inside = 1e-9 * (high - low)
        z = np.concatenate([heights + low + inside, heights + high - inside])
        seeing = self.views_that_see(z)
        enough = z[seeing >= min(_ENOUGH_TURN_DEG / self.angle_step_deg, np.median(seeing))]
        return float(enough.min()), float(enough.max())

    def cell_places(self) -> tuple[np.ndarray, np.ndarray]:
        """(detectors, rows): how far each cell lies across the beam, and along z, from the central ray."""
        u = self.cell_positions[:, None]
        v = self.row_positions
        roll = math.radians(self.roll_deg)
        return u * math.cos(roll) - v * math.sin(roll), u * math.sin(roll) + v * math.cos(roll)

    def ray_slopes(self) -> np.ndarray:
        """(detectors, rows): how far each ray rises for each mm that it runs in the plane."""
        across, up = self.cell_places()
        return up / (self.source_to_detector if self.curved else np.hypot(self.source_to_detector, across))

    def ray_cosines(self) -> np.ndarray:
        return super().ray_cosines() / np.hypot(1, self.ray_slopes())

    def rows_for(self, slices: int) -> int:
        return self.rows

    def shadow_rows(self, low: float, high: float, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """For each view, the first row and the row after the last that a cylinder round the axis falls on."""
        roll = math.radians(self.roll_deg)
        nearest = max(self.source_to_axis - radius, 0.1 * self.source_to_axis)
        zoom = self.source_to_detector / np.array([nearest, self.source_to_axis + radius])
        up = np.multiply.outer(np.subtract.outer([low, high], self.view_heights), zoom) / math.cos(roll)
        lean = np.abs(self.cell_positions).max() * abs(math.tan(roll))
        first, end = (up[0].min(axis=1) - lean, up[1].max(axis=1) + lean) - self.row_positions[0]
        first = np.floor(first / self.row_pitch + 0.5)
        end = np.ceil(end / self.row_pitch + 0.5)
        return first.astype(int), end.astype(int)

    def crossed_heights(self, radius: float) -> tuple[float, float]:
        """The lowest and highest z of any ray within `radius` of the axis."""
        slopes = self.ray_slopes()
        edge = self.row_pitch / 2 / self.source_to_detector
        rises = np.outer(
            [slopes.min() - edge, slopes.max() + edge], self.source_to_axis + np.array([-radius, radius])
        )
        return float(self.view_heights.min() + rises.min()), float(self.view_heights.max() + rises.max())

    def middle_fan(self) -> FanBeam:
        fan = object.__new__(FanBeam)  # its values have been checked
        fan._set(**{field.name: getattr(self, field.name) for field in fields(FanBeam)})
        return fan

    def select_views(self, index: Any) -> Self:
        chosen = super().select_views(index)
        chosen._set(
            heights=None if self.heights is None else _checked_heights(self.heights[index], chosen.views)
        )
        return chosen

    def with_angles(self, angles_deg: Any) -> Self:
        changed = super().with_angles(angles_deg)
        if self.heights is not None:
            _checked_heights(self.heights, changed.views)
        return changed

    def select_rows(self, rows: range) -> Self:
        """With only these rows, which may lie beyond the detector. A step multiplies the pitch."""
        changed = copy.copy(self)
        middle = (rows[0] + rows[-1] - self.rows + 1) / 2
        changed._set(
            rows=len(rows),
            row_pitch=self.row_pitch * rows.step,
            row_offset=self.row_offset + middle * self.row_pitch,
        )
        return changed

    def with_joined_rows(self, count: int) -> Self:
        """With each `count` rows as one. Those left over at the top are dropped."""
        joined = copy.copy(self)
        rows, spare = divmod(self.rows, count)
        offset = self.row_offset - spare * self.row_pitch / 2
        joined._set(rows=rows, row_pitch=self.row_pitch * count, row_offset=offset)
        return joined
