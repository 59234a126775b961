"""What one recording's values are, with its flat and its dark."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.prep.air import open_beam_in_air
from gpurecon.prep.fields import mean_of_frames
from gpurecon.prep.kinds import likely_kind, unwrapped
from gpurecon.readers import formats, tables
from gpurecon.readers.description import Description
from gpurecon.readers.fields import is_after
from gpurecon.readers.layout import Block, field_block
from gpurecon.readers.patterns import exists, expand
from gpurecon.readers.recording import Lazy, Recording, joined
from gpurecon.readers.source import Part
from gpurecon.readers.text import check_not_grouped, read_text
from gpurecon.scan import sample_slices

_VIEWS_FOR_AIR = 64


def _from_file(name: str, path: Path) -> Lazy:
    if path.suffix.lower() in tables.SUFFIXES:
        for value in read_text(path).split()[-1:]:
            check_not_grouped(f"the {name} in {path}", value)
    return formats.open_field(path, name)


def _given_field(name: str, given: Any, recordings: list[Recording], index: int) -> list[Lazy]:
    """The user's flat or dark for one recording: numbers, files, or a dataset in that file."""
    path = recordings[index].path
    each = len(recordings) > 1
    if isinstance(given, np.ndarray):
        return [Lazy.of(path, given[index] if each and given.shape[:1] == (len(recordings),) else given)]
    names = [given[index]] if each and len(given) == len(recordings) else given
    files = [found for pattern in names for found in expand(pattern)]
    if (
        not exists(files[0])
        and path.is_file()
        and (array := formats.open_tree(path).get(names[0].strip("/")))
    ):
        return [array]
    if each and len(names) == len(given) and len(files) == len(recordings):
        raise InputError(
            f"give --{name} once for each of the {len(files)} channels, in their order, not as a pattern"
        )
    arrays = [_from_file(name, file) for file in files]
    if each and len(names) == len(given) == 1 and arrays[0].size == len(recordings):  # a number for each
        return [replace(Lazy.of(files[0], arrays[0].whole().ravel()[index]), other_files=arrays[0].files)]
    return arrays


def flat_shape(recordings: list[Recording], index: int, description: Description) -> tuple[int, ...]:
    """Of a flat that is a picture or a stack of them, or else empty."""
    given = description.flat
    if given is None:
        arrays = [] if "flat" in recordings[index].frames else recordings[index].fields.get("flat", [])
    else:
        arrays = (
            []
            if isinstance(given, tuple) and given == ("air",)
            else _given_field("flat", given, recordings, index)
        )
    return arrays[0].shape if arrays and len(arrays[0].shape) > 1 else ()


def _is_already_corrected(data: Block, flat: Block, row: int) -> bool:
    """As when a file keeps its flat beside views that have been divided by it."""
    values, level = (each.read(range(row, row + 1)) for each in (data, flat))
    values = values[np.isfinite(values)]
    return bool(values.size and (values % 1).any() and values.max() < np.median(level) / 100 > 0.3)


def _fields(
    recordings: list[Recording], index: int, data: Block, description: Description
) -> dict[str, Block]:
    recording = recordings[index]
    fields = {}
    for name in ("flat", "dark"):
        given = getattr(description, name)
        frames = None
        if isinstance(given, tuple) and (name, given) == ("flat", ("air",)):
            continue
        if given is not None:
            arrays = _given_field(name, given, recordings, index)
        elif description.values in (None, "counts"):
            arrays = [each for each in recording.fields.get(name, ()) if each.size]
            frames = recording.frames.get(name)
        else:
            continue
        if arrays:
            fields[name] = field_block(name, joined(arrays, len(data.axes) - 1), data, frames)
            fields[name].check_present()
    return fields


def _flat_from_air(recording: Recording, data: Block, dark: Block | None, rows: range) -> Block:
    assert data.frames is not None
    some = [rows[index] for index in sample_slices(len(rows))]
    counts = replace(data, frames=data.frames[:: -(-len(data.frames) // _VIEWS_FOR_AIR)]).pick(some)
    level = open_beam_in_air(unwrapped(counts)[0] - (0 if dark is None else mean_of_frames(dark.pick(some))))
    if level is None:
        raise InputError(
            f"{recording.path} has no flat field, and no air beside the object to take one from; give the "
            "open beam with --flat, or say what its values are with --values"
        )
    floor = 0 if dark is None else np.nanmedian(mean_of_frames(dark.pick(some)), axis=(0, 2, 3))
    recording.note(
        f"there is no flat field, so its values are taken as counts, and the open beam as the air beside the "
        f"object ({', '.join(f'{each:.5g}' for each in level[:8])}); --flat gives another"
    )
    return Block(Lazy.of(recording.path, level + floor), ("channels",))


def _guessed_values(recording: Recording, data: Block, row: int) -> str:
    kind = likely_kind(data.read(range(row, row + 1)))
    if kind == "transmission":
        raise InputError(
            f"{recording.path} has no flat field, and its values look like transmission; say so with "
            "--values "
            "transmission, or else pass --values line-integrals"
        )
    if kind == "line-integrals":
        recording.remark("there is no flat field, so its values are taken as line integrals")
    return kind


def _flat_times(recording: Recording, frames: int, recorded: np.ndarray) -> np.ndarray | None:
    """The view at which each of the file's own flats was taken, by its place among the frames or its name."""
    if "flat" in recording.frames:
        return np.searchsorted(recorded, recording.frames["flat"]) - 0.5
    arrays = recording.fields.get("flat", [])
    late = [is_after(f"{each.path.parent.name} {each.path.stem}") for each in arrays]
    counts = [each.size * frames // sum(other.size for other in arrays) for each in arrays]
    return np.repeat(late, counts) * (len(recorded) - 1.0) if any(late) and not all(late) else None


def part_of(
    recordings: list[Recording], index: int, data: Block, description: Description, rows: range
) -> Part:
    recording = recordings[index]
    fields = _fields(recordings, index, data, description)
    data.check_present()
    is_own_flat = description.flat is None and description.values is None and "flat" in fields
    if (
        is_own_flat
        and data.array.dtype.kind == "f"
        and _is_already_corrected(data, fields["flat"], rows[len(rows) // 2])
    ):
        recording.note(
            "its values are far below its flat's, so they are taken as corrected; --values says otherwise"
        )
        fields = {}
    counted = "flat" in fields or description.flat is not None
    values = description.values or ("counts" if counted else recording.stated.get("values"))
    if values is None:
        counted = description.dark is not None or bool(description.thresholds)
        values = "counts" if counted else _guessed_values(recording, data, rows[len(rows) // 2])
        fields = fields if values == "counts" else {}
    if values == "transmission":
        fields["flat"] = Block(Lazy.of(recording.path, 1.0), ())
    elif values == "line-integrals" and (fields or description.thresholds):
        raise InputError(f"{recording.path} holds line integrals, so flat, dark and thresholds do not apply")
    elif values == "counts" and "flat" not in fields:
        fields["flat"] = _flat_from_air(recording, data, fields.get("dark"), rows)
    weights = None if recording.weights is None else replace(data, array=recording.weights)
    assert data.frames is not None
    recorded = recording.frames.get("data", np.arange(replace(data, frames=None).size("views")))
    own_flat = description.flat is None and fields.get("flat")
    times = _flat_times(recording, own_flat.size("views"), recorded) if own_flat else None
    views = np.searchsorted(recorded, data.frames)
    return Part(data, fields.get("flat"), fields.get("dark"), weights, views, len(recorded), times)
