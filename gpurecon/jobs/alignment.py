"""Finding what nothing states of a source's axis, and saying so."""

import warnings

from gpurecon.align import Axis, upright
from gpurecon.errors import InputWarning
from gpurecon.geometry import ConeBeam
from gpurecon.jobs.report import Say, length
from gpurecon.readers.alignment import settled
from gpurecon.readers.source import Source
from gpurecon.scan import Scan

_DISAGREEING_CELLS = 2.0


def _warn_of_disagreement(scan: Scan, axis: Axis, untold: frozenset[str]) -> None:
    doubts, cells = [], abs(axis.require_offset() - scan.geometry.offset) / scan.geometry.pitch
    if axis.is_reversed and "direction" not in untold:
        doubts.append("the scan seems to have turned the other way; try --reverse")
    if "offset" not in untold and cells > _DISAGREEING_CELLS:
        doubts.append(f"the scan shows its axis {cells:.1f} cells from where it is stated; try --offset auto")
    for doubt in doubts:
        warnings.warn(doubt, InputWarning, stacklevel=1)


def aligned(source: Source, scan: Scan, say: Say) -> tuple[Source, Scan]:
    """Both with the offset, direction and roll that `scan`, all or a sample of `source`, shows."""
    untold, said = source.untold, len(source.notes)
    source, scan, axis, failure = settled(source, scan, untold)
    if axis:
        _warn_of_disagreement(scan, axis, untold)
    if axis and axis.is_reversed and "direction" in untold:
        say(
            "direction: reversed, since the scan turned the other way (as --reverse; --no-reverse forbids it)"
        )
    for note in source.notes[said:]:
        say(f"note: {note}")
    geometry, how = (
        source.preprocessing.recorded_geometry,
        f"assumed, since {failure}" if failure else "estimated",
    )
    origin, offset = how if "offset" in untold else "as stated", length(geometry.offset, scan.length_unit)
    say(f"offset: {offset}, with the axis at column {geometry.axis_cell:.2f} ({origin})")
    if isinstance(geometry, ConeBeam):
        say(f"roll: {geometry.roll_deg:.2f}° ({how.partition(',')[0] if 'roll' in untold else 'as stated'})")
    return source, scan


def turned_upright(source: Source, scan: Scan, say: Say) -> Scan:
    """A whole stack, with its roll undone unless its axis was stated."""
    if isinstance(scan.geometry, ConeBeam) or not {"offset", "roll"} <= source.untold:
        return scan
    scan, roll = upright(scan)
    if roll:
        say(
            f"roll: {roll:.2f}° (estimated), so the views were turned upright; offset "
            f"{length(scan.geometry.offset, scan.length_unit)}"
        )
        scan = scan.replace(notes=(*scan.notes, f"found from the scan itself: a roll of {roll:.2f}°"))
    return scan
