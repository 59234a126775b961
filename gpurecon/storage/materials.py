"""The files of a scanner's model and of a basis."""

import contextlib
import json
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpurecon.storage import hdf5
from gpurecon.storage.fields import with_tuples
from gpurecon.storage.reading import read_whole


def _holds_arrays(value: object) -> bool:
    return isinstance(value, dict) and all(isinstance(each, np.ndarray) for each in value.values())


def write(path: str | os.PathLike[str], kind: str, values: dict[str, Any], overwrite: bool) -> None:
    """Arrays become datasets, a dict of arrays a group, and all else the attribute `details`."""
    details = {}
    with hdf5.create(path, kind, overwrite) as file:
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                file[name] = value
            elif _holds_arrays(value):
                file.create_group(name).update(value)
            else:
                details[name] = value
        file.attrs["details"] = json.dumps(details)


def _arrays_in(group: Any) -> dict[str, Any]:
    import h5py

    return {
        name: {inner: read_whole(values) for inner, values in each.items()}
        if isinstance(each, h5py.Group)
        else read_whole(each)
        for name, each in group.items()
    }


@contextlib.contextmanager
def opened(path: str | os.PathLike[str], kind: str) -> Iterator[dict[str, Any]]:
    """An error inside the block is reported as damage to the file."""
    with hdf5.open_stored(path, kind) as file:
        yield json.loads(file.attrs["details"], object_hook=with_tuples) | _arrays_in(file)
