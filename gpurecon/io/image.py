"""Images with what is needed to show them, as HDF5, ImageJ TIFF or PNG."""

import itertools
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon import hdf5
from gpurecon.arrays import as_host_float32
from gpurecon.errors import InputError
from gpurecon.files import atomic_write, read_whole
from gpurecon.io import formats, tiff
from gpurecon.result import Result


def channel_labels(labelled: Any, channels: int) -> tuple[str, ...]:
    """Of a scan or a result: its energies if they are known, or else where each channel came from."""
    if labelled.bin_edges_kev:
        return tuple(f"{low:g}-{high:g} keV" for low, high in itertools.pairwise(labelled.bin_edges_kev))
    return labelled.channel_names or tuple(f"channel {channel}" for channel in range(channels))


@dataclass(frozen=True, eq=False)
class Image:
    """`values` are (planes, rows, columns), or a stack of that. A plane is a channel or a material."""

    values: np.ndarray = field(repr=False)
    names: tuple[str, ...]
    unit: str = "1/mm"
    pixel: float | None = None  # mm
    slice_spacing: float | None = None

    def __post_init__(self) -> None:
        values = as_host_float32("image", self.values)
        if values.ndim not in (3, 4) or values.shape[-3] != len(self.names):
            raise InputError(
                f"image must be ({len(self.names)} named planes, rows, columns), got {values.shape}"
            )
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "names", tuple(self.names))

    @classmethod
    def of(cls, result: Result) -> "Image":
        names = channel_labels(result, result.image.shape[-3])
        return cls(result.image, names, "1/mm", result.grid.pixel, result.slice_spacing)

    @property
    def middle(self) -> np.ndarray:
        """The one slice, or the middle one of a stack."""
        return self.values if self.values.ndim == 3 else self.values[len(self.values) // 2]

    def write_to(self, file: Any) -> None:
        file["image"] = self.values
        lengths = {"pixel_mm": self.pixel, "slice_spacing_mm": self.slice_spacing}
        file["image"].attrs.update(
            {name: value for name, value in lengths.items() if value},
            units=self.unit, names=self.names,
            axes=("slices", "channels", "rows", "columns")[-self.values.ndim :],
        )  # fmt: skip

    @classmethod
    def read_from(cls, file: Any) -> "Image":
        stated = file["image"].attrs
        lengths = (
            float(stated[name]) if name in stated else None for name in ("pixel_mm", "slice_spacing_mm")
        )
        return cls(read_whole(file["image"]), tuple(stated["names"]), stated["units"], *lengths)


def write_hdf5(image: Image, path: Path, overwrite: bool) -> None:
    with hdf5.create(path, "image", overwrite) as file:
        image.write_to(file)


def write_tiff(image: Image, path: Path, overwrite: bool) -> None:
    import tifffile

    stack = image.values.reshape(-1, *image.values.shape[-3:])
    metadata: dict[str, Any] = {
        "axes": "ZCYX", "mode": "grayscale", "Labels": list(image.names) * len(stack),
        "Ranges": [float(end) for plane in image.middle for end in np.quantile(plane, (0.001, 0.999))],
        "Properties": {"value_unit": image.unit},
    }  # fmt: skip
    if image.pixel:
        metadata |= {"unit": "mm", "spacing": image.slice_spacing or image.pixel}
    with atomic_write(path, overwrite) as temporary:
        resolution = (1 / (image.pixel or 1),) * 2
        tifffile.imwrite(temporary, stack, imagej=True, resolution=resolution, metadata=metadata)


def write_figure(figure: Any, path: Path, overwrite: bool) -> None:
    with atomic_write(path, overwrite) as temporary:
        figure.savefig(temporary, format="png", dpi=130)


def write_png(image: Image, path: Path, overwrite: bool) -> None:
    from gpurecon import plot

    if image.unit in ("fraction", "mg/mL"):
        figure = plot.materials(image.middle, image.names, pixel=image.pixel, unit=image.unit)
    else:
        window = (-1000, 1500) if image.unit == "HU" else None
        figure = plot.channels(
            image.middle, names=image.names, window=window, pixel=image.pixel, unit=image.unit
        )
    write_figure(figure, path, overwrite)


def load_image(path: str | os.PathLike[str], dataset: str | None = None) -> Image:
    """The image in a file that `gr.save` wrote, or a plain array in any format that `gr.load` reads."""
    path = Path(path).absolute()
    kind = formats.format_of(path)
    if kind.startswith("gpurecon") and dataset is None:
        with hdf5.open_stored(path, "image", "result") as file:
            return Image.read_from(file)
    array = formats.open_array(path, dataset, ("image", "truth", "reference"))
    values = as_host_float32(str(path), array.whole())
    values = (
        values[:, None]
        if array.attributes.get("axes") == "ZYX"
        else values[None]
        if values.ndim == 2
        else values
    )
    count = values.shape[-3] if values.ndim > 2 else 0
    names, unit, pixel, spacing = [f"channel {channel}" for channel in range(count)], "1/mm", None, None
    if kind == "TIFF":
        with tiff.open_file(path) as file:
            stated = file.imagej_metadata or {}
            if stated.get("unit") == "mm":
                pixel, spacing = (
                    1 / file.pages[0].resolution[0],
                    stated.get("spacing") if values.ndim == 4 else None,
                )
        names, unit = (
            np.ravel(stated.get("Labels", names))[:count].tolist(),
            stated.get("Properties", {}).get("value_unit", unit),
        )
    return Image(values, tuple(names), unit, pixel, spacing)
