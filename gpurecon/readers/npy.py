"""NumPy's .npy and .npz. Arrays of Python objects are refused, since reading them runs pickle."""

import functools
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers.recording import Key, Lazy, Tree
from gpurecon.storage.reading import check_readable, check_size, reading


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    formats = np.lib.format
    read = (
        formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    return shape, dtype


def _fetch(path: Path, key: Key) -> np.ndarray:
    return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[key])


def _fetch_member(path: Path, name: str, shape: tuple[int, ...], key: Key) -> np.ndarray:
    check_size(f"{name} in {path}", shape)
    with np.load(path, allow_pickle=False) as archive:
        return archive[name][key]


def open_array(path: Path) -> Lazy:
    with reading(check_readable(path), "a .npy file"), path.open("rb") as file:
        array = Lazy(path, *_header(file), functools.partial(_fetch, path))
        held = path.stat().st_size - file.tell()
    if array.dtype.hasobject:
        raise InputError(f"{path} holds pickled Python objects, which are never loaded; save plain arrays")
    if held < array.size * array.dtype.itemsize:
        raise InputError(f"{path} is truncated: its header promises {array.shape}, but {held:,} bytes follow")
    return array


def open_archive(path: Path) -> Tree:
    tree = {}
    with reading(path, "a .npz file"), zipfile.ZipFile(path) as archive:
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            try:
                with archive.open(member) as file:
                    shape, dtype = _header(file)
            except ValueError:  # no array, whatever its name
                continue
            name = member.removesuffix(".npy")
            tree[name] = Lazy(
                path, shape, dtype, functools.partial(_fetch_member, path, name, shape), piece=shape
            )
    return tree
