"""An image from any file that holds one."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.arrays import as_host_float32
from gpurecon.errors import warn_of
from gpurecon.readers import formats, tiff
from gpurecon.storage import hdf5, nifti
from gpurecon.storage.image import Image
from gpurecon.storage.zarr import Volume


def image_files(path: Path) -> tuple[Path, ...]:
    """The files that reading an array from `path` may open."""
    arrays = () if formats.format_of(path) in ("Zarr", "NIfTI") else formats.open_tree(path).values()
    return path, *nifti.files_beside(path), *(file for array in arrays for file in array.files)


def is_own_tiff(path: Path) -> bool:
    with tiff.open_file(path) as file:
        return "value_unit" in (file.imagej_metadata or {}).get("Properties", {})


def _slices_first(values: np.ndarray, axes: str) -> np.ndarray:
    """`axes` are a TIFF file's."""
    if axes == "CZYX":
        return values.swapaxes(0, 1)
    return values[:, None] if axes == "ZYX" else values[None] if values.ndim == 2 else values


def load_image(path: str | os.PathLike[str], dataset: str | None = None) -> Image:
    """The image in a file that `gr.save` wrote, or a plain array in any format that `gr.load` reads.

    dataset: the array to read, if the file has several.
    Returns an `Image`. A plain array is taken as ([slices,] channels, rows, columns) in 1/mm.
    """
    path = Path(path).absolute()
    kind = formats.format_of(path)
    if kind == "NIfTI":
        return nifti.read(path)
    if kind == "Zarr" and (path / "gpurecon").is_dir():
        return Volume(path).image()
    if kind.startswith("gpurecon") and dataset is None:
        with hdf5.open_stored(path, "image", "result") as file:
            return Image.read_from(file)
    array = formats.open_array(path, dataset, ("image", "truth", "reference"))
    values = _slices_first(as_host_float32(str(path), array.whole()), array.attributes.get("axes", ""))
    count = values.shape[-3] if values.ndim > 2 else 0
    names = [f"channel {channel}" for channel in range(count)]
    scale = array.attributes.get("scale_mm", {})
    stated: dict[str, Any] = {}
    if kind == "TIFF":
        with tiff.open_file(path) as file:
            stated = file.imagej_metadata or {}
    labels = np.ravel(stated.get("Labels", names))[:count].tolist()
    properties = stated.get("Properties", {})
    if "x" in scale and abs(scale.get("y", scale["x"]) / scale["x"] - 1) > 1e-3:
        warn_of(
            [
                f"{path} has pixels of {scale['x']:g} by {scale['y']:g} mm; they are taken as square, by the "
                "first"
            ]
        )
    return Image(
        values,
        tuple(labels if len(labels) == count else names),
        properties.get("value_unit", "1/mm"),
        scale.get("x"),
        scale.get("z") if values.ndim == 4 else None,
        tuple(stated.get("Info", "").splitlines()) if "value_unit" in properties else (),
        tuple(map(float, properties.get("middle_mm", "0 0 0").split())),
    )
