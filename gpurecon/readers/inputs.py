"""From the user's names and settings to recordings."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gpurecon.errors import InputError
from gpurecon.readers import folders, formats, pictures
from gpurecon.readers.angles import Angles
from gpurecon.readers.description import Description
from gpurecon.readers.listed import stated_angles
from gpurecon.readers.patterns import exists, expand
from gpurecon.readers.recording import Recording
from gpurecon.readers.toml import read_description

_MOST_CHANNEL_FILES = 32


def files_and_description(
    paths: Sequence[Any], settings: dict[str, Any]
) -> tuple[list[Path], Description, list[Path]]:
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
        files = files or listed
        merged = merged | values
    if given.keys() & {"offset", "centre"}:
        merged = {name: value for name, value in merged.items() if name not in ("offset", "centre")}
    if not files:
        raise InputError("no scan files are given; name them, or list them as `files` in the description")
    return files, Description.of(merged | given), described


def _named_fields(description: Description) -> tuple[list[str], set[Path]]:
    """Which of flat and dark the user gives, and the files that then are no views."""
    given = [part for part in ("flat", "dark") if getattr(description, part) is not None]
    names = [
        name
        for part in given
        if isinstance(getattr(description, part), tuple)
        for name in getattr(description, part)
    ]
    found = [path for name in names for path in expand(name) if exists(path)]
    found += [
        file for path in found if path.is_dir() for file in folders.pictures_in(path, pictures.SUFFIXES)
    ]
    return given, {path.resolve() for path in found}


def _are_frames(shape: tuple[int, ...], description: Description, angles: Any) -> bool:
    """Whether files that stack to this shape are views, and not channels."""
    if description.axes:
        return len(description.axes) == len(shape) and description.axes[0] != "channels"
    if isinstance(angles, Angles):
        return len(shape) > 2 and (len(angles.values) == shape[0] or len(angles.values) not in shape)
    return len(shape) > 2 and shape[0] > _MOST_CHANNEL_FILES


def open_recordings(files: list[Path], description: Description) -> list[Recording]:
    """One for each file, unless the files are single frames of one stack."""
    given, left_out = _named_fields(description)
    files = [path for path in files if path.resolve() not in left_out] or files
    loose = len(files) > 1 and all(path.suffix.lower() in pictures.SUFFIXES for path in files)
    if loose:
        together = folders.read_files(files, given)
        one_set = together.data.path in files and not together.fields
        if one_set or _are_frames(
            together.data.shape, description, stated_angles(description, together, None)
        ):
            return [together]
    found = [
        each for path in files for each in formats.open_recordings(path, description.dataset, given, left_out)
    ]
    if loose and not description.axes and len(found[0].data.shape) == 2:
        found[0].remark(
            f"it and {len(files) - 1} more are taken as channels; for views, give --axes views,rows,detectors"
        )
    return found
