"""The angles, heights, vectors and shifts that the user gives, in place of those in the files."""

from pathlib import Path

import numpy as np

from gpurecon.errors import InputError
from gpurecon.geometry.poses import checked_table
from gpurecon.readers import formats, named
from gpurecon.readers.angles import Angles, Span, read_angles
from gpurecon.readers.description import Description
from gpurecon.readers.patterns import exists, expand
from gpurecon.readers.recording import Lazy, Recording, listing
from gpurecon.readers.table_parser import read_table

_BINARY = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".nx", ".nxs")

_COLUMNS = {
    "shifts": (r"(.* )?(across|horizontal|d?[ux])( .*)?", r"(.* )?(up|vertical|d?[vyz])( .*)?"),
    "vectors": tuple(
        f"({part}) ?{axis}" for part in ("s|src|source", "d|det|detector", "u", "v") for axis in "xyz"
    ),
}


def selected(name: str, choice: slice | int | None, count: int) -> range:
    if isinstance(choice, int):
        choice = slice(choice, choice + 1 or None) if -count <= choice < count else slice(0)
    if not (chosen := range(count)[choice or slice(None)]):
        raise InputError(f"{name} selects none of the {count} that there are; they count from 0")
    return chosen


def _is_table(name: Path, recording: Recording) -> bool:
    path = expand(name)[0]
    if exists(path):
        recording.linked_files.add(path)
    return exists(path) and path.suffix.lower() not in _BINARY


def _array(name: Path, recording: Recording, usual: tuple[str, ...], dataset: str | None = None) -> Lazy:
    """From a file, or from a dataset in the scan's own file."""
    if exists(path := expand(name)[0]):
        array = formats.open_array(path, dataset, usual)
    else:
        has_arrays = recording.path.suffix.lower() in _BINARY or recording.frames
        tree = formats.open_tree(recording.path) if has_arrays else {}
        if name.as_posix().strip("/") not in tree:
            lists = {each: own for each, own in tree.items() if own.numeric and own.size in own.shape[:2]}
            raise InputError(
                f"{name} does not exist" + f"; {recording.path.name} has {listing(lists)}" * bool(lists)
            )
        array = tree[name.as_posix().strip("/")]
    recording.linked_files.update(array.files)
    return array


def _listed(name: Path, recording: Recording, what: str, column: str | None = None) -> Angles:
    if _is_table(name, recording):
        return read_angles(expand(name)[0], what, column)
    array = _array(name, recording, named.ANGLES if what == "angle" else ("heights",), column)
    return named.angles_of(name.name, array) if what == "angle" else Angles(named.in_mm(name.name, array))


def _for_each_view(setting: str, given: np.ndarray | Path, recording: Recording) -> np.ndarray:
    """Lengths in mm, with a row for each view."""
    if not isinstance(given, Path):
        values = given
    elif _is_table(given, recording):
        values = read_table(expand(given)[0]).lengths_mm(given, _COLUMNS[setting])
    else:
        array = _array(given, recording, (setting,))
        values = named.in_mm(given.name, array).reshape(array.shape)
    values = values.reshape(len(values), -1) if values.ndim and values.size else values
    for_each_frame = "data" in recording.frames and values.shape[:1] == recording.data.shape[:1]
    return values[recording.frames["data"]] if for_each_frame else values


def stated_vectors(description: Description, recording: Recording) -> np.ndarray | None:
    if description.vectors is None:
        return None
    return checked_table("vectors", _for_each_view("vectors", description.vectors, recording), 12)


def stated_shifts(description: Description, recording: Recording, views: int) -> np.ndarray | None:
    """(views, 2). One column is the shift across."""
    if description.shifts is None or isinstance(description.shifts, str):
        return None
    values = _for_each_view("shifts", description.shifts, recording)
    return checked_table("shifts", values * [1, 0] if values.shape[1:] == (1,) else values, 2, views)


def _of_views(values: Angles, recording: Recording) -> Angles:
    """A file that mixes views with flats and darks may have a value for each frame."""
    for_each_frame = "data" in recording.frames and len(values.values) == recording.data.shape[0]
    return values._replace(values=values.values[recording.frames["data"]]) if for_each_frame else values


def stated_angles(
    description: Description, recording: Recording, in_files: Angles | None
) -> Angles | Span | None:
    angles = in_files if description.angles is None else description.angles
    if isinstance(angles, Path):
        angles = _listed(angles, recording, "angle", description.angle_column)
    if isinstance(angles, Angles):
        lines = selected("angle_lines", description.angle_lines, len(angles.values))
        return _of_views(angles._replace(values=angles.values[lines]), recording)
    return angles


def stated_heights(
    description: Description, recording: Recording, in_files: Angles | None
) -> Angles | Span | None:
    heights = in_files if description.heights is None else description.heights
    heights = _listed(heights, recording, "height") if isinstance(heights, Path) else heights
    return _of_views(heights, recording) if isinstance(heights, Angles) else heights
