"""gpurecon's own result file."""

import os
from pathlib import Path

from gpurecon import hdf5, stored
from gpurecon.geometry import Grid
from gpurecon.io.image import Image
from gpurecon.result import Result


def write(result: Result, path: Path, overwrite: bool) -> None:
    with hdf5.create(path, "result", overwrite) as file:
        Image.of(result).write_to(file)
        file.attrs["backend"] = result.backend
        stored.write_geometry(file, result.geometry)
        stored.write_method(file, result.method)
        stored.write_history(file, result.history)
        stored.write_labels(file, result)


def load_result(path: str | os.PathLike[str]) -> Result:
    """The whole of a result that was saved as HDF5."""
    with hdf5.open_stored(path, "result") as file:
        image = Image.read_from(file)
        grid = Grid((image.values.shape[-2], image.values.shape[-1]), image.pixel)
        return Result(
            image.values, stored.read_method(file), stored.read_history(file), grid,
            stored.read_geometry(file), file.attrs["backend"], **stored.read_labels(file),
        )  # fmt: skip
