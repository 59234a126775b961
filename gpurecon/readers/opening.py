"""From files and a description to a source. Only headers and a few sample rows are read."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from gpurecon.errors import InputError
from gpurecon.geometry import Geometry
from gpurecon.preprocessing import Preprocessing
from gpurecon.readers import beam, channels, inputs, listed
from gpurecon.readers.alignment import settled
from gpurecon.readers.angles import Angles, Span
from gpurecon.readers.description import Description
from gpurecon.readers.keywords import ScanSettings, listing_settings
from gpurecon.readers.layout import Block
from gpurecon.readers.parts import part_of
from gpurecon.readers.recording import Recording
from gpurecon.readers.source import Source
from gpurecon.scan import check_bin_edges


def _left_open(description: Description, stated: dict[str, Any], first: Recording) -> list[frozenset[str]]:
    """Of offset, direction and roll: those that are not known, given as "auto", and doubted in a header."""
    asked_for = frozenset(name for name in ("offset", "roll") if getattr(description, name) == "auto")
    given = {
        "offset": description.offset is not None or description.centre is not None,
        "direction": description.reverse is not None,
        "roll": description.roll is not None,
    }
    in_files = {
        "offset": "offset" in stated or "centre" in stated,
        "direction": first.saved_by_gpurecon,
        "roll": stated.get("roll") is not None or first.saved_by_gpurecon,
    }
    doubted = frozenset(name for name in first.doubted if not given[name])
    return [
        asked_for | doubted | {name for name in given if not (given[name] or in_files[name])},
        asked_for,
        doubted,
    ]


def _check_nothing_lost(recordings: list[Recording], description: Description) -> None:
    for recording in recordings:
        for name, cause in recording.lost.items():
            needed = description.beam != "parallel" or not name.startswith("source")
            if needed and getattr(description, name) is None:
                raise InputError(f"{cause}; or give --{name.replace('_', '-')}")


def _check_even(recordings: list[Recording], angles: Angles | Span | None) -> None:
    for recording in (each for each in recordings if each.uneven and isinstance(angles, Span)):
        raise InputError(
            f"the views in {recording.path} may not be evenly spaced: {recording.uneven}. If they are as "
            "meant, give --angles as a list with one for each, or as START:STOP:STEP"
        )


def _layout(
    recordings: list[Recording], description: Description, stated: dict[str, Any]
) -> tuple[list[Block], Geometry, range]:
    """Each recording's chosen views, their geometry, and the chosen rows."""
    first = recordings[0]
    bins = description.bins or stated.get("bins")
    angles = listed.stated_angles(description, first, stated.get("angles"))
    _check_even(recordings, angles)
    sizes = {}
    if isinstance(angles, Angles):
        sizes["views"] = len(angles.values)
        first.notes += [angles.note] if angles.note else []
    if bins and (len(recordings) == 1 or len(recordings) == len(bins) - 1):
        sizes["channels"] = (len(bins) - 1) // len(recordings)
    blocks = channels.data_blocks(recordings, description, sizes)
    rows = listed.selected("rows", description.rows, blocks[0].size("rows"))
    views = np.array(listed.selected("views", description.views, blocks[0].size("views")))
    degrees = beam.angles_deg(description, angles, blocks[0].size("views"))
    geometry = beam.geometry_of(description, stated, degrees, blocks[0], first).select_views(views)
    blocks = [replace(b, frames=views if b.frames is None else b.frames[views]) for b in blocks]
    return blocks, geometry.select_rows(rows), rows


def _stacking(
    description: Description,
    stated: dict[str, Any],
    data: Block,
    geometry: Geometry,
    rows: range,
    first: Recording,
) -> tuple[bool, float | None]:
    """Whether the scan has a leading axis, and a stack's slice spacing."""
    if geometry.crosses_slices:
        return True, None
    own = first.saved_by_gpurecon
    aspect = (stated.get("row_pitch") or 0) / (stated.get("pitch") or 1) or 1
    spacing = stated.get("slice_spacing") or aspect * geometry.pitch / geometry.magnification
    if not own:
        for note in beam.cone_note(geometry, rows, data.size("rows"), spacing, bool(description.beam)):
            first.note(note)
    has_rows = data.size("rows") > 1 or (own and "rows" in data.axes)
    stacked = has_rows and not isinstance(description.rows, int)
    if own and rows.step == 1:
        return stacked, stated.get("slice_spacing")
    return stacked, spacing * rows.step if stacked else None


@listing_settings
def open_source(*paths: Any, **settings: Unpack[ScanSettings]) -> Source:
    """Open a scan's files, with the arguments of `gr.load`, and leave the values in them.

    Returns a `Source`, for `gr.reconstruct_volume`. What had to be assumed is in its `notes`.
    """
    source = open_as_stated(paths, dict(settings))
    return settled(source, source.sample().scan)[0] if source.asked_for | source.doubted else source


def open_as_stated(paths: Sequence[Any], settings: dict[str, Any]) -> Source:
    """With no search for the axis, even if that is asked for."""
    files, description, described = inputs.files_and_description(paths, settings)
    recordings = inputs.open_recordings(files, description)
    _check_nothing_lost(recordings, description)
    stated = channels.agreed(recordings, description)
    blocks, geometry, rows = _layout(recordings, description, stated)
    stacked, spacing = _stacking(description, stated, blocks[0], geometry, rows, recordings[0])
    parts = tuple(part_of(recordings, index, block, description, rows) for index, block in enumerate(blocks))
    if len({part.flat is None for part in parts}) > 1:
        raise InputError("some files hold counts and others line integrals; load them apart")

    notes = tuple(dict.fromkeys(note for each in recordings for note in each.notes))
    remarks = (note for each in recordings for note in (*each.stated.get("notes", ()), *each.remarks))
    bins = description.bins or stated.get("bins")
    preprocessing = Preprocessing(
        geometry,
        bool(description.thresholds),
        description.repair is not False,
        bool(description.rings),
        description.binning or 1,
        bins and check_bin_edges(bins, sum(b.size("channels") for b in blocks)),
        channels.channel_names(recordings, blocks),
        spacing,
        stated.get("earlier_repairs"),
        tuple(dict.fromkeys((*remarks, *notes))),
        beam.length_unit(description, stated),
    )
    read = {*files, *described, *(file for recording in recordings for file in recording.linked_files)}
    read |= {file for part in parts for block in part.blocks.values() for file in block.array.files}
    kinds = tuple(r.kind for r in recordings)
    untold, asked_for, doubted = _left_open(description, stated, recordings[0])
    return Source(
        parts, rows, stacked, preprocessing, kinds, notes, untold, asked_for, doubted, frozenset(read)
    )
