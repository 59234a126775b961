"""Finding what nothing states of a source's axis, and saying so."""

import warnings
from dataclasses import replace

from gpurecon.align import Axis, upright
from gpurecon.align.opposites import axis_slope
from gpurecon.errors import InputWarning
from gpurecon.geometry import ConeBeam
from gpurecon.jobs.report import Say, length
from gpurecon.preprocessing import Tilt
from gpurecon.readers.alignment import settled
from gpurecon.readers.source import Sample, Source
from gpurecon.readers.steadying import steadied, with_statements
from gpurecon.scan import Scan

_DISAGREEING_CELLS = 2.0
FOUND = "found from the scan itself: "


def _warn_of_disagreement(scan: Scan, axis: Axis, untold: frozenset[str]) -> None:
    doubts = []
    cells = abs(axis.require_offset() - scan.geometry.offset) / scan.geometry.pitch
    if axis.is_reversed and "direction" not in untold:
        doubts.append("the scan seems to have turned the other way; try --reverse")
    if "offset" not in untold and cells > _DISAGREEING_CELLS:
        doubts.append(f"the scan shows its axis {cells:.1f} cells from where it is stated; try --offset auto")
    for doubt in doubts:
        warnings.warn(doubt, InputWarning, stacklevel=1)


def _say_new_notes(before: Source, source: Source, say: Say) -> None:
    for note in source.preprocessing.notes[len(before.preprocessing.notes) :]:
        say(f"{'note' if note in source.notes else 'found'}: {note.removeprefix(FOUND)}")


def as_header_states(source: Source, say: Say) -> Source:
    posed = with_statements(source)
    _say_new_notes(source, posed, say)
    return posed


def steady(source: Source, say: Say, whole: Scan | None = None) -> Source:
    """`source` itself if nothing had moved."""
    moved = steadied(source, whole)
    _say_new_notes(source, moved, say)
    return moved


def aligned_whole(source: Source, say: Say) -> Scan:
    source, scan = aligned(source, source.scan(), say)
    moved = steady(source, say, scan)
    return scan if moved is source else moved.scan()


def aligned_sample(source: Source, values: int, say: Say) -> tuple[Source, Sample]:
    sample = source.sample(values)
    source, scan = aligned(source, sample.scan, say)
    moved = steady(source, say)
    return moved, sample._replace(scan=scan) if moved is source else moved.sample(values)


def aligned(source: Source, scan: Scan, say: Say) -> tuple[Source, Scan]:
    """Both with the offset, direction and roll that `scan`, all or a sample of `source`, shows."""
    untold = source.untold
    said = len(source.notes)
    source, scan, axis, failure = settled(source, scan, untold)
    if axis:
        _warn_of_disagreement(scan, axis, untold)
    if axis and axis.is_reversed and "direction" in untold:
        say(
            "direction: reversed, since the scan turned the other way (as --reverse; --no-reverse forbids it)"
        )
    for note in source.notes[said:]:
        say(f"note: {note}")
    geometry = source.preprocessing.recorded_geometry
    how = f"assumed, since {failure}" if failure else "estimated"
    origin = how if "offset" in untold else "as stated"
    offset = length(geometry.offset, scan.length_unit)
    say(f"offset: {offset}, with the axis at column {geometry.axis_cell:.2f} ({origin})")
    if isinstance(geometry, ConeBeam):
        origin = "estimated" if axis and axis.roll_is_told else "assumed"
        say(f"roll: {geometry.roll_deg:.2f}° ({origin if 'roll' in untold else 'as stated'})")
    return source, scan


def _tilted(cells: float, source: Source, remedy: str, say: Say) -> str | None:
    """Says that the axis is tilted. Returns the note for the scan, unless the user has fixed the axis."""
    moves = f"the axis moves by {cells:.1f} cells from the first row to the last"
    if not {"offset", "roll"} <= source.untold:
        warnings.warn(f"{moves}; leave out --offset, and its tilt is corrected", InputWarning, stacklevel=1)
        return None
    say(f"tilt: {moves} (estimated), so {remedy}")
    return FOUND + moves


def turned_upright(source: Source, scan: Scan, say: Say) -> Scan:
    """A whole stack, with its tilt undone unless its axis was stated. `source` is as it was opened."""
    if scan.geometry.crosses_slices:
        return scan
    straight, cells = upright(scan)
    remedy = f"the views were set upright; offset {length(straight.geometry.offset, scan.length_unit)}"
    note = cells and _tilted(cells, source, remedy, say)
    return straight.replace(notes=(*scan.notes, note)) if note else scan


def with_tilt(opened: Source, source: Source, sample: Sample, say: Say) -> Source:
    """The aligned `source` with an offset for each row, unless the axis was stated when it was `opened`."""
    rows = [source.rows[index] for index in sample.slices]
    steps = source.preprocessing
    if (line := axis_slope(sample.scan, range(len(rows)), rows)) is None:
        return source
    first, slope = line
    cells = line[1] * steps.binning
    note = _tilted(cells * (source.rows[-1] - source.rows[0]), opened, "each row gets its own offset", say)
    tilt = Tilt(cells, (steps.geometry.axis_cell - first) / slope)
    return replace(source, preprocessing=replace(steps, tilt=tilt)).noting(note) if note else source
