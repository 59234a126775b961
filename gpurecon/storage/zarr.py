"""A volume on disk as OME-Zarr, with a record of which slices are truly there.

A slice counts as done only if its chunks still match the fingerprint that was written after them. So
workers need no order of writes: whatever a crash or a full disk leaves is done again.
"""

import hashlib
import importlib
import itertools
import os
import shutil
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError, InputWarning, VolumeError
from gpurecon.storage import foreign
from gpurecon.storage.fingerprint import digest
from gpurecon.storage.image import Image
from gpurecon.storage.reading import check_format_version, check_readable, check_size, reading
from gpurecon.storage.writing import (
    check_folder_writable,
    copy_permissions,
    flush,
    replace_whole,
    temporary_beside,
)
from gpurecon.version import __version__

FORMAT_VERSION = 3
_LEAST_SIDE = 16  # pixels
_LARGEST_TOP = 64
_LARGEST_CHUNK = 1024
_FAILED = "f" * 64
_COLOURS = ("FF0000", "00FF00", "0000FF", "FFFF00", "FF00FF", "00FFFF")


def cluster_module(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(f'volumes need {name}, which comes with the "cluster" extra ({error})') from error


def _level_shapes(shape: Sequence[int]) -> list[tuple[int, ...]]:
    """Each level halves the rows and the columns of the one before."""
    shapes = [tuple(shape)]
    while min(shapes[-1]) >= _LEAST_SIDE and (len(shapes) == 1 or max(shapes[-1]) > _LARGEST_TOP):
        shapes.append(tuple(side // 2 for side in shapes[-1]))
    return shapes


def _halved(image: np.ndarray) -> np.ndarray:
    rows, columns = (side // 2 * 2 for side in image.shape[-2:])
    pairs = image[..., 0:rows:2, :] + image[..., 1:rows:2, :]
    return (pairs[..., 0:columns:2] + pairs[..., 1:columns:2]) / 4


def _write_chunks(folder: Path, level: Any, slices: range, images: np.ndarray) -> None:
    """With Zarr's own codec and names. Its scheduling of small chunks takes longer than their writing."""
    _, _, height, width = level.chunks
    (codec,) = level.compressors
    _, planes, rows, columns = images.shape
    for at, plane, down, across in np.ndindex(len(slices), planes, -(-rows // height), -(-columns // width)):
        part = images[at, plane, down * height :, across * width :][:height, :width]
        chunk = np.full((height, width), np.nan, "<f4")
        chunk[: len(part), : part.shape[1]] = part
        file = folder / level.metadata.encode_chunk_key((plane, slices[at], down, across))
        file.parent.mkdir(parents=True, exist_ok=True)
        replace_whole(file, codec.encode(chunk))


def _as_record(given: str, made: str) -> np.ndarray:
    return np.frombuffer(bytes.fromhex(given + made), np.uint8).reshape(2, 32)


def _dataset(level: int, pixel: float, spacing: float) -> dict[str, Any]:
    steps: list[dict[str, Any]] = [{"type": "scale", "scale": [1.0, spacing, *[pixel * 2**level] * 2]}]
    if level:  # the first pixel's middle moves with its size
        steps.append({"type": "translation", "translation": [0.0, 0.0, *[pixel * (2**level - 1) / 2] * 2]})
    return {"path": str(level), "coordinateTransformations": steps}


def _ome_metadata(first: Image) -> dict[str, Any]:
    unit = {"unit": "millimeter"} if first.pixel else {}
    pixel = first.pixel or 1.0
    axes = [{"name": "c", "type": "channel"}] + [{"name": n, "type": "space"} | unit for n in "zyx"]
    title = "gpurecon, " + first.unit.replace("1/", "per ").replace("/", " per ")  # napari cuts at a slash
    channels = []
    for name, plane, colour in zip(first.names, first.middle, itertools.cycle(_COLOURS)):
        low, start, end, high = np.quantile(plane, (0, 0.001, 0.999, 1)).tolist()
        window = {"min": low, "start": start, "end": end, "max": high}
        channels.append({"label": name, "color": colour, "active": True, "window": window})
    levels = range(len(_level_shapes(first.middle.shape[1:])))
    datasets = [_dataset(level, pixel, first.slice_spacing or pixel) for level in levels]
    return {
        "multiscales": [{"version": "0.4", "name": title, "axes": axes, "datasets": datasets}],
        "omero": {"channels": channels},
    }


class Volume:
    """An OME-Zarr volume. `volume[i]` is slice i, as (channels, rows, columns); NaN until it is done.

    `plan` holds the settings that it is made with, and a fingerprint of each slice of its input.
    """

    def __init__(
        self, path: str | os.PathLike[str], mode: str = "r", expected_plan: str | None = None
    ) -> None:
        self._expected_plan = expected_plan
        zarr = cluster_module("zarr")
        self.path = Path(path).absolute()
        if not (check_readable(self.path) / "gpurecon").is_dir():
            raise InputError(f"{path} exists, and is not a volume that gpurecon made")
        with reading(self.path, "a gpurecon volume"):
            root = zarr.open_group(self.path, mode=mode, zarr_format=2)
            self.array = root["0"]
            self._records = root["gpurecon/records"]
            self.plan = dict(root["gpurecon"].attrs)
            check_format_version(path, "volume", self.plan["format_version"], FORMAT_VERSION)
            self.names = tuple(channel["label"] for channel in root.attrs["omero"]["channels"])
            scales = root.attrs["multiscales"][0]
            scale = scales["datasets"][0]["coordinateTransformations"][0]["scale"]
            self._coarser = [root[each["path"]] for each in scales["datasets"][1:]]
            in_mm = "unit" in scales["axes"][-1]
            self.slice_spacing = scale[1] if in_mm else None
            self.pixel = scale[2] if in_mm else None
            self.unit = self.plan["unit"]
            self.notes = tuple(self.plan.get("notes", ()))

    @classmethod
    def create(cls, path: Path, slices: int, first: Image, plan: dict[str, Any]) -> "Volume":
        """Appear whole or not at all, in place of any earlier volume. `first` is a typical slice."""
        zarr = cluster_module("zarr")
        given = path
        path = path.resolve()
        temporary = temporary_beside(path)
        earlier = temporary_beside(path)
        planes, *shape = first.middle.shape
        added = foreign.foreign_files(path)
        try:
            temporary.mkdir()
            copy_permissions(path, temporary)
            attributes = foreign.stored_attributes(path) | _ome_metadata(first)
            root = zarr.create_group(temporary, zarr_format=2, attributes=attributes)
            for level, own in enumerate(_level_shapes(shape)):
                root.create_array(
                    str(level),
                    shape=(planes, slices, *own),
                    dtype="<f4",
                    fill_value=np.nan,
                    chunks=(1, 1, *(min(side, _LARGEST_CHUNK) for side in own)),
                    chunk_key_encoding={"name": "v2", "separator": "/"},
                )
            envelope = {"format_version": FORMAT_VERSION, "gpurecon_version": __version__, "unit": first.unit}
            root.create_group(
                "gpurecon", attributes=plan | envelope | {"notes": first.notes, "middle_mm": first.middle_mm}
            ).create_array(
                "records",
                shape=(slices, 2, 32),
                chunks=(1, 2, 32),
                dtype="u1",
                fill_value=0,
                compressors=None,
            )
            for file in filter(Path.is_file, temporary.rglob("*")):
                flush(file)
            foreign.carry_over(added, path, temporary)
            if path.exists():
                path.rename(earlier)
            temporary.rename(path)
            shutil.rmtree(earlier, ignore_errors=True)
        finally:
            shutil.rmtree(temporary, ignore_errors=True)
        if names := sorted({file.parts[0] for file in added if not file.parts[0].startswith(".")}):
            warnings.warn(
                f"{given} held {', '.join(names[:5])}, which gpurecon did not write; that is kept, but was "
                "made for the earlier volume",
                InputWarning,
                stacklevel=2,
            )
        return cls(given)

    def remove(self) -> None:
        """Unless others have added to it."""
        if not foreign.foreign_files(self.path):
            shutil.rmtree(self.path)

    @property
    def is_current(self) -> bool:
        """Whether this release made it."""
        return (self.plan["format_version"], self.plan["gpurecon_version"]) == (FORMAT_VERSION, __version__)

    def __len__(self) -> int:
        return self.array.shape[1]

    def __getitem__(self, index: int | slice) -> np.ndarray:
        if isinstance(index, slice):
            check_size(str(self.path), (len(range(len(self))[index]), self.array.size // len(self)))
        return np.moveaxis(self.array[:, index], 0, -3)

    def held_array(self) -> np.ndarray:
        return self[:]

    def __repr__(self) -> str:
        return f"Volume({str(self.path)!r}, slices={len(self)}, unit={self.unit!r})"

    def image(self, index: int | slice = slice(None)) -> Image:
        return Image(
            self[index],
            self.names,
            self.unit,
            self.pixel,
            self.slice_spacing,
            self.notes,
            tuple(self.plan.get("middle_mm", (0, 0, 0))),
        )

    def typical_image(self) -> Image:
        """The finished slice nearest the middle."""
        for index in sorted(range(len(self)), key=lambda index: abs(index - len(self) // 2)):
            if self.made_from(index) is not None:
                return self.image(index)
        raise InputError(f"{self.path} has no finished slice")

    def _record(self, index: int) -> tuple[str, str]:
        """The fingerprints of a slice's input and of its image."""
        try:
            given, made = self._records[index]
        except (ValueError, RuntimeError):  # half written
            return "", ""
        return given.tobytes().hex(), made.tobytes().hex()

    def _is_whole(self, index: int, made: str) -> bool:
        if digest(image := self[index]) != made:
            return False
        return all(
            np.array_equal(level[:, index], image := _halved(image), equal_nan=True)
            for level in self._coarser
        )

    def made_from(self, index: int) -> str | None:
        """The fingerprint of the input that a slice was made from, if the slice is done."""
        given, made = self._record(index)
        try:
            return given if made.strip("0f") and self._is_whole(index, made) else None
        except (ValueError, RuntimeError):  # half written
            return None

    @property
    def recorded(self) -> int:
        """How many slices were written or failed. Nothing is read, so some may be damaged."""
        return sum(1 for _ in (self.path / "gpurecon" / "records").glob("*.0.0"))

    def missing(self) -> list[int]:
        """The slices that are not done. It reads the whole volume."""
        if not self.recorded:
            return list(range(len(self)))
        return [index for index in range(len(self)) if self.made_from(index) is None]

    def has_failed(self, index: int) -> bool:
        return self._record(index)[1] == _FAILED

    def plan_digest(self) -> str:
        """A fingerprint of the plan that is on disk now."""
        return hashlib.sha256((self.path / "gpurecon" / ".zattrs").read_bytes()).hexdigest()

    def _check_not_replaced(self) -> None:
        """A worker can outlive the run that held the lock."""
        if self._expected_plan not in (None, self.plan_digest()):
            raise VolumeError(f"another run has replaced {self.path}, so this one stops")

    def write(self, index: int, image: np.ndarray, given: str) -> None:
        self._check_not_replaced()
        self.array[:, index] = coarse = image
        for level in self._coarser:
            level[:, index] = coarse = _halved(coarse)
        self._records[index] = _as_record(given, digest(image))

    def write_slices(self, slices: range, images: np.ndarray, given: str) -> None:
        """As `write`, for slices that are all ready, so that the writing is what takes the time."""
        self._check_not_replaced()
        coarse = images
        for number, level in enumerate((self.array, *self._coarser)):
            coarse = _halved(coarse) if number else coarse
            _write_chunks(self.path / level.path, level, slices, coarse)
        records = [_as_record(given, digest(image)) for image in images]
        self._records[slices.start : slices.stop] = np.stack(records)

    def mark_failed(self, index: int) -> None:
        self._check_not_replaced()
        self._records[index] = _as_record(_FAILED, _FAILED)


def check_volume_output(path: str | os.PathLike[str]) -> Path:
    path = Path(path).absolute()
    cluster_module("zarr")
    if path.exists() and not (path / "gpurecon" / ".zgroup").exists():
        raise InputError(
            f"{path} exists and is not a gpurecon volume, so it is never replaced; use another name"
        )
    check_folder_writable(path)
    return path


def was_begun_earlier(path: Path) -> bool:
    """Whether there is a volume that another release made."""
    try:
        return path.is_dir() and not Volume(path).is_current
    except InputError:
        return False
