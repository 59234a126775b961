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


def write(path: str | os.PathLike[str], kind: str, values: dict[str, Any], overwrite: bool) -> None:
    """Arrays become datasets, and all else the attribute `details`."""
    arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    with hdf5.create(path, kind, overwrite) as file:
        file.update(arrays)
        file.attrs["details"] = json.dumps(
            {name: value for name, value in values.items() if name not in arrays}
        )


@contextlib.contextmanager
def opened(path: str | os.PathLike[str], kind: str) -> Iterator[dict[str, Any]]:
    """An error inside the block is reported as damage to the file."""
    with hdf5.open_stored(path, kind) as file:
        details = json.loads(file.attrs["details"], object_hook=with_tuples)
        yield details | {name: read_whole(values) for name, values in file.items()}
