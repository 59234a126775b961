"""A dictionary of rank-one atoms."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurecon import hdf5
from gpurecon.arrays import as_host_float32
from gpurecon.backends.operands import MAX_PATCH
from gpurecon.errors import InputError, check_count
from gpurecon.files import read_whole

MAX_ATOMS = 8192  # the Gram matrix then takes 256 MiB
_FACTORS = ("vertical", "horizontal", "spectral")


@dataclass(frozen=True, eq=False, repr=False)
class Dictionary:
    """Atom k is vertical[k] ⊗ horizontal[k] ⊗ spectral[k]. Each factor is scaled to unit length."""

    vertical: np.ndarray  # (atoms, patch)
    horizontal: np.ndarray  # (atoms, patch)
    spectral: np.ndarray  # (atoms, channels)

    def __post_init__(self) -> None:
        for name in _FACTORS:
            factor = as_host_float32(name, getattr(self, name))
            if factor.ndim != 2 or len(factor) != len(self.vertical):
                raise InputError(f"{name} must have one row for each atom, got shape {factor.shape}")
            lengths = np.linalg.norm(factor, axis=1, keepdims=True)
            if not lengths.all():
                raise InputError(f"{name} has a row of zeros")
            already_unit = np.abs(lengths - 1) < 1e-6  # so that stored atoms load bit for bit
            factor = factor / np.where(already_unit, 1, lengths)
            factor.flags.writeable = False
            object.__setattr__(self, name, factor)
        if self.vertical.shape != self.horizontal.shape:
            raise InputError("patches are square, so vertical and horizontal must have the same shape")
        check_count("patch", self.patch, least=2, most=MAX_PATCH)
        check_count("atoms", self.atoms, most=MAX_ATOMS)

    @property
    def factors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.vertical, self.horizontal, self.spectral

    @property
    def atoms(self) -> int:
        return len(self.vertical)

    @property
    def patch(self) -> int:
        return self.vertical.shape[1]

    @property
    def channels(self) -> int:
        return self.spectral.shape[1]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Dictionary) and all(map(np.array_equal, self.factors, other.factors))

    def __hash__(self) -> int:
        return hash(self.spectral.tobytes())

    def __repr__(self) -> str:
        return f"Dictionary(atoms={self.atoms}, patch={self.patch}, channels={self.channels})"

    def write_to(self, group: Any) -> None:
        for name, factor in zip(_FACTORS, self.factors, strict=True):
            group[name] = factor

    @classmethod
    def read_from(cls, group: Any) -> "Dictionary":
        return cls(*(read_whole(group[name]) for name in _FACTORS))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        with hdf5.create(path, "dictionary", overwrite) as file:
            self.write_to(file)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Dictionary":
        with hdf5.open_stored(path, "dictionary") as file:
            return cls.read_from(file)
