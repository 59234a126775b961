"""Reading files so that damage and absurd sizes give clear errors."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gpurecon.errors import InputError, one_line

MAX_VALUES_IN_MEMORY = 2**32  # 16 GiB as float32


def check_readable(path: Path) -> Path:
    if not os.path.exists(path):  # noqa: PTH110  (which also takes a name that the system refuses)
        raise InputError(f"{path} does not exist")
    if not (path.is_file() or path.is_dir()):
        raise InputError(f"{path} is neither a file nor a folder")
    if path.is_file() and path.stat().st_size == 0:
        raise InputError(f"{path} is empty")
    return path


@contextlib.contextmanager
def reading(path: Path, expected: str) -> Iterator[None]:
    """Turn whatever a file library raises on a damaged file into an error that names the file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as {expected}; it may be truncated or of another type ({one_line(error)})"
        ) from error


def check_format_version(path: str | os.PathLike[str], kind: str, version: int, newest: int) -> None:
    if version > newest:
        raise InputError(
            f"{path} has {kind} format version {version}, and this gpurecon reads up to {newest}; "
            "upgrade gpurecon"
        )


def check_size(what: str, shape: tuple[int, ...], advice: str = "") -> None:
    if math.prod(shape) > MAX_VALUES_IN_MEMORY:
        raise InputError(
            f"{what} has shape {shape}, over the limit of {MAX_VALUES_IN_MEMORY:,} values at once{advice}"
        )


def read_whole(dataset: Any) -> Any:
    """An HDF5 dataset's values, unless its header promises too many."""
    check_size(f"{dataset.name} in {dataset.file.filename}", dataset.shape)
    return dataset[()]
