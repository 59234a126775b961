"""The dictionary file."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpurecon.storage import hdf5
from gpurecon.storage.reading import read_whole

FACTORS = ("vertical", "horizontal", "spectral", "axial")


def write_factors(group: Any, factors: Mapping[str, Any]) -> None:
    for name, factor in factors.items():
        group[name] = np.asarray(factor, np.float32)


def read_factors(group: Any) -> dict[str, np.ndarray]:
    return {name: read_whole(group[name]) for name in FACTORS if name != "axial" or name in group}


def write(path: str | os.PathLike[str], factors: Mapping[str, Any], overwrite: bool) -> None:
    with hdf5.create(path, "dictionary", overwrite) as file:
        write_factors(file, factors)


def read(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    with hdf5.open_stored(path, "dictionary") as file:
        return read_factors(file)
