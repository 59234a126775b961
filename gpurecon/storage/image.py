"""Images with what is needed to show them, as HDF5 or ImageJ TIFF."""

import itertools
import re
import textwrap
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.arrays import as_host_float32
from gpurecon.errors import InputError, plain_text
from gpurecon.notebook import Shown
from gpurecon.storage import hdf5
from gpurecon.storage.reading import read_whole
from gpurecon.storage.windows import map_peak, object_window
from gpurecon.storage.writing import new_file


def channel_labels(labelled: Any, channels: int) -> tuple[str, ...]:
    """Of a scan or a result: each channel's name and its energies, as far as they are known."""
    bins = [f"{low:g}-{high:g} keV" for low, high in itertools.pairwise(labelled.bin_edges_kev or ())]
    files = {
        (re.fullmatch(r"(.+\.\w+)(\[\d+\])?", name) or [0, None])[1] for name in labelled.channel_names or ()
    }
    if bins and (len(files) > 1 or None in files):  # one file's name does not tell its channels apart
        return tuple(f"{name} ({own})" for name, own in zip(labelled.channel_names, bins, strict=True))
    return tuple(bins or labelled.channel_names or (f"channel {channel}" for channel in range(channels)))


@dataclass(frozen=True, eq=False, repr=False)
class Image(Shown):
    """Channels or material maps, with what a file needs to show them.

    values: ([slices,] planes, rows, columns). A plane is a channel or a material.
    names, unit: one name for each plane, and the values' unit.
    pixel, slice_spacing: in mm, or None where they are not known.
    notes: what was assumed about the scan that it came from.
    middle_mm: the (x, y, z) of the image's middle.
    deviations: (repeats, …), by how much fresh noise moved the values. Only an HDF5 file keeps them.
    window: (black, white) in `unit`, for a picture; by default one that shows the object.
    """

    values: np.ndarray = field(repr=False)
    names: tuple[str, ...]
    unit: str = "1/mm"
    pixel: float | None = None  # mm
    slice_spacing: float | None = None
    notes: tuple[str, ...] = field(default=(), repr=False)
    middle_mm: tuple[float, ...] = (0.0, 0.0, 0.0)
    deviations: np.ndarray | None = field(default=None, repr=False)
    window: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        values = as_host_float32("image", self.values)
        if values.ndim not in (3, 4) or values.shape[-3] != len(self.names):
            raise InputError(
                f"image must be ({len(self.names)} named planes, rows, columns), got {values.shape}"
            )
        object.__setattr__(self, "values", values)
        if self.deviations is not None and self.deviations.shape[1:] != values.shape:
            object.__setattr__(self, "deviations", None)  # they were those of other values
        for texts in ("names", "notes"):
            object.__setattr__(self, texts, tuple(map(plain_text, getattr(self, texts))))

    @classmethod
    def of(cls, result: Any) -> "Image":
        """A `Result`'s image, with its channels' names and its scale."""
        names = channel_labels(result, result.image.shape[-3])
        image = cls(result.image, names, f"1/{result.length_unit}", notes=result.notes)
        known = result.length_unit == "mm"
        middle = *result.grid.middle, result.grid.height
        return (
            replace(image, pixel=result.grid.pixel, slice_spacing=result.slice_spacing, middle_mm=middle)
            if known
            else image
        )

    def held_array(self) -> np.ndarray:
        return self.values

    def __repr__(self) -> str:
        pixel = f", pixels of {self.pixel:.4g} mm" if self.pixel else ""
        names = textwrap.shorten(", ".join(self.names), 100)
        return f"Image({self.values.shape} in {self.unit}{pixel}; {names})"

    @property
    def middle(self) -> np.ndarray:
        """The one slice, or the middle one of a stack."""
        return self.values if self.values.ndim == 3 else self.values[len(self.values) // 2]

    def window_of(self, values: np.ndarray) -> tuple[float, float]:
        """Black and white for some of one plane's values."""
        if self.window is not None:
            return self.window
        if self.unit == "HU":
            return -1000.0, 1500.0
        return object_window(values) if self.unit.startswith("1/") else (0.0, map_peak(values))

    def write_to(self, file: Any) -> None:
        """Put the dataset `image` into an open HDF5 file."""
        file["image"] = self.values
        lengths = {"pixel_mm": self.pixel, "slice_spacing_mm": self.slice_spacing}
        file["image"].attrs.update(
            {name: value for name, value in lengths.items() if value},
            units=self.unit,
            names=self.names,
            axes=("slices", "channels", "rows", "columns")[-self.values.ndim :],
        )
        if any(self.middle_mm):
            file["image"].attrs["middle_mm"] = self.middle_mm
        if self.deviations is not None:
            file["deviations"] = self.deviations
        if self.notes:
            file.attrs["notes"] = self.notes

    @classmethod
    def read_from(cls, file: Any, index: tuple[int, ...] = ()) -> "Image":
        """The image in an open HDF5 file; or, with an `index`, that slice of it."""
        stated = file["image"].attrs
        notes = tuple(file.attrs.get("notes", ()))
        pixel, spacing = (
            float(stated[name]) if name in stated else None for name in ("pixel_mm", "slice_spacing_mm")
        )
        return cls(
            values=file["image"][index] if index else read_whole(file["image"]),
            names=tuple(stated["names"]),
            unit=stated["units"],
            pixel=pixel,
            slice_spacing=spacing,
            notes=notes,
            middle_mm=tuple(map(float, stated.get("middle_mm", (0, 0, 0)))),
            deviations=read_whole(file["deviations"]) if "deviations" in file and not index else None,
        )


def write_hdf5(image: Image, path: Path, overwrite: bool) -> None:
    with hdf5.create(path, "image", overwrite) as file:
        image.write_to(file)


def write_npy(image: Image, path: Path, overwrite: bool) -> None:
    with new_file(path, overwrite) as file:
        np.save(file, image.values)


def display_range(slices: np.ndarray) -> np.ndarray:
    """Black and white for (slices, rows, columns), from a few of the slices."""
    return np.quantile(slices[len(slices) // 18 :: max(1, len(slices) // 9)], (0.001, 0.999))


def write_tiff(image: Image, path: Path, overwrite: bool) -> None:
    import tifffile

    stack = image.values.reshape(-1, *image.values.shape[-3:])
    ranges = [float(end) for plane in range(stack.shape[1]) for end in display_range(stack[:, plane])]
    metadata: dict[str, Any] = {
        "axes": "ZCYX",
        "mode": "grayscale",
        "Labels": list(image.names) * len(stack),
        "Ranges": tuple(ranges),
        "min": ranges[0],
        "max": ranges[1],  # ImageJ takes Ranges only for several channels
        "Properties": {"value_unit": image.unit},
    }
    if image.notes:
        metadata["Info"] = "\n".join(image.notes)
    if image.pixel:
        metadata |= {"unit": "mm", "spacing": image.slice_spacing or image.pixel}
        x, y, z = image.middle_mm
        slices, _, rows, columns = ((side - 1) / 2 for side in stack.shape)
        metadata |= {"xorigin": columns - x / image.pixel, "yorigin": rows + y / image.pixel}
        metadata["zorigin"] = slices - z / metadata["spacing"]
        metadata["Properties"]["middle_mm"] = " ".join(map(str, image.middle_mm))
    with new_file(path, overwrite) as file:
        tifffile.imwrite(
            file,
            (page for planes in stack for page in planes),  # so that the volume is not copied
            shape=stack.shape,
            dtype=stack.dtype,
            imagej=True,
            resolution=(1 / (image.pixel or 1),) * 2,
            metadata=metadata,
        )
