"""From files and a description to a source. Only headers and a few sample rows are read."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

from gpurecon.align.channels import may_have_moved
from gpurecon.errors import InputError
from gpurecon.geometry import Geometry
from gpurecon.preprocessing import Preprocessing
from gpurecon.readers import beam, channels, inputs, listed, views
from gpurecon.readers.alignment import settled
from gpurecon.readers.description import Description
from gpurecon.readers.keywords import ScanSettings, listing_settings
from gpurecon.readers.layout import Block
from gpurecon.readers.parts import part_of
from gpurecon.readers.poses import Pose
from gpurecon.readers.recording import Recording
from gpurecon.readers.source import Source, Unsteady
from gpurecon.readers.steadying import steadied, with_statements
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
    if description.vectors is not None:
        given = dict.fromkeys(given, True)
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
            needed &= name not in ("row_pitch", "row_offset", "roll", "heights") or "cone" in (
                description.beam or recording.stated.get("beam", "")
            )
            needed &= name != "offset" or description.centre is None
            needed &= description.vectors is None or name in ("flat", "dark")
            if needed and getattr(description, name) is None:
                raise InputError(f"{cause}; or give --{name.replace('_', '-')}")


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
    return with_findings(open_as_stated(paths, dict(settings)))


def with_findings(source: Source) -> Source:
    """With all that its files or its user leave to be found from the scan."""
    source = with_statements(source)
    if source.asked_for | source.doubted:
        source = settled(source, source.sample().scan).source
    return steadied(source)


def _unsteady(recordings: list[Recording], description: Description, source: Source) -> Unsteady:
    steps = source.preprocessing
    lines_up = may_have_moved(source.shape[1], steps.bin_edges_kev) and not description.thresholds
    if len(recordings) == 1 and recordings[0].saved_by_gpurecon:
        lines_up = False
    return Unsteady(
        statements=views.statements_for(source, recordings, description),
        finds_shifts=isinstance(description.shifts, str),
        lines_up=lines_up if description.line_up is None else description.line_up,
    )


def open_as_stated(paths: Sequence[Any], settings: dict[str, Any]) -> Source:
    """With no search in the scan, even if that is asked for."""
    files, description, described = inputs.files_and_description(paths, settings)
    recordings = channels.in_turns(inputs.open_recordings(files, description), description.alternate or 1)
    _check_nothing_lost(recordings, description)
    each_stated = channels.agreed(recordings, description)
    stated = each_stated[0]
    layout = views.layout_of(recordings, description, each_stated)
    blocks = layout.blocks
    rows = layout.rows
    stacked, spacing = _stacking(description, stated, blocks[0], layout.geometry, rows, recordings[0])
    parts = tuple(part_of(recordings, index, block, description, rows) for index, block in enumerate(blocks))
    if len({part.flat is None for part in parts}) > 1:
        raise InputError("some files hold counts and others line integrals; load them apart")
    shifts = [
        listed.stated_shifts(description, recording, part.recorded_views)
        for recording, part in zip(recordings, parts, strict=True)
    ]

    notes = tuple(dict.fromkeys(note for each in recordings for note in each.notes))
    remarks = (note for each in recordings for note in (*each.stated.get("notes", ()), *each.remarks))
    bins = description.bins or stated.get("bins")
    preprocessing = Preprocessing(
        recorded_geometry=layout.geometry,
        thresholds=bool(description.thresholds),
        repair=description.repair is not False,
        rings=bool(description.rings),
        binning=description.binning or 1,
        bin_edges_kev=bins and check_bin_edges(bins, sum(b.size("channels") for b in blocks)),
        channel_names=channels.channel_names(recordings, blocks),
        slice_spacing=spacing,
        earlier_repairs=stated.get("earlier_repairs"),
        notes=tuple(dict.fromkeys((*remarks, *notes))),
        length_unit=beam.length_unit(description, stated),
        moves=layout.moves,
        own_views=layout.own_views,
    )
    read = {*files, *described, *(file for recording in recordings for file in recording.linked_files)}
    read |= {file for part in parts for block in part.blocks.values() for file in block.array.files}
    untold, asked_for, doubted = _left_open(description, stated, recordings[0])
    source = Source(
        parts=parts,
        rows=rows,
        stacked=stacked,
        preprocessing=preprocessing,
        kinds=tuple(each.kind for each in recordings),
        notes=notes,
        untold=untold,
        asked_for=asked_for,
        doubted=doubted,
        files=frozenset(read),
        span=range(rows[0], rows[-1] + 1),
        unsteady=Unsteady(),
    )
    if tables := [each for each in shifts if each is not None]:
        source = source.posed(Pose(shifts=views.for_channels(source, tables)))
    return replace(source, unsteady=_unsteady(recordings, description, source))
