"""A volume on disk as OME-Zarr, with a record of which slices are truly there.

A slice counts as done only if its chunks still match the fingerprint that was written after them. So
workers need no order of writes: whatever a crash or a full disk leaves is done again.
"""

import hashlib
import importlib
import os
import shutil
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError, InputWarning, VolumeError
from gpurecon.storage import foreign, ome
from gpurecon.storage.chunks import Level, write_pyramid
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
_LARGEST_CHUNK = 1024
_FAILED = "f" * 64
_UNFINISHED = "gpurecon/unfinished"  # a file, until the coarser levels have been made from all slices


def cluster_module(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(f'volumes need {name}, which comes with the "cluster" extra ({error})') from error


def _as_record(given: str, made: str) -> np.ndarray:
    return np.frombuffer(bytes.fromhex(given + made), np.uint8).reshape(2, 32)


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
            self.levels = [root[each["path"]] for each in scales["datasets"]]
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
        shapes = ome.level_shapes((slices, *shape))
        added = foreign.foreign_files(path)
        try:
            temporary.mkdir()
            copy_permissions(path, temporary)
            attributes = foreign.stored_attributes(path) | ome.metadata(first, shapes)
            root = zarr.create_group(temporary, zarr_format=2, attributes=attributes)
            for level, own in enumerate(shapes):
                root.create_array(
                    str(level),
                    shape=(planes, *own),
                    dtype="<f4",
                    fill_value=np.nan,
                    chunks=(1, 1, *(min(side, _LARGEST_CHUNK) for side in own[1:])),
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
            (temporary / _UNFINISHED).touch()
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

    def made_from(self, index: int) -> str | None:
        """The fingerprint of the input that a slice was made from, if the slice is done."""
        given, made = self._record(index)
        try:
            return given if made.strip("0f") and digest(self[index]) == made else None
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
        self.write_slices(range(index, index + 1), image[None], given)

    def write_slices(self, slices: range, images: np.ndarray, given: str) -> None:
        self._check_not_replaced()
        (self.path / _UNFINISHED).touch()
        level = Level(self.path, self.array)
        for index, image in zip(slices, np.asarray(images, np.float32), strict=True):
            for plane, values in enumerate(image):
                level.write(plane, index, values)
            record = self.path / self._records.path / f"{index}.0.0"
            replace_whole(record, bytes.fromhex(given + digest(image)))

    @property
    def is_finished(self) -> bool:
        """Whether the coarser levels have been made since the last slice was written."""
        return not (self.path / _UNFINISHED).exists()

    def finish(self) -> None:
        """By the sole writer, once no more slices are to come."""
        write_pyramid([Level(self.path, each) for each in self.levels])
        (self.path / _UNFINISHED).unlink(missing_ok=True)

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
