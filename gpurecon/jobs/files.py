"""A job's inputs and outputs."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from gpurecon import io
from gpurecon.errors import InputError
from gpurecon.jobs.report import Say
from gpurecon.readers.calibration import TABLES
from gpurecon.readers.image import image_files, load_image
from gpurecon.storage.image import Image
from gpurecon.storage.writing import check_distinct
from gpurecon.storage.zarr import Volume, check_volume_output

Name: TypeAlias = str | os.PathLike[str]


def as_paths(names: Name | Sequence[Name] | None) -> list[Path]:
    return [Path(names)] if isinstance(names, str | os.PathLike) else [Path(name) for name in names or ()]


def is_volume(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def files_of(name: Name | None) -> tuple[Path, ...]:
    """All that reading an image or a table may open."""
    if name is None or Path(name).suffix.lower() in TABLES:
        return tuple(as_paths(name))
    return image_files(Path(name))


def whole_image(path: Path, dataset: str | None = None) -> Image:
    return Volume(path).image() if is_volume(path) else load_image(path, dataset)


def check_outputs(outputs: list[Path], inputs: Iterable[Path], overwrite: bool) -> Path | None:
    """Refuse what cannot be written, before any work. Returns the .zarr output, if there is one."""
    check_distinct(outputs, inputs)
    volumes = [check_volume_output(path) for path in outputs if is_volume(path)]
    others = [io.check_output(path, overwrite) for path in outputs if not is_volume(path)]
    if volumes and (len(volumes) > 1 or any(path.suffix.lower() != ".png" for path in others)):
        raise InputError("beside a .zarr output there can only be a .png preview")
    return volumes[0] if volumes else None


def write_outputs(thing: Any, outputs: list[Path], overwrite: bool, say: Say) -> None:
    for path in outputs:
        if not is_volume(path):
            io.save(thing, path, overwrite=overwrite)
        say(f"wrote {path}")
