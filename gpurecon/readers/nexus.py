"""NeXus NXtomo, with what ESRF's nxtomo adds to it. Many files follow the layout only loosely, so fields are
found by name within the frames' entry.
"""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers.angles import Angles
from gpurecon.readers.fields import fields_in, part_of_array
from gpurecon.readers.hdf import first_number, length_mm, unit_of
from gpurecon.readers.named import angles_of, main_array, only_one
from gpurecon.readers.poses import Statement, with_each_sign
from gpurecon.readers.recording import MAX_SIZES, PROJECTIONS, Lazy, Recording, Tree, leaf
from gpurecon.readers.units import millimetres_in

_KEYS = {"data": 0, "flat": 1, "dark": 2}  # 3 marks a frame as invalid
# The stored axes that half a turn of the detector about x, y or z reverses. In McStas coordinates y is up and
# z runs along the beam; in ESRF's earlier ones z is up and x runs along the beam.
_HALF_TURNS = {
    "McStas": {"x": {"rows"}, "y": {"detectors"}, "z": {"rows", "detectors"}},
    "ESRF": {"x": {"rows", "detectors"}, "y": {"rows"}, "z": {"detectors"}},
}
_ACROSS_AND_UP = ("xy", "yz")
_FEWEST_CELLS = 16  # a counter card has fewer
_LEAST_PIXELS = 0.3


def is_nexus(tree: Tree) -> bool:
    return any(leaf(name) in ("image_key", "rotation_angle") for name in tree)


def _group(name: str) -> str:
    return name.removesuffix(leaf(name))


class _Entry(NamedTuple):
    """The arrays that belong with one stack of frames."""

    tree: Tree
    frames: str  # the name of the stack in its detector's group

    @classmethod
    def of(cls, tree: Tree, name: str) -> "_Entry":
        aliases = [each for each, array in tree.items() if array is tree[name]]
        name = max(aliases, key=lambda each: (_group(each) + "image_key" in tree, "detector" in each))
        entry = name.partition("/")[0] + "/"
        own = {each: array for each, array in tree.items() if each.startswith(entry)}
        return cls(own if is_nexus(own) else tree, name)

    def nearest(
        self, ending: str, sizes: tuple[int, ...] = (), *, of_sample: bool | None = None
    ) -> Lazy | None:
        """Of the arrays whose path ends so, the one that shares most of its path with the frames."""

        def shared(other: str) -> int:
            pairs = zip(self.frames.split("/"), [*other.split("/"), ""], strict=False)
            return next((depth for depth, (a, b) in enumerate(pairs) if a != b), len(self.frames))

        found = [
            name
            for name, array in self.tree.items()
            if f"/{name}".endswith(f"/{ending}")
            and (not sizes or array.size in sizes)
            and of_sample
            in (None, "/sample/" in f"/{name}" or array.attributes.get("NX_class") == "NXsample")
        ]
        return self.tree[max(found, key=shared)] if found else None

    def beside(self, name: str) -> Lazy | None:
        return self.tree.get(_group(self.frames) + name)


def _frames_name(path: Path, tree: Tree, dataset: str | None) -> str:
    inside = f"{dataset.strip('/')}/" if dataset else ""  # it may name an entry or a detector
    stacks = {n: a for n, a in tree.items() if a.numeric and len(a.shape) >= 3 and n.startswith(inside)}
    if not stacks:
        return main_array(path, tree, dataset, ("data",))
    stacks = {name: array for name, array in stacks.items() if not part_of_array(name)} or stacks
    stacks = {name: array for name, array in stacks.items() if array.shape[-1] >= _FEWEST_CELLS} or stacks
    named = {name: array for name, array in stacks.items() if leaf(name) == "data"} or stacks
    return only_one(path, {n: a for n, a in named.items() if _group(n) + "image_key" in tree} or named, tree)


def _read_keys(recording: Recording, entry: _Entry, count: int) -> None:
    if not (image_key := entry.nearest("image_key", (count,)) or entry.nearest("image_key")):
        return
    keys = image_key.vector("image_key")
    path = recording.path
    if len(keys) != count:
        raise InputError(f"{path}: image_key has {len(keys)} entries, but {entry.frames} has {count} frames")
    if control := entry.nearest("image_key_control", (count,)):
        keys[control.vector("image_key_control") < 0] = 3  # frames taken to check the alignment
    recording.frames = {part: np.flatnonzero(keys == key) for part, key in _KEYS.items() if key in keys}
    if "data" not in recording.frames:
        raise InputError(f"{path}: image_key marks no frame as a projection")
    recording.fields = {part: [recording.data] for part in ("flat", "dark") if part in recording.frames}


def _length(recording: Recording, array: Lazy | None, name: str) -> float | None:
    if array and (value := first_number(array)) and not millimetres_in(unit_of(array)):
        recording.note(f"its {name} of {value:g} has no known unit, so it is not used")
    return length_mm(array)


