"""The envelope of every HDF5 file that gpurecon stores: its kind, format version and atomic writing."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gpurecon.errors import InputError
from gpurecon.storage.reading import check_format_version, check_readable, reading
from gpurecon.storage.writing import new_file
from gpurecon.version import __version__

FORMAT_VERSIONS = {
    "dictionary": 2,
    "scan": 3,
    "result": 3,
    "image": 2,
    "checkpoint": 3,
    "model": 2,
    "basis": 2,
}


@contextlib.contextmanager
def create(path: str | os.PathLike[str], kind: str, overwrite: bool) -> Iterator[Any]:
    import h5py

    with new_file(path, overwrite) as stream, h5py.File(stream, "w") as file:
        file.attrs.update(
            format=f"gpurecon {kind}", format_version=FORMAT_VERSIONS[kind], gpurecon_version=__version__
        )
        yield file


def kind_of(file: Any) -> str | None:
    label = file.attrs.get("format")
    return (
        label.removeprefix("gpurecon ") if isinstance(label, str) and label.startswith("gpurecon ") else None
    )


@contextlib.contextmanager
def open_stored(path: str | os.PathLike[str], *kinds: str) -> Iterator[Any]:
    import h5py

    with reading(check_readable(Path(path)), f"a gpurecon {kinds[0]} file"), h5py.File(path, "r") as file:
        kind = kind_of(file)
        if kind not in kinds:
            raise InputError(
                f"{path} is not a gpurecon {kinds[0]} file" + (f" but a {kind} file" if kind else "")
            )
        check_format_version(path, kind, file.attrs["format_version"], FORMAT_VERSIONS[kind])
        yield file
