"""One decomposition as a whole: its basis, its weights, and the form of its result."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurecon.arrays import as_host_float32
from gpurecon.errors import check_choice
from gpurecon.materials.basis import Basis
from gpurecon.materials.decomposition import decompose, unclipped_maps


@dataclass(frozen=True)
class MapSettings:
    basis: Basis
    noise: tuple[float, ...] | None
    unit: str
    kev: float | None  # for a monoenergetic image in place of the maps

    @classmethod
    def of(cls, basis: Any, noise: Any, unit: str, kev: float | None) -> "MapSettings":
        if not isinstance(basis, Basis):
            matrix = as_host_float32("basis", basis)
            basis = Basis(matrix, tuple(f"material {index}" for index in range((1, *matrix.shape)[-1])))
        check_choice("unit", unit, ("fraction", "mg/mL") if kev is None else ("1/mm", "HU"))
        return cls(
            basis,
            None if noise is None else tuple(as_host_float32("noise", noise).ravel().tolist()),
            unit,
            kev,
        )

    @property
    def names(self) -> tuple[str, ...]:
        return self.basis.names if self.kev is None else (f"{self.kev:g} keV",)

    def apply(self, image: np.ndarray) -> np.ndarray:
        if self.kev is not None:
            maps = unclipped_maps(image, self.basis, noise=self.noise)
            return self.basis.monoenergetic(maps, self.kev, self.unit)[..., None, :, :]
        maps = decompose(image, self.basis, noise=self.noise)
        return self.basis.concentrations(maps) if self.unit == "mg/mL" else maps

    def as_json(self) -> dict[str, Any]:
        basis = {"basis": self.basis.matrix.tolist(), "materials": self.basis.names}
        return basis | {"noise": self.noise, "unit": self.unit, "kev": self.kev}
