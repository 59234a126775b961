"""A job's inputs and outputs."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gpurecon import io
from gpurecon.errors import InputError
from gpurecon.jobs.report import Say
from gpurecon.materials import MaterialMaps
from gpurecon.readers import tables
from gpurecon.readers.image import image_files, load_image
from gpurecon.readers.text import parse_number
from gpurecon.result import Result
from gpurecon.storage import nifti
from gpurecon.storage.image import Image
from gpurecon.storage.writing import check_distinct
from gpurecon.storage.zarr import Volume, check_volume_output

Name: TypeAlias = str | os.PathLike[str]
Window: TypeAlias = str | Sequence[float]


def as_paths(names: Name | Sequence[Name] | None) -> list[Path]:
    return [Path(names)] if isinstance(names, str | os.PathLike) else [Path(name) for name in names or ()]


def is_volume(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def label_values(labels: Name | np.ndarray | None) -> np.ndarray:
    return labels if isinstance(labels, np.ndarray) else whole_image(as_paths(labels)[0]).values


def files_of(name: Name | np.ndarray | None) -> tuple[Path, ...]:
    """All that reading an image or a table may open."""
    if isinstance(name, np.ndarray):
        return ()
    if name is None or Path(name).suffix.lower() in tables.SUFFIXES:
        return tuple(as_paths(name))
    return image_files(Path(name))


def check_attenuation(path: Name, image: Image) -> None:
    if image.unit not in ("1/mm", "1/cell"):
        raise InputError(f"{path} is in {image.unit}, but attenuation in 1/mm is needed")


def whole_image(path: Path, dataset: str | None = None) -> Image:
    return Volume(path).image() if is_volume(path) else load_image(path, dataset)


def check_outputs(outputs: list[Path], inputs: Iterable[Path], overwrite: bool) -> Path | None:
    """Refuse what cannot be written, before any work. Returns the .zarr output, if there is one."""
    check_distinct([*outputs, *(plane for path in outputs for plane in nifti.files_beside(path))], inputs)
    volumes = [check_volume_output(path) for path in outputs if is_volume(path)]
    others = [io.check_output(path, overwrite) for path in outputs if not is_volume(path)]
    if volumes and (len(volumes) > 1 or not all(map(_is_picture, others))):
        raise InputError("beside a .zarr output there can only be a .png preview")
    return volumes[0] if volumes else None


def _is_picture(path: Path) -> bool:
    return path.suffix.lower() == ".png"


def checked_window(window: Window | None, outputs: Sequence[Path]) -> tuple[float, float] | None:
    if window is None:
        return None
    ends = [
        parse_number(str(end)) for end in (re.split("[,:]", window) if isinstance(window, str) else window)
    ]
    low, high = ends if len(ends) == 2 else (None, None)
    if low is None or high is None or not low < high:
        raise InputError(f"--window must be BLACK,WHITE with white the higher, such as 0,0.05; got {window}")
    if not any(map(_is_picture, outputs)):
        raise InputError("--window is for a picture; add an output that ends in .png")
    return low, high


def _in_window(thing: Any, window: tuple[float, float]) -> Image:
    image = thing.as_image() if isinstance(thing, MaterialMaps) else thing
    return replace(Image.of(image) if isinstance(image, Result) else image, window=window)


def _rescued(thing: Any, beside: Path) -> Path:
    names = (beside.with_name(f"{beside.stem}{f'-{count}' * (count > 1)}.h5") for count in itertools.count(1))
    path = next(name for name in names if not name.exists())
    io.save(thing, path)
    return path


def write_outputs(
    thing: Any,
    outputs: list[Path],
    overwrite: bool,
    say: Say,
    report: Sequence[str] = (),
    *,
    window: tuple[float, float] | None = None,
) -> None:
    """One that fails does not stop the others. If none holds the values then, they go to a new .h5 file.

    The lines of `report` are said after the writing, since a closed pipe must not cost the result either.
    """
    faults: list[Exception] = []
    lines = list(report)
    values_are_kept = False
    for path in sorted(outputs, key=_is_picture):
        try:
            if not is_volume(path):
                io.save(
                    _in_window(thing, window) if window and _is_picture(path) else thing,
                    path,
                    overwrite=overwrite,
                )
        except Exception as error:
            faults.append(error)
        else:
            values_are_kept |= not _is_picture(path)
            lines += [f"wrote {each}" for each in (path, *nifti.files_beside(path))]
    if faults and not values_are_kept:
        with contextlib.suppress(InputError, OSError):
            lines.append(f"wrote {_rescued(thing, outputs[0])} in place of {outputs[0]}")
    for line in lines:
        say(line)
    if faults:
        raise faults[0]