def _read_lengths(recording: Recording, entry: _Entry) -> None:
    stated = recording.stated
    at_detector, height = (
        _length(recording, entry.nearest(name, of_sample=False), name)
        for name in ("x_pixel_size", "y_pixel_size")
    )
    at_sample = length_mm(
        entry.nearest("x_pixel_size", of_sample=True) or entry.beside("x_magnified_pixel_size")
    )
    before = length_mm(entry.nearest("source/distance"))
    behind = before and _length(
        recording, entry.beside("distance") or entry.nearest("detector/distance"), "distance"
    )
    magnification = 1.0
    if before and behind and behind > 0.01 * before:  # a far source gives parallel rays
        stated |= {"source_to_axis": before, "source_to_detector": before + behind}
        magnification = 1 + behind / before
    pitch = at_detector
    if at_sample and not math.isclose(at_detector or 0, at_sample * magnification, rel_tol=0.02):
        pitch = at_sample * magnification  # a lens stands before the detector
        if at_detector:
            recording.remark(f"the pitch is taken from the pixel at the sample, {at_sample:g} mm")
    if pitch:
        stated |= {"pitch": pitch, "parallel_pitch": at_sample or pitch}
        stated |= {"row_pitch": pitch * height / at_detector} if height and at_detector else {}


def _flipped(entry: _Entry) -> frozenset[str]:
    flipped = {
        axis
        for axis, name in (("detectors", "x_flipped"), ("rows", "y_flipped"))
        if first_number(entry.beside(name))
    }
    for name, turn in entry.tree.items():
        if name.startswith(_group(entry.frames) + "transformations/") and abs(first_number(turn) or 0) == 180:
            system = "McStas" if turn.attributes.get("NeXus_Coordinate_System") == "McStas" else "ESRF"
            along = [part.strip("-0.") != "" for part in turn.attributes.get("vector", "").split(":")]
            flipped ^= (
                _HALF_TURNS[system]["xyz"[along.index(True)]]
                if along.count(True) == 1 and len(along) == 3
                else set()
            )
    return frozenset(flipped)


def _translations(recording: Recording, entry: _Entry, count: int) -> dict[str, np.ndarray]:
    """The sample's moves in mm along those of x, y and z in which it moves."""
    found = {}
    frames = recording.frames.get("data", np.arange(count))
    pixel = recording.stated.get("parallel_pitch")
    for axis in "xyz":
        name = f"{axis}_translation"
        moves = entry.nearest(name, (count, len(frames)), of_sample=True)
        if not moves or not moves.numeric:
            continue
        places = moves.vector(name)[frames if moves.size == count else slice(None)]
        scale = millimetres_in(unit_of(moves))
        if not np.isfinite(places).all() or not np.ptp(places):
            continue
        if not (scale and pixel):
            recording.note(
                f"its {name} changes, but is not applied, since its unit or the pixel is not known"
            )
        elif np.ptp(places) * scale > _LEAST_PIXELS * pixel:
            found[axis] = (places - np.median(places)) * scale
    return found


def _read_translations(recording: Recording, entry: _Entry, count: int) -> None:
    """Writers differ in which axes lie across the beam, whatever they declare."""
    found = _translations(recording, entry, count)
    if not found:
        return
    still = 0 * next(iter(found.values()))
    tables = (np.stack([found.get(axis, still) for axis in axes], axis=1) for axes in _ACROSS_AND_UP)
    readings = tuple(pose for each in tables if each.any() for pose in with_each_sign(each, of_stage=True))
    what = f"{recording.path.name}'s " + " and ".join(f"{axis}_translation" for axis in found)
    recording.statements.append(Statement(what, "shifts", readings, is_for_cones=False))


def _angles_at(rotation: Lazy, frames: np.ndarray | slice) -> Angles:
    angles = angles_of("rotation_angle", rotation)
    return angles._replace(values=angles.values[frames])


def read(path: Path, tree: Tree, dataset: str | None) -> Recording:
    entry = _Entry.of(tree, _frames_name(path, tree, dataset))
    data = tree[entry.frames]
    count = (*data.shape, 0)[0]
    axes = {2: ("views", "detectors"), 3: PROJECTIONS}.get(len(data.shape))
    recording = Recording(path, f"NXtomo, array {entry.frames}", data, axes, flipped=_flipped(entry))
    if recording.flipped:
        recording.remark(
            f"its {' and '.join(sorted(recording.flipped))} were stored flipped, and are turned back"
        )
    _read_keys(recording, entry, count)
    recording.fields = fields_in(entry.tree, entry.frames) | recording.fields
    views = len(recording.frames.get("data", range(count)))
    if count <= MAX_SIZES["views"] and (rotation := entry.nearest("rotation_angle", (count, views))):
        frames = recording.frames.get("data", slice(None)) if rotation.size == count else slice(None)
        recording.state("angles", lambda: _angles_at(rotation, frames))
    _read_lengths(recording, entry)
    _read_translations(recording, entry, count)
    centre = first_number(entry.nearest("x_rotation_axis_pixel_position"))
    if centre and 0 < centre < data.shape[-1] - 1:
        recording.stated["centre"] = centre
    elif centre:
        recording.note(f"x_rotation_axis_pixel_position is {centre:g}, off the detector, so it is not used")
    return recording
