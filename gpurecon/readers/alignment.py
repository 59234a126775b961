"""Taking from a scan what its files leave open or doubtful about the axis."""

from collections.abc import Collection
from typing import NamedTuple

from gpurecon.align import Axis, find_axis
from gpurecon.arrays import as_volume
from gpurecon.errors import InputError
from gpurecon.geometry import ConeBeam, Geometry, changed
from gpurecon.readers.source import Source
from gpurecon.scan import Scan


class Aligned(NamedTuple):
    source: Source
    scan: Scan
    axis: Axis | None  # as the scan shows it
    failure: str = ""  # why it shows none


def _found(source: Source, axis: Axis, names: Collection[str]) -> str:
    geometry = source.preprocessing.recorded_geometry
    parts = []
    if "offset" in names:
        parts.append(f"its axis at column {geometry.axis_cell:.2f}")
    if "direction" in names and axis.is_reversed:
        parts.append("a turn against the stated angles")
    if "roll" in names and geometry.crosses_slices and axis.roll_is_told:
        parts.append(f"a roll of {axis.roll_deg:.2f}°")
    return ", ".join(parts)


def _with_axis_of(whole: Geometry, sampled: Geometry, axis: Axis | None, names: Collection[str]) -> Geometry:
    """For a sample of a cone's rows or views."""
    assert isinstance(whole, ConeBeam)
    turned = sampled if axis is None else axis.applied_to(sampled, {"direction"} & set(names))
    return changed(turned, offset=whole.offset, roll_deg=whole.roll_deg)


def settled(source: Source, scan: Scan, names: Collection[str] | None = None) -> Aligned:
    """Both with the named ones of offset, direction and roll as `scan`, all or a sample of `source`, shows.

    By default those are named that were given as "auto", or that a header gives with a doubtful sign.
    """
    names = source.asked_for | source.doubted if names is None else names
    axis = None
    failure = ""
    notes_before = source.preprocessing.notes
    try:
        axis = find_axis(
            scan, keep_offset="offset" not in source.untold, keep_roll="roll" not in source.untold
        )
        source = source.with_axis(axis, names)
        if found := _found(source, axis, names):
            source = source.noting(f"found from the scan itself: {found}")
        source = source.doubting(*axis.doubts(names))
    except InputError as error:
        if source.asked_for:
            raise
        axis = None
        failure = str(error)
        if source.doubted:
            note = f"the header's {' and '.join(sorted(source.doubted))} could not be checked, since {error}"
            source = source.doubting(note)
        elif "offset" in names:
            source = source.noting(
                "the axis is taken to lie at the detector's middle, since the scan shows none"
            )
    steps = source.preprocessing
    rows = len(as_volume(scan.sinogram))
    whole = scan.geometry.views == steps.geometry.views and rows == steps.geometry.rows_for(rows)
    geometry = steps.geometry if whole else _with_axis_of(steps.geometry, scan.geometry, axis, names)
    return Aligned(
        source,
        scan.replace(geometry=geometry, notes=(*steps.notes, *scan.notes[len(notes_before) :])),
        axis,
        failure,
    )
