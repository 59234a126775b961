"""MATLAB files, and the CtData struct of the Finnish Inverse Problems Society."""

import functools
import operator
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.readers import hdf, named
from gpurecon.readers.angles import Angles
from gpurecon.readers.recording import Key, Lazy, Recording, Tree, leaf
from gpurecon.storage.reading import check_size, reading

_KEPT = 2**16  # values; a larger array is read again when it is needed
# Each setting, and its fields in order of preference: "Post" is after the binning that made the sinogram.
_FIELDS = {
    "pitch": ("pixelSizePost", "pixelSize"),
    "source_to_axis": ("distanceSourceOrigin",),
    "source_to_detector": ("distanceSourceDetector",),
    "detectors": ("numDetectorsPost", "numDetectors"),
}


def _load(path: Path) -> dict[str, Any]:
    import scipy.io

    for name, shape, _ in scipy.io.whosmat(path, appendmat=False):
        check_size(f"{name} in {path}", shape)
    return scipy.io.loadmat(path, appendmat=False, simplify_cells=True)


def _arrays(values: dict[str, Any], above: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    for name, value in values.items():
        if isinstance(value, dict):
            yield from _arrays(value, (*above, name))
        elif isinstance(value, np.ndarray | np.generic | float | int | str) and not name.startswith("__"):
            yield (*above, name), np.asarray(value)


def _fetch(path: Path, names: tuple[str, ...], key: Key) -> np.ndarray:
    values: Any = functools.reduce(operator.getitem, names, _load(path))
    return values[key]


def open_v5(path: Path) -> Tree:
    tree = {}
    with reading(path, "a MATLAB file"):
        for names, values in _arrays(_load(path)):
            array = Lazy.of(path, values)
            large = array.size > _KEPT
            tree["/".join(names)] = (
                replace(array, fetch=functools.partial(_fetch, path, names)) if large else array
            )
    return tree


def open_v73(path: Path) -> Tree:
    """With the shapes that MATLAB shows, which are the reverse of HDF5's."""
    tree = {}
    for name, array in hdf.open_tree(path)[0].items():
        if array.attributes.get("MATLAB_class") == "char":
            text = "".join(map(chr, array.whole().ravel())) if array.size < _KEPT else ""
            tree[name] = Lazy.of(path, text)
        else:
            tree[name] = array.transposed()
    return tree


def read(path: Path, kind: str, tree: Tree, dataset: str | None) -> Recording:
    if dataset is not None and f"{dataset}/sinogram" in tree:
        dataset = f"{dataset}/sinogram"
    name = named.main_array(path, tree, dataset)
    prefix = name.removesuffix(leaf(name)) + "parameters/"
    fields = {leaf(each): array for each, array in tree.items() if each.startswith(prefix)}
    if leaf(name) != "sinogram" or not fields:
        return named.read(path, kind, tree, name)

    recording = Recording(path, f"{kind}, CtData struct", tree[name], stated={"values": "line-integrals"})
    for setting, options in _FIELDS.items():
        if found := next((option for option in options if option in fields), None):
            recording.stated[setting] = float(fields[found].vector(found)[0])
    if (detectors := recording.stated.pop("detectors", None)) in recording.data.shape:
        recording.sizes["detectors"] = int(detectors)
    if "angles" in fields:
        recording.stated["angles"] = Angles(fields["angles"].vector("angles"))
    form = tree.get(prefix.replace("parameters/", "type"))
    if form and hdf.text_of(form.whole()).upper() == "3D":
        recording.sizes["channels"] = 1
    if "voltage" in fields:
        recording.label = (
            hdf.text_of(fields["voltage"].whole()).removesuffix(".0").removesuffix("kV").strip() + " kV"
        )
    return recording
