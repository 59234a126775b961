"""A dictionary of rank-one atoms."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurecon.arrays import as_host_float32
from gpurecon.backends.operands import MAX_PATCH
from gpurecon.errors import InputError, check_count
from gpurecon.storage import dictionary as storage

MAX_ATOMS = 8192  # the Gram matrix then takes 256 MiB


@dataclass(frozen=True, eq=False, repr=False)
class Dictionary:
    """Rank-one atoms: atom k is vertical[k] ⊗ horizontal[k] ⊗ spectral[k], and ⊗ axial[k] if that is given.

    Each factor is scaled to unit length. `gr.train_dictionary` learns one, and `Result.method` holds the one
    that was used.
    """

    vertical: np.ndarray  # (atoms, patch)
    horizontal: np.ndarray  # (atoms, patch)
    spectral: np.ndarray  # (atoms, channels)
    axial: np.ndarray | None = None  # (atoms, depth), for patches that extend along z

    def __post_init__(self) -> None:
        for name, values in self.named_factors.items():
            factor = as_host_float32(name, values)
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
        check_count("depth", self.depth, most=MAX_PATCH)
        check_count("atoms", self.atoms, most=MAX_ATOMS)

    @property
    def named_factors(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in storage.FACTORS if getattr(self, name) is not None}

    @property
    def factors(self) -> tuple[np.ndarray, ...]:
        return tuple(self.named_factors.values())

    @property
    def depth(self) -> int:
        """The slices in a patch."""
        return 1 if self.axial is None else self.axial.shape[1]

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
        return (
            isinstance(other, Dictionary)
            and self.depth == other.depth
            and all(map(np.array_equal, self.factors, other.factors))
        )

    def __hash__(self) -> int:
        return hash(self.spectral.tobytes())

    def __repr__(self) -> str:
        depth = f", depth={self.depth}" * (self.depth > 1)
        return f"Dictionary(atoms={self.atoms}, patch={self.patch}{depth}, channels={self.channels})"

    def write_to(self, group: Any) -> None:
        """Put the factors into an open HDF5 group."""
        storage.write_factors(group, self.named_factors)

    @classmethod
    def read_from(cls, group: Any) -> "Dictionary":
        """The dictionary in an open HDF5 group."""
        return cls(**storage.read_factors(group))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an HDF5 file at `path`. One that exists is replaced only with `overwrite`."""
        storage.write(path, self.named_factors, overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Dictionary":
        """The dictionary in a file that `save` wrote."""
        return cls(**storage.read(path))
