"""MATLAB files, and the CtData struct of HelTomo and the Finnish Inverse Problems Society."""

import functools
import itertools
import operator
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers import hdf, named
from gpurecon.readers.angles import Angles
from gpurecon.readers.recording import Key, Lazy, Recording, Tree, leaf
from gpurecon.readers.units import millimetres_in
from gpurecon.storage.reading import check_size, reading

_KEPT = 2**16  # values; a larger array is read again when it is needed
# Each setting, and its fields in order of preference: "Post" is after the binning that made the sinogram.
_FIELDS = {
    "pitch": ("pixelSizePost", "pixelSize"),
    "source_to_axis": ("distanceSourceOrigin",),
    "source_to_detector": ("distanceSourceDetector",),
}
_SIZES = {"detectors": ("numDetectorsPost", "projectionCols", "numDetectors"), "rows": ("projectionRows",)}
_NO_ARRAYS = ("sparse", "function", "opaque", "object")
_BINS = ("sinogramLow", "sinogramHigh")  # of a photon-counting detector; sinogramTotal is their sum


def _load(path: Path, name: str) -> dict[str, Any]:
    import scipy.io

    return scipy.io.loadmat(path, appendmat=False, simplify_cells=True, variable_names=[name])


def _usable_variables(path: Path) -> Iterator[dict[str, Any]]:
    """One that cannot be read counts only if no other can."""
    import scipy.io

    faults = []
    listed = [each for each in scipy.io.whosmat(path, appendmat=False) if each[2] not in _NO_ARRAYS]
    for name, shape, _ in listed:
        try:
            with reading(path, "a MATLAB file"):
                check_size(f"{name} in {path}", shape)
                yield _load(path, name)
        except InputError as error:
            faults.append(error)
    if faults and (len(faults) == len(listed) or "truncated" in str(faults[-1])):
        raise faults[-1]


def _arrays(values: dict[str, Any], above: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    for name, value in values.items():
        if isinstance(value, dict):
            yield from _arrays(value, (*above, name))
        elif isinstance(value, np.ndarray | np.generic | float | int | str) and not name.startswith("__"):
            yield (*above, name), np.asarray(value)


def _fetch(path: Path, names: tuple[str, ...], key: Key) -> np.ndarray:
    values: Any = functools.reduce(operator.getitem, names, _load(path, names[0]))
    return values[key]


def open_v5(path: Path) -> Tree:
    tree = {}
    with reading(path, "a MATLAB file"):
        for names, values in itertools.chain.from_iterable(map(_arrays, _usable_variables(path))):
            array = Lazy.of(path, values)
            large = array.size > _KEPT
            tree["/".join(names)] = (
                replace(array, fetch=functools.partial(_fetch, path, names), piece=array.shape)
                if large
                else array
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


def _text(array: Lazy | None) -> str:
    return hdf.text_of(array.whole()) if array and array.size else ""


def _lengths(fields: Tree) -> dict[str, float]:
    scale = millimetres_in(_text(fields.get("distanceUnit"))) or 1.0
    lengths = {}
    for setting, options in _FIELDS.items():
        if found := next((option for option in options if hdf.first_number(fields.get(option))), None):
            binning = hdf.first_number(fields.get("binningPost")) if found == "pixelSize" else None
            lengths[setting] = scale * float(fields[found].vector(found)[0]) * (binning or 1)
    return lengths


def _read_struct(path: Path, kind: str, tree: Tree, name: str, fields: Tree) -> Recording:
    data = tree[name]
    stated = _lengths(fields) | {"values": "line-integrals"}
    recording = Recording(path, f"{kind}, CtData struct", data, stated=stated)
    for axis, options in _SIZES.items():
        size = next(filter(None, (hdf.first_number(fields.get(option)) for option in options)), None)
        recording.sizes |= {axis: int(size)} if size and size in data.shape else {}
    if "angles" in fields:
        recording.stated["angles"] = Angles(fields["angles"].vector("angles"), origin=path.name)
    # HelTomo's own orders. The Society's older files, which lack its binning fields, have others.
    order: tuple[str, ...] = ("views", "detectors") if "numDetectorsPost" in fields else ()
    if _text(tree.get(name.removesuffix(leaf(name)) + "type")).upper() == "3D":
        order = ("detectors", "views", "rows")
        recording.sizes["channels"] = 1
    sizes = recording.sizes | ({"views": fields["angles"].size} if "angles" in fields else {})
    if len(order) == len(data.shape) and all(
        sizes.get(a, n) == n for a, n in zip(order, data.shape, strict=True)
    ):
        recording.axes = order
    voltage = _text(fields.get("voltage")).removesuffix(".0").removesuffix("kV").strip()
    recording.label = leaf(name).removeprefix("sinogram").lower() or (voltage and f"{voltage} kV")
    return recording


def read(path: Path, kind: str, tree: Tree, dataset: str | None) -> list[Recording]:
    """A photon-counting struct gives a recording for each bin."""
    struct = dataset.strip("/").replace(".", "/") + "/" if dataset else ""
    bins = [name for name in tree if leaf(name) in _BINS and name.startswith(struct)]
    if len(bins) == len(_BINS) and len({name.removesuffix(leaf(name)) for name in bins}) == 1:
        names = sorted(bins, key=lambda name: _BINS.index(leaf(name)))
    else:
        names = [
            named.main_array(
                path, tree, f"{struct}sinogram" if struct and f"{struct}sinogram" in tree else dataset
            )
        ]
    prefix = names[0].removesuffix(leaf(names[0])) + "parameters/"
    fields = {leaf(each): array for each, array in tree.items() if each.startswith(prefix)}
    if leaf(names[0]).startswith("sinogram") and fields:
        return [_read_struct(path, kind, tree, name, fields) for name in names]
    return [named.read(path, kind, tree, name) for name in names]
