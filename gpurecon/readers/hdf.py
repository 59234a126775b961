"""The arrays of any HDF5 file, through its links."""

import contextlib
import functools
import os
from collections import Counter, deque
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError, one_line, plain_text
from gpurecon.readers import hdf_storage
from gpurecon.readers.recording import Key, Lazy, Tree
from gpurecon.readers.units import millimetres_in
from gpurecon.storage.reading import reading

_MOST_OBJECTS = 200_000
_MOST_WAYS = 8  # to one group; links between groups can make their number grow without end
_DEEPEST = 64
_ATTRIBUTES = ("units", "unit", "axes", "vector", "MATLAB_class")
_OF_GROUPS = (
    "NX_class",
    "NeXus_Coordinate_System",
)  # which an array takes from the nearest group that has them


def text_of(value: Any) -> str:
    """An attribute or a value, however its writer stored a string."""
    parts = np.ravel(np.array(value, dtype=object))
    return ":".join(
        plain_text(p.decode(errors="surrogateescape") if isinstance(p, bytes) else p) for p in parts
    ).strip("\0 ")


def _fetch(path: Path, name: bytes, key: Key) -> np.ndarray:
    with hdf_storage.opened(path) as file:
        return hdf_storage.values_of(file[name], key)


def _attributes(node: Any, names: tuple[str, ...]) -> dict[str, str]:
    found = {}
    for name in (name for name in names if name in node.attrs):
        with contextlib.suppress(OSError, TypeError):  # of a type that h5py cannot read
            found[name] = text_of(node.attrs[name])
    return found


def _lazy(path: Path, name: str, dataset: Any, inherited: dict[str, str]) -> Lazy:
    exact = name.encode(errors="surrogateescape")
    return Lazy(
        path,
        dataset.shape,
        dataset.dtype,
        functools.partial(_fetch, path, exact),
        inherited | _attributes(dataset, _ATTRIBUTES),
        hdf_storage.files_behind(dataset),
        hdf_storage.piece_of(dataset),
        functools.partial(hdf_storage.holes_in, path, exact),
    )


def open_tree(path: Path) -> tuple[Tree, dict[str, str]]:
    """The arrays, and why each other name leads nowhere. Names that link to one array share one `Lazy`."""
    import h5py

    tree: Tree = {}
    seen: dict[Any, Lazy] = {}
    ways: Counter[Any] = Counter()
    broken = {}
    with reading(path, "an HDF5 file"), hdf_storage.opened(path) as file:
        waiting = deque([("", file, [file.id], _attributes(file, _OF_GROUPS))])
        visited = 0
        while waiting:
            prefix, group, above, inherited = waiting.popleft()
            for key in group:
                if (visited := visited + 1) > _MOST_OBJECTS:
                    raise InputError(f"{path} is over the limit of {_MOST_OBJECTS:,} groups and datasets")
                name = prefix + os.fsdecode(key)
                node = _followed(group, key)
                if node is None:
                    link = group.get(key, getlink=True)
                    target = getattr(link, "filename", None) or getattr(link, "path", "an object")
                    broken[name] = f"{path}: {name} links to {target}, which is missing"
                elif isinstance(node, h5py.Group) and node.id not in above and key != "#refs#":
                    ways[node.id] += 1
                    if ways[node.id] > _MOST_WAYS or len(above) > _DEEPEST:
                        continue
                    own = inherited | _attributes(node, _OF_GROUPS)
                    waiting.append((name + "/", node, [*above, node.id], own))
                elif isinstance(node, h5py.Dataset) and node.shape is not None:
                    try:
                        tree[name] = seen[node.id] = seen.get(node.id) or _lazy(path, name, node, inherited)
                    except (
                        TypeError,
                        ValueError,
                        OSError,
                        RuntimeError,
                    ) as error:  # as a type that NumPy lacks
                        broken[name] = f"{path}: {name} cannot be read ({one_line(error)})"
    return tree, broken


def _followed(group: Any, key: str) -> Any:
    try:
        return group[key]
    except (KeyError, OSError, RuntimeError):
        return None


def unit_of(array: Lazy) -> str:
    return array.attributes.get("units", array.attributes.get("unit", "")).lower()


def first_number(array: Lazy | None) -> float | None:
    """Writers put NaN, text or nothing at all for a value that they do not know."""
    if array is None or not array.numeric or not array.size:
        return None
    try:
        value = float(array.vector("a number")[0])
    except InputError:
        return None
    return value if np.isfinite(value) else None


def length_mm(array: Lazy | None, usual_unit: str = "") -> float | None:
    """The size of a length whose unit is known. Zero stands for one that its writer did not know."""
    if array is None or not (value := first_number(array)):
        return None
    return abs(value) * (millimetres_in(unit_of(array) or usual_unit) or 0) or None
