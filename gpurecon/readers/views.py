"""Which views of each recording are used, and the one geometry that holds them all."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpurecon.align.moves import Moves
from gpurecon.errors import InputError
from gpurecon.geometry import ConeBeam, Geometry
from gpurecon.readers import beam, channels, listed
from gpurecon.readers.angles import Angles, Span
from gpurecon.readers.description import Description
from gpurecon.readers.layout import Block
from gpurecon.readers.own_views import joined_views
from gpurecon.readers.poses import Pose, Statement
from gpurecon.readers.recording import Recording
from gpurecon.readers.source import Source


class Layout(NamedTuple):
    blocks: list[Block]  # each with its chosen views
    geometry: Geometry
    rows: range
    own_views: np.ndarray | None
    moves: Moves | None  # by which the files' geometries differ


def _each_ones_angles(
    recordings: list[Recording], description: Description, stated: list[dict[str, Any]]
) -> list[Angles | Span | None]:
    """Those that hardly differ from the first's are the first's."""
    first, *others = (
        listed.stated_angles(description, recording, own.get("angles"))
        for recording, own in zip(recordings, stated, strict=True)
    )
    for recording in (each for each in recordings if each.uneven and isinstance(first, Span)):
        raise InputError(
            f"the views in {recording.path} may not be evenly spaced: {recording.uneven}. If they are as "
            "meant, give --angles as a list with one for each, or as START:STOP:STEP"
        )
    if isinstance(first, Angles) and first.note:
        recordings[0].notes.append(first.note)
    return [first, *(first if channels.is_same("angles", first, own) else own for own in others)]


def _from_vectors(vectors: np.ndarray, block: Block) -> Geometry:
    if len(vectors) != block.size("views"):
        raise InputError(f"there are {len(vectors)} rows of vectors for {block.size('views')} views")
    return ConeBeam.from_vectors(vectors, detectors=block.size("detectors"), rows=block.size("rows"))


def layout_of(recordings: list[Recording], description: Description, stated: list[dict[str, Any]]) -> Layout:
    vectors = listed.stated_vectors(description, recordings[0])
    angles = _each_ones_angles(recordings, description, stated)
    sizes = [{"views": len(own.values)} if isinstance(own, Angles) else {} for own in angles]
    if vectors is not None:
        sizes = [{"views": len(vectors)}] * len(recordings)
    bins = description.bins or stated[0].get("bins")
    if bins and len(recordings) in (1, len(bins) - 1):
        sizes = [own | {"channels": (len(bins) - 1) // len(recordings)} for own in sizes]
    blocks = channels.data_blocks(recordings, description, sizes)
    rows = listed.selected("rows", description.rows, blocks[0].size("rows"))

    def recorded_geometry(index: int) -> Geometry:
        if vectors is not None:
            return _from_vectors(vectors, blocks[index])
        degrees = beam.angles_deg(description, angles[index], blocks[index].size("views"))
        return beam.geometry_of(description, stated[index], degrees, blocks[index], recordings[index])

    first = recorded_geometry(0)
    geometries = []
    turns = description.alternate or 1
    for index, block in enumerate(blocks):
        own = first if stated[index] is stated[0] and angles[index] is angles[0] else recorded_geometry(index)
        views = np.arange(own.views)[index % turns :: turns]
        views = views[listed.selected("views", description.views, len(views))]
        geometries.append(own.select_views(views))
        blocks[index] = replace(block, frames=views if block.frames is None else block.frames[views])

    geometry, places = joined_views(geometries)
    counts = [block.size("channels") for block in blocks]
    own_views = np.repeat([np.isin(np.arange(geometry.views), own) for own in places], counts, axis=0)
    moves = np.repeat([channels.stated_move(first, own) for own in geometries], counts, axis=0)
    if moves.any():
        recordings[0].remark(
            "the files state slightly different geometries, so all are resampled onto this one's"
        )
    return Layout(
        blocks=blocks,
        geometry=beam.with_settings_of_pose(geometry, description).select_rows(rows),
        rows=rows,
        own_views=None if own_views.all() else own_views,
        moves=Moves(*np.repeat(moves.T[..., None], geometry.views, axis=2)) if moves.any() else None,
    )


def for_channels(source: Source, tables: list[np.ndarray]) -> np.ndarray:
    """(channels, views, 2), from each part's shifts in the views that it recorded."""
    shifts = np.zeros((*source.shape[1:3], 2))
    layout = source.channels_and_views()
    for part, table, (own_channels, own_views) in zip(source.parts, tables, layout, strict=True):
        # A view that is only one channel's then has the same shift in all, so a pose can hold it.
        is_shared = sum(np.isin(own_views[:1], views).any() for _, views in layout) > 1
        shifts[own_channels if is_shared else slice(None), own_views] = table[part.views]
    return shifts


def _for_source(source: Source, statements: list[Statement | None], flipped: bool) -> Statement:
    """One from those of all recordings."""
    first = next(filter(None, statements))

    def joined(number: int) -> Pose:
        pose = first.readings[number]
        if pose.shifts is None:
            return turned(pose)
        tables = [
            own.readings[number].shifts if own and len(own.readings) == len(first.readings) else None
            for own in statements
        ]
        known = [
            np.zeros((part.recorded_views, 2)) if table is None else table
            for part, table in zip(source.parts, tables, strict=True)
        ]
        return replace(pose, shifts=for_channels(source, known))

    def turned(pose: Pose) -> Pose:
        return replace(pose, rise=-pose.rise) if flipped else pose

    readings = tuple(map(joined, range(len(first.readings))))
    return first._replace(readings=readings, likeliest=first.likeliest and turned(first.likeliest))


def statements_for(
    source: Source, recordings: list[Recording], description: Description
) -> tuple[Statement, ...]:
    """Those that the user has not overruled. Shifts come first, since they spoil the judging of the rest."""
    is_cone = source.preprocessing.geometry.crosses_slices
    found = []
    for setting in ("shifts", "lean", "roll", "row_offset"):
        own = [next((s for s in each.statements if s.setting == setting), None) for each in recordings]
        if not any(own) or getattr(description, setting) is not None or description.vectors is not None:
            continue
        statement = _for_source(source, own, bool(description.top_first))
        if description.reverse is not None or "offset" not in source.untold:
            kept = (
                pose
                for pose in statement.readings
                if not (pose.is_reversed and description.reverse is not None)
                and not (pose.is_mirrored and "offset" not in source.untold)
            )
            statement = statement._replace(readings=tuple(kept))
        if is_cone or not statement.is_for_cones:
            found.append(statement)
    return tuple(found)
