"""Material maps of a whole volume."""

import functools
import os
import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError, InputWarning
from gpurecon.materials.maps import MapSettings
from gpurecon.storage.image import Image
from gpurecon.storage.writing import check_distinct
from gpurecon.storage.zarr import Volume, check_volume_output
from gpurecon.volume.run import Maker, Reader, run
from gpurecon.volume.workers import Workers, start


def _read(path: Path, batch: range, slices: slice) -> list[tuple[np.ndarray]]:
    volume = Volume(path)
    if missing := [index for index in batch[slices] if volume.made_from(index) is None]:
        raise InputError(f"slice {missing[0]} of {path} is not done; finish its reconstruction first")
    return [(volume[index],) for index in batch[slices]]


def _make(
    settings: MapSettings, batch: range, arrays: Sequence[Any], _wanted: Sequence[int]
) -> dict[int, np.ndarray]:
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the plan gave it once
        return {index: settings.apply(image) for index, (image,) in zip(batch, arrays, strict=True)}


class _Decomposition:
    slab = 1
    separable = True

    def __init__(self, volume: Volume, settings: MapSettings) -> None:
        self._volume = volume
        self._settings = settings
        self.slices = len(volume)
        self.bytes_per_slice = volume.array.nbytes // len(volume)
        self.identity: dict[str, Any] = {
            "command": "decompose",
            "input shape": volume.array.shape,
            "decomposition": settings.as_json(),
            "densities": (
                [asdict(each) for each in settings.basis.materials or ()],
                settings.basis.mg_per_ml,
            ),
        }

    def unpack(self, folder: Path) -> None:
        """A volume is stored slice by slice."""

    def reader(self, batch: range) -> Reader:
        return functools.partial(_read, self._volume.path, batch)

    def plan(self, workers: Workers) -> tuple[None, Image, dict[str, Any]]:
        first = self._volume.typical_image()
        settings = self._settings
        maps = replace(first, values=settings.apply(first.values), names=settings.names, unit=settings.unit)
        return None, maps, {"decomposition": settings.as_json()}

    def maker(self, plan: dict[str, Any], workers: Workers) -> Maker:
        return functools.partial(_make, self._settings)


def decompose_volume(
    volume: Volume | str | os.PathLike[str],
    output: str | os.PathLike[str],
    basis: Any,
    *,
    noise: Any = None,
    unit: str = "fraction",
    kev: float | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Volume:
    """`gr.decompose` for each slice, into another volume. It resumes as `gr.reconstruct_volume` does.

    volume, output: a finished volume in 1/mm, and the OME-Zarr folder to write.
    basis, noise: as for `gr.decompose`.
    unit, kev: "fraction" or "mg/mL" for maps. With `kev`, a monoenergetic image in "1/mm" or "HU".
    workers, scheduler, overwrite, progress: as for `gr.reconstruct_volume`.

    Returns the new volume, whose slices are (materials, rows, columns).
    """
    volume = volume if isinstance(volume, Volume) else Volume(volume)
    path = check_volume_output(output)
    check_distinct([path], [volume.path])
    job = _Decomposition(volume, MapSettings.of(basis, noise, unit, kev))
    with start(workers, scheduler, "numpy", None) as pool:
        return run(job, path, pool, overwrite, progress)
