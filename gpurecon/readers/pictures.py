"""TIFF or PNG files that make up one array."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers import png, tiff
from gpurecon.readers.patterns import natural_order
from gpurecon.readers.recording import PROJECTIONS, Key, Lazy, Recording
from gpurecon.storage.reading import check_readable, reading
from gpurecon.threads import on_threads

SUFFIXES = (*tiff.SUFFIXES, *png.SUFFIXES)
_LETTERS = {"T": "views", "Z": "views", "C": "channels", "Y": "rows", "X": "detectors"}
_MOST_UNASKED_CHANNELS = 16


def open_one(path: Path, alone: bool = False) -> Lazy:
    with reading(check_readable(path), "a picture"), path.open("rb") as file:
        is_png = file.read(4) == b"\x89PNG"
    return png.open_array(path) if is_png else tiff.open_array(path, alone)


def _fetch(paths: Sequence[Path], shape: tuple[int, ...], key: Key) -> np.ndarray:
    def frame(path: Path) -> np.ndarray:
        if (array := open_one(path, alone=True)).shape != shape:
            raise InputError(f"{path} has shape {array.shape}, but the files before it have {shape}")
        return array.read(key[1:])

    return np.array(list(on_threads(frame, paths[key[0]])))


def open_stack(ordered: Sequence[Path]) -> Lazy:
    """Several files are stacked along a new first axis, unless they are one OME-TIFF set."""
    first = open_one(ordered[0])
    if len(ordered) == 1 or {path.resolve() for path in ordered} <= {path.resolve() for path in first.files}:
        return first
    alone = open_one(ordered[0], alone=True)
    return Lazy(
        ordered[0].parent,
        (len(ordered), *alone.shape),
        first.dtype,
        functools.partial(_fetch, ordered, alone.shape),
        {**first.attributes, "axes": "T" + first.attributes.get("axes", "")[-len(alone.shape) :]},
        tuple(ordered),
        alone.piece and (1, *alone.piece),
    )


def _with_stated_axes(recording: Recording, letters: str) -> None:
    """Only T surely runs over the views: Z may also run over sinograms, and tifffile calls any stack C."""
    if letters == "CYX":
        few = recording.data.shape[0] <= _MOST_UNASKED_CHANNELS
        recording.usual_axes = ("channels", "views", "detectors") if few else ()
    elif letters in ("TCYX", "CTYX", "ZCYX", "CZYX"):
        recording.sizes["channels"] = recording.data.shape[letters.index("C")]
        recording.usual_axes = tuple(_LETTERS[letter] for letter in letters)
        recording.axes = recording.usual_axes if "T" in letters else None


def read_views(paths: Sequence[Path]) -> Recording:
    """Files that make up one array, in natural order."""
    data = open_stack(natural_order(paths))
    kind = "PNG" if paths[0].suffix.lower() in png.SUFFIXES else "TIFF"
    kind = kind if len(paths) == 1 else f"{len(paths)} {kind} files"
    recording = Recording(data.path, kind, data, usual_axes=PROJECTIONS)
    letters = data.attributes.get("axes", "")
    if letters.endswith("S") and data.dtype == np.uint8:
        raise InputError(f"{data.path} is a colour picture, not a detector's readings")
    _with_stated_axes(recording, letters)
    if pixel := data.attributes.get("scale_mm", {}).get("x"):
        recording.stated["parallel_pitch"] = pixel
    return recording
