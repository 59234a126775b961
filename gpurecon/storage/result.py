"""The result file."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from gpurecon.geometry import Geometry
from gpurecon.storage import fields, hdf5
from gpurecon.storage.image import Image


class StoredResult(NamedTuple):
    image: Image
    method: dict[str, Any]
    history: Sequence[tuple[int, float, float]]
    geometry: Geometry
    backend: str
    labels: dict[str, Any]


def write(result: StoredResult, path: str | os.PathLike[str], overwrite: bool) -> None:
    with hdf5.create(path, "result", overwrite) as file:
        result.image.write_to(file)
        file.attrs.update(result.labels, backend=result.backend)
        fields.write_geometry(file, result.geometry)
        fields.write_method(file, result.method)
        fields.write_history(file, result.history)


@contextlib.contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[StoredResult]:
    """An error inside the block is reported as damage to the file."""
    with hdf5.open_stored(path, "result") as file:
        yield StoredResult(
            Image.read_from(file), fields.read_method(file), fields.read_history(file),
            fields.read_geometry(file), file.attrs["backend"], fields.read_labels(file),
        )  # fmt: skip
