"""From files and a description to a source. Only headers and one sample row are read."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.align import find_axis
from gpurecon.errors import InputError
from gpurecon.geometry import ConeBeam
from gpurecon.preprocessing import Preprocessing
from gpurecon.readers import beam, formats, pictures
from gpurecon.readers.angles import Angles
from gpurecon.readers.description import Description, expand, read_description
from gpurecon.readers.layout import Block, data_block, field_block
from gpurecon.readers.recording import Lazy, Recording
from gpurecon.readers.source import Part, Source
from gpurecon.scan import check_bin_edges

_MOST_CHANNEL_FILES = 32
_DARKEST = 30  # no measured line integral is larger
_SHARED = (
    "angles",
    "beam",
    "pitch",
    "source_to_axis",
    "source_to_detector",
    "offset",
    "row_pitch",
    "row_offset",
    "roll",
    "heights",
)


def _inputs(paths: Sequence[Any], settings: dict[str, Any]) -> tuple[list[Path], Description, list[Path]]:
    """The scan's files, what the user says of them, and the TOML files that say it."""
    names = [name for each in paths for name in (each if isinstance(each, list | tuple) else [each])]
    if wrong := [name for name in names if not isinstance(name, str | os.PathLike)]:
        raise InputError(
            f"paths must be names of files, got {type(wrong[0]).__name__}; for an array use gr.Scan"
        )
    given = {name: value for name, value in settings.items() if value is not None}
    if "angles_deg" in given:  # as geometries call it
        given |= {"angles": given.pop("angles_deg"), "angle_unit": "deg"}
    files = [found for name in names for found in expand(name)]
    described = [path for path in files if path.suffix.lower() == ".toml"]
    files = [path for path in files if path not in described]
    merged: dict[str, Any] = {}
    for path in described:
        listed, values = read_description(path)
        files, merged = files or listed, merged | values
    if given.keys() & {"offset", "centre"}:
        merged = {name: value for name, value in merged.items() if name not in ("offset", "centre")}
    if not files:
        raise InputError("no scan files are given; name them, or list them as `files` in the description")
    return files, Description.of(merged | given), described


def _recordings(files: list[Path], description: Description) -> list[Recording]:
    """One for each file, unless the files are single frames of one stack."""
    if len(files) > 1 and all(path.suffix.lower() in pictures.SUFFIXES for path in files):
        together, angles = pictures.read_files(files), beam.stated_angles(description, None)
        shape = together.data.shape
        if description.axes:
            stack = len(description.axes) == len(shape) and description.axes[0] != "channels"
        elif isinstance(angles, Angles):
            stack = len(shape) == 3 and (len(angles.values) == shape[0] or len(angles.values) not in shape)
        else:
            stack = len(shape) == 3 and shape[0] > _MOST_CHANNEL_FILES
        if stack:
            return [together]
    return [formats.open_recording(path, description.dataset) for path in files]


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Angles) and isinstance(b, Angles):
        return a.values.shape == b.values.shape and np.allclose(a.values, b.values, rtol=0, atol=0.01)
    return math.isclose(a, b, rel_tol=1e-5) if isinstance(a, float) and isinstance(b, float) else a == b


def _agreed(recordings: list[Recording], description: Description) -> dict[str, Any]:
    """What the files state, once they are known to state the same."""
    first, stated = recordings[0], dict(recordings[0].stated)
    for other in recordings[1:]:
        for name in (name for name in _SHARED if getattr(description, name) is None):
            if not _same(first.stated.get(name), other.stated.get(name)):
                raise InputError(
                    f"{first.path} and {other.path} differ in {name}, but channels must share one geometry; "
                    f"--{name.replace('_', '-')} overrules them"
                )
        stated = {name: value for name, value in stated.items() if name in (*_SHARED, "values")}
    return stated


