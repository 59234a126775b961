"""TIFF or PNG files that make up one array, and folders of them with their flats and darks."""

import functools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers import png, tiff
from gpurecon.readers.recording import PROJECTIONS, Key, Lazy, Recording
from gpurecon.storage.reading import check_readable, reading

SUFFIXES = (*tiff.SUFFIXES, *png.SUFFIXES)
_FIELDS = {"flat": "flat|white", "dark": "dark"}


def _open_one(path: Path) -> Lazy:
    with reading(check_readable(path), "a picture"), path.open("rb") as file:
        is_png = file.read(4) == b"\x89PNG"
    return (png if is_png else tiff).open_array(path)


def _fetch(paths: Sequence[Path], shape: tuple[int, ...], key: Key) -> np.ndarray:
    frames = []
    for path in paths[key[0]]:
        if (array := _open_one(path)).shape != shape:
            raise InputError(f"{path} has shape {array.shape}, but the files before it have {shape}")
        frames.append(array.read(key[1:]))
    return np.array(frames)


def open_array(*paths: Path) -> Lazy:
    """Several files are stacked along a new first axis, in natural order."""
    ordered = natural_order(paths)
    first = _open_one(ordered[0])
    if len(paths) == 1:
        return first
    fetch = functools.partial(_fetch, ordered, first.shape)
    return Lazy(ordered[0].parent, (len(paths), *first.shape), first.dtype, fetch, other_files=tuple(ordered))


def natural_order(paths: Sequence[Path]) -> list[Path]:
    from natsort import natsorted, ns

    return natsorted(paths, alg=ns.PATH | ns.IGNORECASE)


def _files_in(folder: Path, suffixes: Sequence[str]) -> list[Path]:
    with reading(folder, "a folder"):
        return [p for p in folder.iterdir() if p.suffix.lower() in suffixes and not p.name.startswith(".")]


def _suffixes_in(folder: Path) -> tuple[str, ...]:
    """Beside TIFF files, a PNG file is a preview."""
    with reading(folder, "a folder"):
        places = [folder, *(path for path in folder.iterdir() if path.is_dir())]
    return tiff.SUFFIXES if any(_files_in(place, tiff.SUFFIXES) for place in places) else png.SUFFIXES


def files_in(folder: Path) -> list[Path]:
    return _files_in(folder, _suffixes_in(folder))


def _field_of(path: Path) -> str | None:
    """Whether a file or folder is named as a flat or a dark."""
    words = re.findall("[a-z]+", path.stem.lower())
    return next(
        (
            part
            for part, names in _FIELDS.items()
            if any(re.fullmatch(f"({names})(s|fields?)?", w) for w in words)
        ),
        None,
    )


def read_files(paths: Sequence[Path]) -> Recording:
    """Files that make up one array. Those named as flats or darks are taken as such."""
    parts = {part: [path for path in paths if _field_of(path) == part] for part in (None, *_FIELDS)}
    views = parts[None] or list(paths)
    data = open_array(*views)
    kind = "PNG" if views[0].suffix.lower() in png.SUFFIXES else "TIFF"
    kind = kind if len(views) == 1 else f"{len(views)} {kind} files"
    recording = Recording(data.path, kind, data, usual_axes=PROJECTIONS)
    if data.attributes.get("axes", "").endswith("S") and data.dtype == np.uint8:
        raise InputError(f"{data.path} is a colour picture, not a detector's readings")
    if data.attributes.get("axes") == "CYX":
        recording.axes = ("channels", "views", "detectors")
    if parts[None]:
        recording.flat, recording.dark = (
            open_array(*parts[part]) if parts[part] else None for part in _FIELDS
        )
    return recording


def read_folder(folder: Path) -> Recording:
    """The views are in `folder` or in one folder within. Flats and darks lie beside them, or one level up."""
    suffixes = _suffixes_in(folder)
    inner = {
        path: _files_in(path, suffixes) for path in natural_order(list(folder.iterdir())) if path.is_dir()
    }
    holders = {folder: _files_in(folder, suffixes)} | {
        path: files for path, files in inner.items() if not _field_of(path)
    }
    holders = {
        path: views for path, files in holders.items() if (views := [p for p in files if not _field_of(p)])
    }
    if folder in holders and len(holders[folder]) >= max(map(len, holders.values())):
        holders = {folder: holders[folder]}
    if len(holders) != 1:
        names = ", ".join(f"{path.name} ({len(files)})" for path, files in holders.items())
        raise InputError(
            f"{folder} has pictures in several places: {names}; name the folder, or one for each channel"
            if holders else f"{folder} holds no TIFF or PNG projections"
        )  # fmt: skip
    ((home, views),) = holders.items()
    recording = read_files(views)
    recording.path = folder
    for part in _FIELDS:
        for place in (home, home.parent):
            found = [path for path in _files_in(place, suffixes) if _field_of(path) == part]
            found += [
                p
                for at in place.iterdir()
                if at.is_dir() and _field_of(at) == part
                for p in _files_in(at, suffixes)
            ]
            if found:
                setattr(recording, part, open_array(*found))
                recording.kind += f"; {part} from {natural_order(found)[0].name}" + " and others" * (
                    len(found) > 1
                )
                break
    return recording
