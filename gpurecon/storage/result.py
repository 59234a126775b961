"""The result file."""

import contextlib
import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

from gpurecon.geometry import Geometry, Grid
from gpurecon.storage import fields, hdf5
from gpurecon.storage.image import Image


class StoredResult(NamedTuple):
    image: Image
    method: dict[str, Any]
    history: Sequence[tuple[int, float, float]]
    grid: Grid
    geometry: Geometry
    backend: str
    labels: dict[str, Any]


def write(result: StoredResult, path: str | os.PathLike[str], overwrite: bool) -> None:
    with hdf5.create(path, "result", overwrite) as file:
        result.image.write_to(file)
        file.attrs.update(result.labels, backend=result.backend)
        if result.grid.slices or not result.image.pixel or any(result.grid.middle):
            file.attrs["grid"] = json.dumps(asdict(result.grid))
        fields.write_geometry(file, result.geometry, result.labels["length_unit"])
        fields.write_method(file, result.method)
        fields.write_history(file, result.history)


@contextlib.contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[StoredResult]:
    """An error inside the block is reported as damage to the file."""
    with hdf5.open_stored(path, "result") as file:
        image = Image.read_from(file)
        plane = {"size": image.values.shape[-2:], "pixel": image.pixel}
        grid = Grid(**json.loads(file.attrs["grid"]) if "grid" in file.attrs else plane)
        yield StoredResult(
            image,
            fields.read_method(file),
            fields.read_history(file),
            grid,
            fields.read_geometry(file),
            file.attrs["backend"],
            fields.read_labels(file),
        )
