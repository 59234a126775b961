"""How each detector cell's spectra differ from the model's own."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpurecon.errors import InputError
from gpurecon.materials.attenuation import material

BOWTIE = "Al"


def behind_bowtie(spectra: np.ndarray, energies_kev: np.ndarray, bowtie_mm: np.ndarray) -> np.ndarray:
    """(cells, channels, energies), of spectra that broadcast to that."""
    exponents = -np.outer(bowtie_mm, material(BOWTIE).attenuation(energies_kev))
    return spectra * np.exp(np.clip(exponents, -60, 5))[:, None]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cells:
    """A cell's shares are (the model's + its `amounts` of the `modes`), behind its part of the bowtie.

    bowtie_mm: (rows, detectors), of aluminium beyond that in the model's own spectra.
    modes: (channels, modes, energies). amounts: (rows, detectors, channels, modes).
    One row serves all rows of a scan.
    """

    bowtie_mm: np.ndarray
    modes: np.ndarray
    amounts: np.ndarray

    def __post_init__(self) -> None:
        fits = self.bowtie_mm.ndim == 2 and self.modes.ndim == 3
        if not fits or self.amounts.shape != (*self.bowtie_mm.shape, *self.modes.shape[:2]):
            shapes = f"{self.bowtie_mm.shape}, {self.modes.shape} and {self.amounts.shape}"
            raise InputError(f"the cells' bowtie, modes and amounts do not fit each other: {shapes}")
        if not all(np.isfinite(each).all() for each in (self.bowtie_mm, self.modes, self.amounts)):
            raise InputError("the cells' bowtie, modes and amounts must be finite")

    @classmethod
    def of_bowtie(cls, bowtie_mm: np.ndarray, channels: int, energies: int) -> "Cells":
        return cls(
            bowtie_mm=bowtie_mm[None],
            modes=np.zeros((channels, 0, energies)),
            amounts=np.zeros((1, len(bowtie_mm), channels, 0)),
        )

    @property
    def rows(self) -> int:
        return len(self.bowtie_mm)

    @property
    def detectors(self) -> int:
        return self.bowtie_mm.shape[1]

    def select_rows(self, rows: range) -> Self:
        if self.rows == 1:
            return self
        return replace(self, bowtie_mm=self.bowtie_mm[rows], amounts=self.amounts[rows])

    def shares(self, common: np.ndarray, energies_kev: np.ndarray, row: int = 0) -> np.ndarray:
        """(detectors, channels, energies), each channel's summing to 1. `common` are the model's own.

        A few may be slightly negative, where smooth modes stand for a threshold that has moved.
        """
        row = row if self.rows > 1 else 0
        own = common + np.einsum("dck,cke->dce", self.amounts[row], self.modes)
        own = behind_bowtie(own, energies_kev, self.bowtie_mm[row])
        return own / own.sum(axis=2, keepdims=True)