def _given_field(name: str, given: Any, recordings: list[Recording], index: int) -> Lazy:
    """The user's flat or dark for one file: numbers, files, or a dataset in that file."""
    path, each = recordings[index].path, len(recordings) > 1
    if isinstance(given, np.ndarray):
        return Lazy.of(path, given[index] if each and given.shape[:1] == (len(recordings),) else given)
    names = [given[index]] if each and len(given) == len(recordings) else given
    files = [found for pattern in names for found in expand(pattern)]
    if (
        not files[0].exists()
        and path.is_file()
        and (array := formats.open_tree(path).get(names[0].strip("/")))
    ):
        return array
    if each and len(names) == len(given) and len(files) == len(recordings):
        raise InputError(
            f"give --{name} once for each of the {len(files)} channels, in their order, not as a pattern"
        )
    return formats.open_array(files[0], usual=(name,)) if len(files) == 1 else pictures.open_array(*files)


def _check_line_integrals(recording: Recording, data: Block, row: int) -> None:
    sample = data.read(range(row, row + 1))
    edges, middle = sample[..., [0, -1]], sample[..., sample.shape[-1] // 2]
    if not (np.isfinite(edges).any() and np.isfinite(middle).any()):
        return
    values, edge, centre = (part[np.isfinite(part)] for part in (sample, edges, middle))
    if np.quantile(values, 0.9) > _DARKEST:
        guess = "counts; give the open beam with --flat"
    elif values.min() >= 0 and abs(np.median(edge) - 1) < 0.1 and np.median(centre) < 0.9 * np.median(edge):
        guess = "transmission; say so with --values transmission"
    else:
        return
    raise InputError(
        f"{recording.path} has no flat field, and its values ({values.min():.3g} to {values.max():.3g}) "
        f"look like {guess}, or else pass --values line-integrals"
    )


def _part(recordings: list[Recording], index: int, data: Block, description: Description, row: int) -> Part:
    recording, fields = recordings[index], {}
    for name in ("flat", "dark"):
        if (given := getattr(description, name)) is not None:
            fields[name] = field_block(name, _given_field(name, given, recordings, index), data)
        elif (own := getattr(recording, name)) and own.size and description.values in (None, "counts"):
            fields[name] = field_block(name, own, data, recording.frames.get(name))
    values = description.values or ("counts" if "flat" in fields else recording.stated.get("values"))
    if values == "transmission":
        fields["flat"] = Block(Lazy.of(recording.path, 1.0), ())
    elif values == "line-integrals" and (fields or description.thresholds):
        raise InputError(f"{recording.path} holds line integrals, so flat, dark and thresholds do not apply")
    elif "flat" not in fields and (
        values == "counts" or description.dark is not None or description.thresholds
    ):
        raise InputError(f"{recording.path} has no flat field; give the open beam with --flat")
    elif values is None:
        _check_line_integrals(recording, data, row)
    weights = None if recording.weights is None else replace(data, array=recording.weights)
    return Part(data, fields.get("flat"), fields.get("dark"), weights)


def _channel_names(recordings: list[Recording], blocks: list[Block]) -> tuple[str, ...] | None:
    if len(recordings) == 1 and "channel_names" in recordings[0].stated:
        return recordings[0].stated["channel_names"]
    distinct, names = len({each.path.name for each in recordings}) == len(recordings), []
    for recording, block in zip(recordings, blocks, strict=True):
        name = recording.path.name if distinct else f"{recording.path.parent.name}/{recording.path.name}"
        name += f" ({recording.label})" if recording.label else ""
        count = block.size("channels")
        names += [name] if count == 1 else [f"{name}[{channel}]" for channel in range(count)]
    return tuple(names)


def _data_blocks(recordings: list[Recording], description: Description, sizes: dict[str, int]) -> list[Block]:
    axes = description.axes
    if (
        axes
        and len(recordings) > 1
        and len(axes) == len(recordings[0].data.shape) + 1
        and axes[0] == "channels"
    ):
        axes = axes[1:]
    blocks = [data_block(recording, axes, sizes) for recording in recordings]
    for recording, block in zip(recordings, blocks, strict=True):
        for axis in (a for a in ("rows", "views", "detectors") if block.size(a) != blocks[0].size(a)):
            raise InputError(
                f"{recording.path} has {block.size(axis)} {axis}, "
                f"but {recordings[0].path} has {blocks[0].size(axis)}"
            )
    return blocks


def _left_open(description: Description, stated: dict[str, Any]) -> tuple[frozenset[str], frozenset[str]]:
    """Which of offset, direction and roll nothing states; and which of those were given as "auto"."""
    asked_for = frozenset(name for name in ("offset", "roll") if getattr(description, name) == "auto")
    told = {
        "offset": description.offset is not None or description.centre is not None or "offset" in stated,
        "direction": description.reverse is not None or "earlier_repairs" in stated,
        "roll": description.roll is not None or stated.get("roll") is not None or "earlier_repairs" in stated,
    }
    return asked_for | {name for name, known in told.items() if not known}, asked_for


def open_source(*paths: Any, **settings: Any) -> Source:
    """Open a scan's files, with the arguments of `gr.load`, and leave the values in them.

    Returns a `Source`, for `gr.reconstruct_volume`. What had to be assumed is in its `notes`.
    """
    source = open_as_stated(paths, settings)
    if not source.asked_for:
        return source
    axis = find_axis(
        source.sample().scan, keep_offset="offset" not in source.untold, keep_roll="roll" not in source.untold
    )
    return source.with_axis(axis, source.asked_for)


def open_as_stated(paths: Sequence[Any], settings: dict[str, Any]) -> Source:
    """With no search for the axis, even if that is asked for."""
    files, description, described = _inputs(paths, settings)
    recordings = _recordings(files, description)
    stated = _agreed(recordings, description)
    angles, bins = (
        beam.stated_angles(description, stated.get("angles")),
        description.bins or stated.get("bins"),
    )
    sizes = {"views": len(angles.values)} if isinstance(angles, Angles) else {}
    if bins and (len(recordings) == 1 or len(recordings) == len(bins) - 1):
        sizes["channels"] = (len(bins) - 1) // len(recordings)
    blocks = _data_blocks(recordings, description, sizes)
    first, notes = blocks[0], [note for recording in recordings for note in recording.notes]

    rows = beam.selected("rows", description.rows, first.size("rows"))
    views = np.array(beam.selected("views", description.views, first.size("views")))
    degrees = beam.angles_deg(description, angles, first.size("views"))
    geometry = beam.geometry_of(
        description, stated, degrees, first.size("rows"), first.size("detectors"), notes
    )
    geometry = geometry.select_views(views)
    if isinstance(geometry, ConeBeam):
        geometry = geometry.select_rows(rows)
    blocks = [replace(b, frames=views if b.frames is None else b.frames[views]) for b in blocks]
    parts = tuple(_part(recordings, i, b, description, rows[len(rows) // 2]) for i, b in enumerate(blocks))
    if len({part.flat is None for part in parts}) > 1:
        raise InputError("some files hold counts and others line integrals; load them apart")

    own = "earlier_repairs" in stated
    spacing = stated.get("slice_spacing") or geometry.pitch / geometry.magnification
    notes += (
        [] if own else beam.cone_note(geometry, rows, first.size("rows"), spacing, bool(description.beam))
    )
    cone, several = isinstance(geometry, ConeBeam), first.size("rows") > 1 or (own and "rows" in first.axes)
    stacked = cone or (several and not isinstance(description.rows, int))
    preprocessing = Preprocessing(
        geometry,
        bool(description.thresholds),
        description.repair is not False,
        bool(description.rings),
        description.binning or 1,
        bins and check_bin_edges(bins, sum(b.size("channels") for b in blocks)),
        _channel_names(recordings, blocks),
        stated["slice_spacing"]
        if own and rows.step == 1
        else spacing * rows.step
        if stacked and not cone
        else None,
        stated.get("earlier_repairs"),
    )
    read = {*files, *described, *(file for recording in recordings for file in recording.linked_files)}
    read |= {file for part in parts for block in part if block for file in block.array.files}
    read |= {path for path in (description.angles, description.heights) if isinstance(path, Path)}
    kinds = tuple(each.kind for each in recordings)
    return Source(
        parts,
        rows,
        stacked,
        preprocessing,
        kinds,
        tuple(notes),
        *_left_open(description, stated),
        frozenset(read),
    )
