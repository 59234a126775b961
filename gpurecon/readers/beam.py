"""A scan's geometry, from what its files and its user say."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError, InputWarning
from gpurecon.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from gpurecon.readers.angles import Angles, Span, read_angles
from gpurecon.readers.description import Description

_DISTANCES = ("source_to_axis", "source_to_detector")
_OF_A_CONE = ("row_pitch", "row_offset", "roll", "heights")


def selected(name: str, choice: slice | int | None, count: int) -> range:
    if isinstance(choice, int):
        choice = slice(choice, choice + 1 or None) if -count <= choice < count else slice(0)
    if not (chosen := range(count)[choice or slice(None)]):
        raise InputError(f"{name} selects none of the {count} that there are; they count from 0")
    return chosen


def stated_angles(description: Description, in_files: Angles | None) -> Angles | Span | None:
    angles = in_files if description.angles is None else description.angles
    if isinstance(angles, Path):
        angles = read_angles(angles)
    if isinstance(angles, Angles):
        lines = selected("angle_lines", description.angle_lines, len(angles.values))
        return angles._replace(values=angles.values[lines])
    return angles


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


def _heights(heights: Any, views: int) -> np.ndarray | None:
    if isinstance(heights, Path):
        heights = read_angles(heights, "height")
    heights = heights.over(views) if isinstance(heights, Span) else heights
    if heights is not None and len(heights.values) != views:
        raise InputError(f"there are {len(heights.values)} heights for {views} views; check --heights")
    return None if heights is None else heights.values


def _beam_name(description: Description, stated: dict[str, Any], has_distances: bool) -> str:
    beam = description.beam or (stated.get("beam") if stated.get("beam") != "parallel" else None)
    beam = beam or ("fan" if has_distances else "parallel")
    if "cone" not in beam and (given := [n for n in _OF_A_CONE if getattr(description, n) is not None]):
        raise InputError(f"--{given[0].replace('_', '-')} describes a cone beam; add --beam cone")
    return beam


def geometry_of(
    description: Description,
    stated: dict[str, Any],
    angles: np.ndarray,
    rows: int,
    detectors: int,
    notes: list[str],
) -> Geometry:
    """Of all the views and rows that were recorded."""

    def value(name: str) -> Any:
        return stated.get(name) if getattr(description, name) is None else getattr(description, name)

    def number(name: str) -> float:  # "auto" is settled later
        return value(name) if isinstance(value(name), float) else 0.0

    distances = {name: value(name) for name in _DISTANCES if value(name) is not None}
    beam, pitch = _beam_name(description, stated, bool(distances)), value("pitch")
    if beam == "parallel":
        if not value("beam"):
            notes.append(
                "no distances are stated, so the rays are taken as parallel; confirm with --beam parallel, "
                "or give --source-to-axis and --source-to-detector"
            )
        if pitch is None:
            notes.append("no pixel size is stated, so a detector cell counts as 1 mm; --pitch sets it")
    elif missing := [name for name in ("pitch", *_DISTANCES) if value(name) is None]:
        flags = " and ".join("--" + name.replace("_", "-") for name in missing)
        raise InputError(f"a {'cone' if 'cone' in beam else 'fan'} beam needs {flags}, in mm")
    pitch = 1.0 if pitch is None else pitch
    offset = (
        number("offset") if description.centre is None else ((detectors - 1) / 2 - description.centre) * pitch
    )
    values: dict[str, Any] = {"angles_deg": angles, "detectors": detectors, "pitch": pitch, "offset": offset}
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the angles' unit has been settled
        if beam == "parallel":
            return ParallelBeam(**values)
        values |= distances | {"curved": "curved" in beam}
        if "cone" not in beam:
            return FanBeam(**values)
        values |= {
            "row_pitch": value("row_pitch"),
            "row_offset": number("row_offset"),
            "roll_deg": number("roll"),
        }
        return ConeBeam(**values, rows=rows, heights=_heights(value("heights"), len(angles)))


def cone_note(geometry: Geometry, rows: range, of: int, spacing: float, told: bool) -> list[str]:
    """Rows off a cone's middle plane are not fans. Their rays drift across slices inside the object."""
    if type(geometry) is not FanBeam or of == 1:
        return []
    height = max(abs(row - (of - 1) / 2) for row in (rows[0], rows[-1])) * spacing
    drift = height / geometry.source_to_axis * geometry.field_of_view / 2 / spacing
    note, advice = "each row is reconstructed as a fan of its own", "; --beam cone takes the rows as one cone"
    if drift < 0.25:
        return [] if told or len(rows) == 1 else [note + advice]
    return [
        f"{note}, but the cone angle reaches "
        f"{math.degrees(math.atan(height / geometry.source_to_axis)):.2g}°: "
        f"outer slices are inexact, blurred over up to {2 * drift:.1f} rows at the rim{advice}"
    ]
