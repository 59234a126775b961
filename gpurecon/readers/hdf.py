"""The arrays of any HDF5 file, through its links."""

import functools
import os
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers.recording import Key, Lazy, Tree
from gpurecon.storage.reading import reading

_MOST_OBJECTS = 200_000
_ATTRIBUTES = ("units", "unit", "axes", "MATLAB_class")


def text_of(value: Any) -> str:
    """An attribute or a value, however its writer stored a string."""
    parts = np.ravel(np.array(value, dtype=object))
    return ":".join(p.decode(errors="replace") if isinstance(p, bytes) else str(p) for p in parts).strip(
        "\0 "
    )


def _fetch(path: Path, name: str, key: Key) -> np.ndarray:
    import h5py

    with h5py.File(path, "r") as file:
        dataset = file[name]
        # HDF5 would give zeros for the parts of a virtual dataset whose files are gone.
        for source in {part.file_name for part in dataset.virtual_sources()} if dataset.is_virtual else ():
            folder = Path(dataset.file.filename).parent
            if source != "." and not any((folder / each).exists() for each in (source, Path(source).name)):
                raise InputError(f"{name} in {path} takes its values from {source}, which is missing")
        return dataset[key]


def _files_behind(dataset: Any) -> tuple[Path, ...]:
    """Where a dataset's values may lie: behind an external link, in virtual sources or in raw files."""
    home = Path(dataset.file.filename)
    names = [part.file_name for part in dataset.virtual_sources()] if dataset.is_virtual else []
    names += [name for name, *_ in dataset.external or ()]
    places = ((Path(name), home.parent / name, home.parent / Path(name).name) for name in set(names) - {"."})
    return home, *(path for each in places for path in each)


def open_tree(path: Path) -> tuple[Tree, list[str]]:
    """The arrays, and the links that lead nowhere. Names that link to one array share one `Lazy`."""
    import h5py

    tree: Tree = {}
    seen: dict[Any, Lazy] = {}
    broken = []
    with reading(path, "an HDF5 file"), h5py.File(path, "r") as file:
        waiting, visited = deque([("", file, [file.id])]), 0
        while waiting:
            prefix, group, above = waiting.popleft()
            for key in group:
                if (visited := visited + 1) > _MOST_OBJECTS:
                    raise InputError(f"{path} is over the limit of {_MOST_OBJECTS:,} groups and datasets")
                name, node = prefix + os.fsdecode(key), _followed(group, key)
                if node is None:
                    link = group.get(key, getlink=True)
                    broken.append(f"{name} links to {getattr(link, 'filename', link.path)}, which is missing")
                elif isinstance(node, h5py.Group) and node.id not in above and key != "#refs#":
                    waiting.append((name + "/", node, [*above, node.id]))
                elif isinstance(node, h5py.Dataset) and node.shape is not None:
                    attributes = {
                        each: text_of(node.attrs[each]) for each in _ATTRIBUTES if each in node.attrs
                    }
                    fetch = functools.partial(_fetch, path, name)
                    tree[name] = seen.setdefault(
                        node.id, Lazy(path, node.shape, node.dtype, fetch, attributes, _files_behind(node))
                    )
    return tree, broken


def _followed(group: Any, key: str) -> Any:
    try:
        return group[key]
    except (KeyError, OSError, RuntimeError):
        return None


def unit_of(array: Lazy) -> str:
    return array.attributes.get("units", array.attributes.get("unit", "")).lower()


def length_mm(array: Lazy | None) -> float | None:
    """A length that is stated with its unit; writers put 0 or NaN for one that they do not know."""
    factors = {"m": 1e3, "cm": 10, "mm": 1, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "micron": 1e-3, "nm": 1e-6}
    if array is None or not array.numeric or not array.size:
        return None
    unit = unit_of(array).removesuffix("s").replace("metre", "m").replace("meter", "m")
    unit = unit.replace("milli", "m").replace("microm", "um").replace("centi", "c").replace("nano", "n")
    value = abs(float(array.vector("a length")[0])) * factors.get(unit, 0)
    return value if 0 < value < np.inf else None
