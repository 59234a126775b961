"""Changes to a scan's geometry, and those that a header states without a sure sign. Lengths are in mm."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpurecon.align.moves import Moves
from gpurecon.geometry import ConeBeam, Geometry, changed


@dataclass(frozen=True, eq=False)
class Pose:
    """Shifts are (views, 2) in a recording, and (channels, views, 2) in a source."""

    lean_deg: float = 0.0
    roll_deg: float | None = None
    rise: float = 0.0  # added to a cone's row_offset
    is_reversed: bool = False
    is_mirrored: bool = False  # whether the offset has the other sign
    shifts: np.ndarray | None = None  # of the detector
    of_stage: bool = False  # whether they are the stage's instead

    def of_views(self, views: np.ndarray) -> "Pose":
        return self if self.shifts is None else replace(self, shifts=self.shifts[..., views, :])

    def applied_to(self, geometry: Geometry) -> tuple[Geometry, Moves | None]:
        """With the moves to undo in the views, where the geometry cannot hold the shifts."""
        geometry = changed(
            geometry,
            angles_deg=geometry.angles_deg * (-1 if self.is_reversed else 1),
            offset=geometry.offset * (-1 if self.is_mirrored else 1),
        )
        if isinstance(geometry, ConeBeam):
            roll_deg = geometry.roll_deg if self.roll_deg is None else self.roll_deg
            geometry = changed(geometry, roll_deg=roll_deg, row_offset=geometry.row_offset + self.rise)
            geometry = geometry.moved(lean_deg=self.lean_deg)
        shifts = self.shifts
        if shifts is None:
            return geometry, None
        if isinstance(geometry, ConeBeam) and not geometry.curved and (shifts == shifts[0]).all():
            posed = (
                geometry.moved(stage_shifts=shifts[0]) if self.of_stage else geometry.moved(shifts=shifts[0])
            )
            return posed, None
        return geometry, Moves.of_shifts(-geometry.magnification * shifts if self.of_stage else shifts)


class Statement(NamedTuple):
    """Something in a header, and the ways to read it. The scan decides between them."""

    what: str
    setting: str  # which overrules it
    readings: tuple[Pose, ...]
    likeliest: Pose | None = None  # for when the scan cannot tell
    is_for_cones: bool = True


def with_each_sign(shifts: np.ndarray, *, of_stage: bool = False) -> tuple[Pose, ...]:
    signs = ((1, -1) if column.any() else (1,) for column in shifts.T)
    across, up = signs
    return tuple(Pose(shifts=shifts * [a, b], of_stage=of_stage) for a in across for b in up)
