"""Checking a source's axis against its data."""

import warnings

from gpurecon.align import find_axis
from gpurecon.errors import InputError, InputWarning
from gpurecon.jobs.report import Say
from gpurecon.readers.source import Source
from gpurecon.scan import Scan


def aligned(source: Source, scan: Scan, say: Say) -> tuple[Source, Scan]:
    """Both with the offset that `scan`, all or a sample of `source`, shows, unless something states it."""
    how = "as stated"
    try:
        axis = find_axis(scan)
        if axis.is_reversed:
            warnings.warn(
                "the scan seems to have turned the other way; try --reverse", InputWarning, stacklevel=1
            )
        if source.offset_origin != "stated":
            source, how = source.with_offset(axis.require_offset()), "estimated"
            scan = scan.replace(geometry=source.preprocessing.geometry)
    except InputError as error:
        if source.offset_origin == "auto":
            raise
        how = how if source.offset_origin == "stated" else f"assumed, since {error}"
    geometry = source.preprocessing.recorded_geometry
    say(f"offset: {geometry.offset:.4g} mm, with the axis at column {geometry.axis_cell:.2f} ({how})")
    return source, scan
