"""Finding what nothing states of a source's axis, and saying so."""

import warnings

from gpurecon.align import find_axis, upright
from gpurecon.errors import InputError, InputWarning
from gpurecon.geometry import ConeBeam
from gpurecon.jobs.report import Say
from gpurecon.readers.source import Source
from gpurecon.scan import Scan


def aligned(source: Source, scan: Scan, say: Say) -> tuple[Source, Scan]:
    """Both with the offset, direction and roll that `scan`, all or a sample of `source`, shows."""
    untold, how = source.untold, "estimated"
    try:
        axis = find_axis(scan, keep_offset="offset" not in untold, keep_roll="roll" not in untold)
        source = source.with_axis(axis, untold)
        if source.preprocessing.geometry != scan.geometry:
            scan = scan.replace(geometry=source.preprocessing.geometry)
        if axis.is_reversed and "direction" in untold:
            say(
                "direction: reversed, since the scan turned the other way (as --reverse; --no-reverse "
                "forbids it)"
            )
        elif axis.is_reversed:
            warnings.warn(
                "the scan seems to have turned the other way; try --reverse", InputWarning, stacklevel=1
            )
    except InputError as error:
        if source.asked_for:
            raise
        how = f"assumed, since {error}"

    geometry = source.preprocessing.recorded_geometry
    origin = how if "offset" in untold else "as stated"
    say(f"offset: {geometry.offset:.4g} mm, with the axis at column {geometry.axis_cell:.2f} ({origin})")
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
            f"{scan.geometry.offset:.4g} mm"
        )
    return scan
