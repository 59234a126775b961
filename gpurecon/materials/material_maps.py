"""What `reconstruct_materials` gives."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpurecon.arrays import as_host_float32
from gpurecon.geometry import Grid
from gpurecon.materials.basis import Basis
from gpurecon.materials.decomposition import unclipped_maps
from gpurecon.notebook import Shown
from gpurecon.result import Result
from gpurecon.storage.image import Image


@dataclass(frozen=True, eq=False, repr=False)
class MaterialMaps(Shown):
    """What `gr.reconstruct_materials` returns.

    concentrations: ([slices,] materials, rows, columns) in mg/mL, of the same kind as the scan's arrays.
    basis: the materials, and their attenuation in each channel behind a typical part of the object.
    channels: the `Result` that the maps come from. Its image is free of beam hardening, for that basis.
    deviations: with `repeats`, (repeats, …) on the host: by how much fresh noise moved the concentrations.
    """

    concentrations: Any = field(repr=False)
    basis: Basis = field(repr=False)
    channels: Result = field(repr=False)
    deviations: np.ndarray | None = field(default=None, repr=False)

    @property
    def names(self) -> tuple[str, ...]:
        return self.basis.names

    @property
    def grid(self) -> Grid:
        return self.channels.grid

    @property
    def fractions(self) -> np.ndarray:
        """The maps as shares of each material's own density, on the host."""
        return (
            as_host_float32("concentrations", self.concentrations)
            / self.basis.mg_per_ml_of_one()[:, None, None]
        )

    def monoenergetic(self, kev: float, unit: str = "1/mm") -> np.ndarray:
        """The ([slices,] rows, columns) image that photons of `kev` would give, in "1/mm" or "HU".

        It is made from maps that may be negative, as that of iodine is in fat.
        """
        maps = unclipped_maps(self.channels.image, self.basis, noise=self.channels.method.plan().noise)
        return self.basis.monoenergetic(maps, kev, unit)

    def as_image(self, kev: float | None = None, unit: str = "1/mm") -> Image:
        """With the names and the scale. With `kev`, it is the monoenergetic image, in `unit`."""
        image = Image.of(self.channels)
        if kev is None:
            return replace(
                image, values=self.concentrations, names=self.names, unit="mg/mL", deviations=self.deviations
            )
        return replace(
            image, values=self.monoenergetic(kev, unit)[..., None, :, :], names=(f"{kev:g} keV",), unit=unit
        )

    def held_array(self) -> Any:
        return self.concentrations

    def __repr__(self) -> str:
        return f"MaterialMaps({', '.join(self.names)}; {tuple(self.concentrations.shape)} in mg/mL)"
