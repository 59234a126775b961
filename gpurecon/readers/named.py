"""Files that are only named arrays: .npz, plain MATLAB and HDF5 by dataset path."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers.angles import Angles
from gpurecon.readers.fields import fields_in, part_of_array
from gpurecon.readers.hdf import unit_of
from gpurecon.readers.recording import PROJECTIONS, Lazy, Recording, Tree, leaf, listing
from gpurecon.readers.units import angle_unit_in, millimetres_in

DATA = ("sinogram", "sinograms", "sino", "counts", "projections")
ANGLES = ("angles_deg", "angles_rad", "angles", "theta")
_LENGTHS = ("pitch", "source_to_axis", "source_to_detector", "offset", "row_pitch", "row_offset")


def by_name(path: Path, tree: Tree, name: str) -> Lazy:
    for spelling in (name.strip("/"), name.replace(".", "/")):
        if spelling in tree:
            return tree[spelling]
    raise InputError(f"{path} has no array {name!r}; it has {listing(tree) or 'none'}")


def only_one(path: Path, candidates: Tree, tree: Tree) -> str:
    """The name of the scan's array, if there is no doubt."""
    if len(set(candidates.values())) == 1:
        return next(iter(candidates))
    found = "several arrays that could be the scan" if candidates else "no array that could be a scan"
    raise InputError(
        f"{path} has {found}: it has {listing(candidates or tree) or 'none'}. Name one with --dataset"
    )


def angles_of(name: str, array: Lazy) -> Angles:
    return Angles(array.vector(name), angle_unit_in(unit_of(array) or leaf(name)), array.path.name)


def in_mm(name: str, array: Lazy) -> np.ndarray:
    if (scale := millimetres_in(unit_of(array) or "mm")) is None:
        raise InputError(
            f"{array.path}: {name} is in {unit_of(array)!r}, which is not a known unit of length"
        )
    return array.vector(name) * scale


def main_array(path: Path, tree: Tree, dataset: str | None, usual: tuple[str, ...] = DATA) -> str:
    if dataset is not None:
        chosen = by_name(path, tree, dataset)
        return next(name for name, array in tree.items() if array is chosen)
    planes = {
        name: array
        for name, array in tree.items()
        if array.numeric and sum(size > 1 for size in array.shape) >= 2
    }
    planes = {name: array for name, array in planes.items() if not part_of_array(name)} or planes
    return only_one(path, {n: a for n, a in planes.items() if leaf(n).lower() in usual} or planes, tree)


def read(path: Path, kind: str, tree: Tree, dataset: str | None) -> Recording:
    name = main_array(path, tree, dataset)
    folder = name.removesuffix(leaf(name))

    def beside(names: tuple[str, ...]) -> str | None:
        return next((at + each for at in (folder, "") for each in names if at + each in tree), None)

    def one_number(found: str) -> float:
        return float(in_mm(found, tree[found])[0])

    readers: dict[str, tuple[tuple[str, ...], Callable[[str], Any]]] = {
        **{key: ((key,), one_number) for key in _LENGTHS},
        "angles": (ANGLES, lambda found: angles_of(found, tree[found])),
        "roll": (("roll_deg",), lambda found: float(tree[found].vector(found)[0])),
        "heights": (("heights",), lambda found: Angles(in_mm(found, tree[found]))),
        "bins": (("bin_edges_kev",), lambda found: tuple(tree[found].vector(found).tolist())),
    }
    recording = Recording(path, f"{kind}, array {name}", tree[name])
    for setting, (names, reader) in readers.items():
        found = beside(names)
        if found is None or (setting == "heights" and not tree[found].numeric):
            continue
        if setting in _LENGTHS and sum(size > 1 for size in tree[found].shape) > 1:  # as a picture of offsets
            recording.note(f"its {found} is no single length, so it is not used")
            continue
        recording.state(setting, functools.partial(reader, found))
    if not leaf(name).lower().startswith("sino"):  # a sinogram beside a flat has been corrected with it
        recording.fields = fields_in(tree, name)
    if name.endswith(("data/data", "detector/data")):  # as cameras write their frames
        recording.usual_axes = PROJECTIONS
    return recording
