"""NeXus NXtomo. Fields are found by name, since many files follow the layout only loosely."""

from pathlib import Path

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers.hdf import length_mm
from gpurecon.readers.named import angles_of, main_array, only_one
from gpurecon.readers.recording import PROJECTIONS, Lazy, Recording, Tree, leaf

_KEYS = {"data": 0, "flat": 1, "dark": 2}  # 3 marks a frame as invalid


def is_nexus(tree: Tree) -> bool:
    return any(leaf(name) in ("image_key", "rotation_angle") for name in tree)


def _nearest(tree: Tree, name: str, ending: str, sizes: tuple[int, ...] = ()) -> Lazy | None:
    """Of the arrays whose path ends so, the one that shares most of its path with `name`."""

    def shared(other: str) -> int:
        pairs = zip(name.split("/"), [*other.split("/"), ""], strict=False)
        return next((depth for depth, (a, b) in enumerate(pairs) if a != b), len(name))

    found = [n for n in tree if f"/{n}".endswith(f"/{ending}") and (not sizes or tree[n].size in sizes)]
    return tree[max(found, key=shared)] if found else None


def read(path: Path, tree: Tree, dataset: str | None) -> Recording:
    stacks = {name: array for name, array in tree.items() if array.numeric and len(array.shape) >= 3}
    if dataset is None and stacks:
        name = only_one(path, {n: a for n, a in stacks.items() if leaf(n) == "data"} or stacks, tree)
    else:
        name = main_array(path, tree, dataset, ("data",))
    data, count = tree[name], (*tree[name].shape, 0)[0]
    axes = {2: ("views", "detectors"), 3: PROJECTIONS}.get(len(data.shape))
    recording = Recording(path, f"NXtomo, array {name}", data, axes)

    views = np.arange(min(count, 2**24))
    if image_key := _nearest(tree, name, "image_key"):
        keys = image_key.vector("image_key")
        if len(keys) != count:
            raise InputError(f"{path}: image_key has {len(keys)} entries, but {name} has {count} frames")
        if control := _nearest(tree, name, "image_key_control", (count,)):
            keys[control.vector("image_key_control") < 0] = 3  # frames taken to check the alignment
        recording.frames = {part: np.flatnonzero(keys == key) for part, key in _KEYS.items() if key in keys}
        if "data" not in recording.frames:
            raise InputError(f"{path}: image_key marks no frame as a projection")
        views = recording.frames["data"]
        recording.flat, recording.dark = (
            data if part in recording.frames else None for part in ("flat", "dark")
        )
    if rotation := _nearest(tree, name, "rotation_angle", (count, len(views))):
        angles = angles_of("rotation_angle", rotation)
        recording.stated["angles"] = (
            angles._replace(values=angles.values[views]) if rotation.size == count else angles
        )

    if pitch := length_mm(_nearest(tree, name, "x_pixel_size")):
        recording.stated["pitch"] = pitch
    before, behind = (length_mm(_nearest(tree, name, f"{part}/distance")) for part in ("source", "detector"))
    if before and behind and behind > 0.01 * before:  # a source much further off gives parallel rays
        recording.stated |= {"source_to_axis": before, "source_to_detector": before + behind}
    return recording
