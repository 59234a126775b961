"""The angles and heights that the user gives, in place of those in the files."""

from pathlib import Path

from gpurecon.errors import InputError
from gpurecon.readers import formats, named
from gpurecon.readers.angles import Angles, Span, read_angles
from gpurecon.readers.description import Description
from gpurecon.readers.patterns import exists, expand
from gpurecon.readers.recording import Recording, listing

_BINARY = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".nx", ".nxs")


def selected(name: str, choice: slice | int | None, count: int) -> range:
    if isinstance(choice, int):
        choice = slice(choice, choice + 1 or None) if -count <= choice < count else slice(0)
    if not (chosen := range(count)[choice or slice(None)]):
        raise InputError(f"{name} selects none of the {count} that there are; they count from 0")
    return chosen


def _listed(name: Path, recording: Recording, what: str, column: str | None = None) -> Angles:
    """From a table, from an array in a file, or from a dataset in the scan's own file."""
    if exists(path := expand(name)[0]):
        recording.linked_files.add(path)
        if path.suffix.lower() not in _BINARY:
            return read_angles(path, what, column)
        array = formats.open_array(path, column, named.ANGLES if what == "angle" else ("heights",))
    else:
        tree = (
            formats.open_tree(recording.path)
            if recording.path.suffix.lower() in _BINARY or recording.frames
            else {}
        )
        if not (found := tree.get(name.as_posix().strip("/"))):
            lists = {
                each: array for each, array in tree.items() if array.numeric and array.size in array.shape[:2]
            }
            raise InputError(
                f"{name} does not exist" + f"; {recording.path.name} has {listing(lists)}" * bool(lists)
            )
        array = found
    recording.linked_files.update(array.files)
    return named.angles_of(name.name, array) if what == "angle" else Angles(named.in_mm(name.name, array))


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
