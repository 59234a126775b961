"""A cone with a pose for each view. Lengths are in mm."""

import copy
import math
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from gpurecon.errors import InputError
from gpurecon.geometry import poses
from gpurecon.geometry.beams import FanBeam
from gpurecon.geometry.cone import ConeBeam
from gpurecon.geometry.grid import Grid
from gpurecon.geometry.poses import POINT, SOURCE

CUBIC_REACH = 2  # cells on each side

_MOST_ELEVATION_DEG = 12  # of the rays through the beam's middle, which FDK takes to be level
_MOST_DISTANCE_CHANGE = 0.3
_MOST_TURN_DEG = 31  # of the detector's rows, along which a round filters


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PosedCone(ConeBeam):
    """What `ConeBeam.from_vectors` and `moved` give. Its other values describe a plain cone near it.

    poses: (views, 12), what is added to that cone's `own_frames`. So cells and rows are selected and joined,
        and the offset, roll and direction changed, as on a plain cone.
    """

    poses: np.ndarray

    def __post_init__(self) -> None:
        self._set(poses=poses.checked_table("poses", self.poses, 12, np.size(self.angles_deg)))
        super().__post_init__()
        if self.curved:
            raise InputError("a pose for each view needs a flat detector")

    @classmethod
    def near(cls, cone: ConeBeam, own_frames: np.ndarray) -> "PosedCone":
        """With these `own_frames`, and the other values of `cone`."""
        posed = object.__new__(cls)
        posed._set(**{each.name: getattr(cone, each.name) for each in fields(ConeBeam)})
        added = (own_frames - ConeBeam.own_frames(cone)).reshape(-1, 12)
        posed._set(poses=poses.checked_table("poses", added, 12))
        return posed

    def own_frames(self) -> np.ndarray:
        return super().own_frames() + self.poses.reshape(-1, 4, 3)

    @property
    def is_upright(self) -> bool:
        source, point, *steps = self.poses.reshape(-1, 4, 3).swapaxes(0, 1)
        return max(np.abs(each).max() for each in (source[:, 0], source - point, *steps)) < 1e-9

    @property
    def source_distances(self) -> np.ndarray:
        return np.hypot(self.poses[:, 0], self.poses[:, 1] - self.source_to_axis)

    @property
    def source_heights(self) -> np.ndarray:
        return self.view_heights + self.poses[:, 2]

    @property
    def source_distance(self) -> float:
        return float(self.source_distances.min())

    def _to_upright(self) -> np.ndarray:
        """(views, 3, 3): from (cell, row, 1), counted from the middle, to a ray that faces the axis."""
        frames = self.frames()
        return poses.to_rays(poses.turned(frames, -poses.azimuths(frames)))

    def _upright_places(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(views, n): how far across and up points of the detector fall on an upright one; or NaN."""
        across, ahead, up = (self._to_upright() @ points).swapaxes(0, 1)
        zoom = self.source_to_detector / np.where(ahead > 0, ahead, np.nan)
        return across * zoom, up * zoom

    def _typical_limits(self) -> np.ndarray:
        """(2, 2): the least and the most across, and up, of the middles of the detector's edges."""
        middles = np.array([[-0.5, 0.5, 0, 0], [0, 0, -0.5, 0.5], [1, 1, 1, 1]])
        places = np.array(self._upright_places(middles * [[self.detectors], [self.rows], [1]]))
        limits = np.stack([np.fmin.reduce(places, axis=2), np.fmax.reduce(places, axis=2)], axis=1)
        return np.median(limits, axis=2)

    def _upright_with(self, **detector: Any) -> "PosedCone":
        own = self.own_frames()[:, SOURCE]
        distances = self.source_distances
        rises = self.poses[:, 2]
        upright = copy.copy(self)
        turns = np.degrees(np.arctan2(own[:, 0], -own[:, 1]))
        distance = float(np.median(distances))
        rise = float(np.median(rises))
        moves = np.stack([0 * rises, distance - distances, rises - rise], axis=1)
        upright._set(
            angles_deg=self.angles_deg + turns,
            source_to_axis=distance,
            heights=self.view_heights + rise,
            roll_deg=0.0,
            poses=np.hstack([moves, moves, np.zeros((self.views, 6))]),
            **detector,
        )
        return upright

    def upright(self) -> "PosedCone":
        if self.is_upright:
            return self
        across, up = self._typical_limits()
        return self._upright_with(
            detectors=max(2, round(np.ptp(across) / self.pitch)),
            rows=max(1, round(np.ptp(up) / self.row_pitch)),
            offset=float(across.mean()),
            row_offset=float(up.mean()),
        )

    def upright_under(self, grid: Grid) -> "PosedCone":
        """With a detector that holds what the real one sees of the grid.

        Its cells lie on one lattice, whichever views, rows and part of a grid are taken.
        """
        x, y = np.multiply.outer(grid.shape[::-1], [-0.5, 0.5]) * grid.spacing + np.c_[list(grid.middle)]
        corners = np.stack(np.meshgrid(x, y, grid.z_limits), axis=-1).reshape(1, -1, 3)
        frames = self.frames()
        rays = poses.turned(corners - frames[:, None, SOURCE], -poses.azimuths(frames))
        shadows = rays[..., ::2].transpose(2, 0, 1) * self.source_to_detector / rays[..., 1]
        seen = self._upright_places(poses.outline(self.detectors, self.rows))
        lattices = (self.cell_positions[0], self.pitch), (self.row_positions[0], self.row_pitch)
        sides = []
        for shadow, edges, (first, pitch) in zip(shadows, seen, lattices, strict=True):
            low = math.floor((np.fmax(shadow.min(), edges.min()) - first) / pitch) - CUBIC_REACH
            high = max(low, math.ceil((np.fmin(shadow.max(), edges.max()) - first) / pitch) + CUBIC_REACH)
            sides.append((high - low + 1, first + (low + high) / 2 * pitch))
        (cells, offset), (rows, row_offset) = sides
        return self._upright_with(detectors=cells, rows=rows, offset=offset, row_offset=row_offset)

    def homographies_to(self, upright: ConeBeam) -> np.ndarray:
        """(views, 3, 3): from (cell, row, 1) here to the same on an upright detector."""
        from_middle = np.array([[1, 0, -(self.detectors - 1) / 2], [0, 1, -(self.rows - 1) / 2], [0, 0, 1]])
        distance = upright.source_to_detector
        to_cells = np.array(
            [
                [1 / upright.pitch, -upright.cell_positions[0] / upright.pitch / distance, 0],
                [0, -upright.row_positions[0] / upright.row_pitch / distance, 1 / upright.row_pitch],
                [0, 1 / distance, 0],
            ]
        )
        return to_cells @ self._to_upright() @ from_middle

    def upright_cells(self) -> np.ndarray:
        upright = self.upright()
        cells = np.arange(self.detectors) - (self.detectors - 1) / 2
        across, _ = self._upright_places(np.stack([cells, 0 * cells, 0 * cells + 1]))
        places = np.median(np.nan_to_num(across), axis=0) - upright.cell_positions[0]
        return np.rint(places / upright.pitch).astype(int).clip(0, upright.detectors - 1)

    @property
    def field_of_view(self) -> float:
        return super().field_of_view if self.is_upright else self.upright().field_of_view

    @property
    def beam_limits(self) -> tuple[float, float]:
        if self.is_upright:
            return super().beam_limits
        zoom = np.median(self.source_distances) / self.source_to_detector
        low, high = self._typical_limits()[1] * zoom + np.median(self.poses[:, 2])
        return float(low), float(high)

    def _middle_of_beam(self) -> np.ndarray:
        """(views, 1, 3), on the axis."""
        return np.multiply.outer(self.view_heights + np.mean(self.beam_limits), [[0, 0, 1]])

    @property
    def axis_cell(self) -> float:
        if self.is_upright:
            return super().axis_cell
        cells, _ = poses.places_of(self.frames(), self._middle_of_beam())
        return float(np.median(np.nan_to_num(cells))) + (self.detectors - 1) / 2

    @property
    def central_row(self) -> int:
        _, rows = poses.places_of(self.frames(), np.multiply.outer(self.source_heights, [[0, 0, 1]]))
        return int(np.clip(round(np.median(np.nan_to_num(rows)) + (self.rows - 1) / 2), 0, self.rows - 1))

    @property
    def departure_from_circle(self) -> str | None:
        distances = self.source_distances
        if np.ptp(distances) > _MOST_DISTANCE_CHANGE * distances.mean():
            return f"the source is from {distances.min():.4g} to {distances.max():.4g} mm from the axis"
        low, high = self.beam_limits
        rises = self.poses[:, 2]
        elevation = np.degrees(np.arctan2(np.abs(rises - np.clip(rises, low, high)), distances)).max()
        wander = np.degrees(np.arctan2(np.ptp(rises) / 2, distances.mean()))
        if max(elevation, wander) > _MOST_ELEVATION_DEG:
            return f"the rays cross the slices at {max(elevation, wander):.0f}° or more"
        return None

    @property
    def is_near_plain(self) -> bool:
        step = self._to_upright()[:, :, 0]
        is_level = np.abs(step[:, 0]) > math.cos(math.radians(_MOST_TURN_DEG)) * np.linalg.norm(step, axis=1)
        return bool(is_level.all()) and self.departure_from_circle is None

    def shadow_rows(self, low: float, high: float, radius: float) -> tuple[np.ndarray, np.ndarray]:
        radius = min(radius, 0.9 * self.source_distance)
        _, rows = poses.places_of(self.frames(), poses.cylinder(low, high, radius))
        spare = 0 if self.is_upright else CUBIC_REACH + 1
        first = np.nan_to_num(rows.min(axis=1) - spare, nan=-self.rows) + self.rows / 2
        end = np.nan_to_num(rows.max(axis=1) + spare, nan=self.rows) + self.rows / 2
        return np.floor(first).astype(int), np.ceil(end).astype(int)

    def crossed_heights(self, radius: float) -> tuple[float, float]:
        across, ahead, up = (self._to_upright() @ poses.outline(self.detectors, self.rows)).swapaxes(0, 1)
        runs = np.add.outer([-radius, radius], self.source_distances)[..., None]
        heights = self.source_heights[:, None] + runs * up / np.hypot(across, ahead)
        return float(heights.min()), float(heights.max())

    def middle_fan(self) -> FanBeam:
        fan = super().middle_fan()
        fan._set(offset=((self.detectors - 1) / 2 - self.axis_cell) * self.pitch)
        return fan

    def select_views(self, index: Any) -> Self:
        chosen = super().select_views(index)
        chosen._set(poses=poses.checked_table("poses", self.poses[index], 12))
        return chosen

    def with_angles(self, angles_deg: Any) -> Self:
        changed = super().with_angles(angles_deg)
        poses.checked_table("poses", self.poses, 12, changed.views)
        return changed

    def in_units_of(self, length: float) -> Self:
        changed = super().in_units_of(length)
        scales = np.ones((4, 3))
        scales[[SOURCE, POINT]] = length
        changed._set(poses=self.poses / scales.ravel())
        return changed
