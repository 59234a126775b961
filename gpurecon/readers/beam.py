"""A scan's geometry, from what its files and its user say."""

import math
import warnings
from typing import Any

import numpy as np

from gpurecon.errors import InputError, InputWarning
from gpurecon.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam, PosedCone
from gpurecon.readers.angles import Angles, Span
from gpurecon.readers.description import Description
from gpurecon.readers.layout import Block
from gpurecon.readers.listed import stated_heights
from gpurecon.readers.recording import Recording

_DISTANCES = ("source_to_axis", "source_to_detector")
_OF_A_CONE = ("row_pitch", "row_offset", "roll", "heights", "slant", "tilt", "lean", "axis_shift")


def angles_deg(description: Description, angles: Angles | Span | None, views: int) -> np.ndarray:
    if angles is None:
        raise InputError(
            "the files state no angles; give them with --angles: 0:360 (end left out), 0..180 (end included) "
            "or a text file"
        )
    angles = angles.over(views) if isinstance(angles, Span) else angles
    if len(angles.values) != views:
        raise InputError(
            f"there are {len(angles.values)} angles for {views} views; check --angles and --axes, or pick "
            "the angles that belong to the views with --angle-lines START:STOP"
        )
    return angles.degrees(description.angle_unit) * (-1 if description.reverse else 1)


def _heights(heights: Angles | Span | None, views: int) -> np.ndarray | None:
    listed = heights.over(views) if isinstance(heights, Span) else heights
    if listed is not None and len(listed.values) != views:
        raise InputError(f"there are {len(listed.values)} heights for {views} views; check --heights")
    return None if listed is None else listed.values


def _beam_name(description: Description, stated: dict[str, Any], has_distances: bool) -> str:
    beam = description.beam or (stated.get("beam") if stated.get("beam") != "parallel" else None)
    beam = beam or ("fan" if has_distances else "parallel")
    if "cone" not in beam and (given := [n for n in _OF_A_CONE if getattr(description, n) is not None]):
        raise InputError(f"--{given[0].replace('_', '-')} describes a cone beam; add --beam cone")
    return beam


def _parallel_pitch(description: Description, stated: dict[str, Any], first: Recording) -> float | None:
    if not (description.beam or stated.get("beam")):
        first.note(
            "no distances are stated, so the rays are taken as parallel; confirm with --beam parallel, "
            "or give --source-to-axis and --source-to-detector"
        )
    pitch = description.pitch or stated.get("parallel_pitch") or stated.get("pitch")
    if pitch is None:
        first.note("no pixel size is stated, so lengths are in detector cells, not in mm; --pitch sets it")
    elif not (description.pitch or "pitch" in stated):
        first.note(f"the pitch is taken as its pictures' scale, {pitch:g} mm; --pitch gives another")
    return pitch


def length_unit(description: Description, stated: dict[str, Any]) -> str:
    in_files = stated.get("length_unit", "mm" if stated.keys() & {"pitch", "parallel_pitch"} else "cell")
    return "mm" if description.pitch or description.vectors is not None else in_files


def geometry_of(
    description: Description, stated: dict[str, Any], angles: np.ndarray, data: Block, first: Recording
) -> Geometry:
    """Of all the views and rows that were recorded. What is assumed is noted in `first`."""

    def value(name: str) -> Any:
        return stated.get(name) if getattr(description, name) is None else getattr(description, name)

    def number(name: str) -> float:  # "auto" is settled later
        return value(name) if isinstance(value(name), float) else 0.0

    distances = {name: value(name) for name in _DISTANCES if value(name) is not None}
    beam = _beam_name(description, stated, bool(distances))
    pitch = value("pitch")
    if beam == "parallel":
        pitch = _parallel_pitch(description, stated, first) or 1.0
    elif missing := [name for name in ("pitch", *_DISTANCES) if value(name) is None]:
        flags = " and ".join("--" + name.replace("_", "-") for name in missing)
        raise InputError(f"a {'cone' if 'cone' in beam else 'fan'} beam needs {flags}, in mm")
    # What a file states in cells follows the pitch, which the user may have overruled.
    rows = data.size("rows")
    detectors = data.size("detectors")
    centre = description.centre if description.offset is not None else value("centre")
    offset = number("offset") if centre is None else ((detectors - 1) / 2 - centre) * pitch
    row_pitch = value("row_pitch")
    row_offset = number("row_offset")
    if description.pitch and description.row_pitch is None and row_pitch == stated.get("pitch"):
        row_pitch = None
    if "central_row" in stated and description.row_offset is None:
        row_offset = ((rows - 1) / 2 - stated["central_row"]) * (row_pitch or pitch)
    if description.top_first and description.row_offset is None:  # files count their rows as they are stored
        row_offset = -row_offset
    values: dict[str, Any] = {"angles_deg": angles, "detectors": detectors, "pitch": pitch, "offset": offset}
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the angles' unit has been settled
        if beam == "parallel":
            return ParallelBeam(**values)
        values |= distances | {"curved": "curved" in beam}
        if "cone" not in beam:
            return FanBeam(**values)
        values |= {"row_pitch": row_pitch, "row_offset": row_offset, "roll_deg": number("roll")}
        heights = stated_heights(description, first, stated.get("heights"))
        values |= {"rows": rows, "heights": _heights(heights, len(angles))}
        return PosedCone(**values, poses=stated["poses"]) if "poses" in stated else ConeBeam(**values)


def with_settings_of_pose(geometry: Geometry, description: Description) -> Geometry:
    if not isinstance(geometry, ConeBeam):
        return geometry
    return geometry.moved(
        slant_deg=description.slant or 0,
        tilt_deg=description.tilt or 0,
        lean_deg=description.lean or 0,
        axis_shift=description.axis_shift or 0,
    )


def cone_note(geometry: Geometry, rows: range, of: int, spacing: float, told: bool) -> list[str]:
    """Rows off a cone's middle plane are not fans. Their rays drift across slices inside the object."""
    if type(geometry) is not FanBeam or of == 1:
        return []
    height = max(abs(row - (of - 1) / 2) for row in (rows[0], rows[-1])) * spacing
    drift = height / geometry.source_to_axis * geometry.field_of_view / 2 / spacing
    note = "each row is reconstructed as a fan of its own"
    advice = "; --beam cone takes the rows as one cone"
    if drift < 0.25:
        return [] if told or len(rows) == 1 else [note + advice]
    return [
        f"{note}, but the cone angle reaches "
        f"{math.degrees(math.atan(height / geometry.source_to_axis)):.2g}°: "
        f"outer slices are inexact, blurred over up to {2 * drift:.1f} rows at the rim{advice}"
    ]
