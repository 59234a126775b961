"""Making a cone with a pose for each view: from vectors, or by moving the parts of a scanner."""

import math
import warnings
from typing import Any

import numpy as np

from gpurecon.errors import InputError, InputWarning, check_count, check_number
from gpurecon.geometry import poses
from gpurecon.geometry.beams import MAX_CELLS, changed
from gpurecon.geometry.cone import ConeBeam, Posing
from gpurecon.geometry.posed import PosedCone
from gpurecon.geometry.poses import CELL_STEP, POINT, ROW_STEP, SOURCE

_SAME_PLACE = 1e-3  # cells; tables that were rounded or made in float32 still give a plain cone
_MOST_TURN_DEG = 80
_SIDEWAYS = [0, 2]  # across the beam, and up


def _plain_cone(own: np.ndarray, shared: dict[str, Any]) -> ConeBeam | None:
    """If these frames, each turned to its source, are those of a circle or a helix."""
    source, middle, cell_step, _ = np.median(own - own[:, :1] * [[1], [1], [0], [0]], axis=0)
    roll = math.atan2(cell_step[2], cell_step[0])
    place = complex(middle[0], middle[2]) * np.exp(-1j * roll)
    heights = own[:, SOURCE, 2]
    try:
        cone = ConeBeam(
            **shared,
            source_to_axis=-np.median(own[:, SOURCE, 1]),
            source_to_detector=middle[1] - source[1],
            offset=round(place.real, 9),
            row_offset=round(place.imag, 9),
            roll_deg=round(math.degrees(roll), 9),
            heights=heights if np.abs(heights).max() > 1e-9 else None,
        )
    except InputError:
        return None
    lengths = np.array([[1], [1], [cone.detectors], [cone.rows]])
    differences = (poses.turned(cone.frames(), -np.radians(cone.angles_deg)) - own) * lengths
    return cone if np.abs(differences).max() < _SAME_PLACE * cone.pitch else None


def _nearest_cone(own: np.ndarray, shared: dict[str, Any]) -> ConeBeam:
    """Its magnification is that where the ray to the detector's middle passes the axis."""
    ray = own[:, POINT] - own[:, SOURCE]
    share = -own[:, SOURCE, 1] * ray[:, 1] / (ray[:, 0] ** 2 + ray[:, 1] ** 2)
    to_detector = float(np.median(np.hypot(ray[:, 1], ray[:, 2])))
    to_axis = to_detector * min(1.0, float(np.median(share)))
    beam_height = shared["rows"] * shared["row_pitch"] * to_axis / to_detector
    heights = poses.path_heights(own[:, SOURCE, 2] + share * ray[:, 2], beam_height)
    return ConeBeam(**shared, source_to_axis=to_axis, source_to_detector=to_detector, heights=heights)


def from_vectors(vectors: Any, detectors: int, rows: int) -> ConeBeam:
    frames = poses.checked_table("vectors", vectors, 12).reshape(-1, 4, 3)
    poses.check_frames(frames)
    angles = np.unwrap(poses.azimuths(frames))
    own = poses.turned(frames, -angles)
    pitches = np.median(np.linalg.norm(frames[:, [CELL_STEP, ROW_STEP]], axis=2), axis=0)
    shared = {
        "angles_deg": np.degrees(angles).round(9),
        "detectors": check_count("detectors", detectors, most=MAX_CELLS),
        "rows": check_count("rows", rows, most=MAX_CELLS),
        "pitch": float(f"{pitches[0]:.12g}"),
        "row_pitch": float(f"{pitches[1]:.12g}"),
    }
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # these angles are degrees
        if plain := _plain_cone(own, shared):
            return plain
        cone = _nearest_cone(own, shared)
    own[:, [CELL_STEP, ROW_STEP]] /= pitches[:, None]
    return PosedCone.near(cone, own)


def _turn(name: str, degrees: float) -> float:
    return math.radians(check_number(name, degrees, least=-_MOST_TURN_DEG, most=_MOST_TURN_DEG))


def _shifts(name: str, values: Any, views: int) -> np.ndarray:
    return np.zeros((views, 2)) if values is None else poses.checked_table(name, values, 2, views)


def moved(
    cone: ConeBeam,
    *,
    slant_deg: float,
    tilt_deg: float,
    lean_deg: float,
    axis_shift: float,
    shifts: Any,
    source_shifts: Any,
    stage_shifts: Any,
) -> ConeBeam:
    before = cone.own_frames()
    own = before.copy()
    steps = own[:, CELL_STEP:]
    steps[:] = poses.turned(steps, -_turn("tilt_deg", tilt_deg), axis=0)
    steps[:] = poses.turned(steps, _turn("slant_deg", slant_deg))
    rolled = (_shifts("shifts", shifts, cone.views) @ [1, 1j]) * np.exp(1j * math.radians(cone.roll_deg))
    own[:, POINT] += rolled.real[:, None] * steps[:, 0] + rolled.imag[:, None] * steps[:, 1]
    own[:, SOURCE, _SIDEWAYS] += _shifts("source_shifts", source_shifts, cone.views)

    stage = _shifts("stage_shifts", stage_shifts, cone.views) + np.array(
        [check_number("axis_shift", axis_shift), 0]
    )
    travel = np.zeros((cone.views, 1, 3))  # along the axis, which leans with the stage
    travel[:, 0, 2] = cone.view_heights
    own[:, :CELL_STEP] -= travel
    own[:, :CELL_STEP, 0] -= stage[:, :1]
    own = poses.turned(own, _turn("lean_deg", lean_deg), axis=0)
    travel[:, 0, 2] -= stage[:, 1]
    own[:, :CELL_STEP] += travel
    if np.abs(own - before).max() < 1e-12:
        return cone
    if cone.curved:
        raise InputError("a slant, tilt, lean or shifts need a flat detector, and this one is curved")
    if stage[:, 1].any():
        rises = poses.path_heights(-stage[:, 1], float(np.ptp(cone.beam_limits)))
        cone = changed(cone, heights=cone.view_heights + rises)
    posed = PosedCone.near(cone, own)
    poses.check_frames(posed.frames())
    return posed


ConeBeam.posing = Posing(from_vectors=from_vectors, moved=moved)
