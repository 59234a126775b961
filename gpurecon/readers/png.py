"""Grey PNG files of 8 or 16 bits."""

import functools
from pathlib import Path

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers.recording import Key, Lazy
from gpurecon.storage.reading import check_readable, reading

SUFFIXES = (".png",)
_TYPES = {"L": np.uint8, "I;16": np.uint16, "I;16B": np.uint16, "I": np.uint16}


def _fetch(path: Path, key: Key) -> np.ndarray:
    from PIL import Image

    with Image.open(path, formats=["PNG"]) as picture:
        return np.array(np.asarray(picture)[key])


def open_array(path: Path) -> Lazy:
    from PIL import Image

    with reading(check_readable(path), "a PNG file"), Image.open(path, formats=["PNG"]) as picture:
        if picture.mode not in _TYPES:
            raise InputError(f"{path} is a colour picture, not a detector's readings")
        shape = picture.size[::-1]
        dtype = np.dtype(_TYPES[picture.mode])
    return Lazy(path, shape, dtype, functools.partial(_fetch, path), piece=shape)
