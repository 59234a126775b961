"""Files that are only named arrays: .npz, plain MATLAB and HDF5 by dataset path."""

from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers.angles import Angles
from gpurecon.readers.hdf import unit_of
from gpurecon.readers.recording import Lazy, Recording, Tree, leaf, listing
from gpurecon.readers.units import angle_unit_in, millimetres_in

DATA = ("sinogram", "sinograms", "sino", "counts", "projections")
FIELDS = {"flat": ("flat", "flats", "white", "data_white"), "dark": ("dark", "darks", "data_dark")}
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
        if array.numeric
        and sum(size > 1 for size in array.shape) >= 2
        and leaf(name) not in FIELDS["flat"] + FIELDS["dark"]
    }
    return only_one(path, {n: a for n, a in planes.items() if leaf(n).lower() in usual} or planes, tree)


def read(path: Path, kind: str, tree: Tree, dataset: str | None) -> Recording:
    name = main_array(path, tree, dataset)
    folder = name.removesuffix(leaf(name))

    def beside(names: tuple[str, ...]) -> str | None:
        return next((at + each for at in (folder, "") for each in names if at + each in tree), None)

    stated: dict[str, Any] = {key: float(in_mm(n, tree[n])[0]) for key in _LENGTHS if (n := beside((key,)))}
    if angles := beside(ANGLES):
        stated["angles"] = angles_of(angles, tree[angles])
    if roll := beside(("roll_deg",)):
        stated["roll"] = float(tree[roll].vector(roll)[0])
    if (heights := beside(("heights",))) and tree[heights].numeric:
        stated["heights"] = Angles(in_mm(heights, tree[heights]))
    if bins := beside(("bin_edges_kev",)):
        stated["bins"] = tuple(tree[bins].vector(bins).tolist())
    recording = Recording(path, f"{kind}, array {name}", tree[name], stated=stated)
    if not leaf(name).lower().startswith("sino"):  # a sinogram beside a flat has been corrected with it
        recording.fields = {part: [tree[n]] for part, names in FIELDS.items() if (n := beside(names))}
    return recording
