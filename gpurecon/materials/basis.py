"""What each material looks like in each channel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurecon.arrays import as_host_float32
from gpurecon.errors import InputError, check_choice, check_number
from gpurecon.materials.attenuation import Material, material
from gpurecon.materials.spectrum import Spectrum, sample_bins
from gpurecon.metrics.regions import region_mean


@dataclass(frozen=True, eq=False)
class Basis:
    """`matrix` is (channels, materials): each material's attenuation in 1/mm where its map is 1.

    `materials` says what the columns physically are, where that is known. Concentrations and
    monoenergetic images need it.
    """

    matrix: np.ndarray
    names: tuple[str, ...]
    materials: tuple[Material, ...] | None = None

    def __post_init__(self) -> None:
        matrix = as_host_float32("basis", self.matrix)
        if matrix.ndim != 2 or matrix.shape[1] != len(self.names):
            raise InputError(f"basis must be (channels, {len(self.names)} materials), got {matrix.shape}")
        object.__setattr__(self, "matrix", matrix)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.matrix, dtype=dtype, copy=copy)

    @classmethod
    def from_materials(
        cls, names: Sequence[str | Material], bin_edges_kev: Sequence[float], spectrum: Spectrum | None = None
    ) -> "Basis":
        """Tabulated attenuation, averaged over each bin's photons. Maps are then volume fractions.

        names: tissues, elements or formulas, as for `gr.materials.material`.
        bin_edges_kev: one more than the channels. spectrum: flat by default.
        """
        if isinstance(names, str) or not names:
            raise InputError(f"names must be a list of materials, got {names!r}")
        materials = tuple(material(name) for name in names)
        bins = sample_bins(bin_edges_kev, spectrum)
        matrix = [[np.average(m.attenuation(e), weights=photons) for m in materials] for e, photons in bins]
        return cls(np.array(matrix), tuple(m.name for m in materials), materials)

    @classmethod
    def from_regions(cls, image: Any, regions: Mapping[str, Any]) -> "Basis":
        """The mean of a (channels, rows, columns) image in each named region, a boolean mask."""
        if not regions:
            raise InputError("regions is empty; give a mask for each material")
        columns = [region_mean(image, mask, f"region {name!r}") for name, mask in regions.items()]
        return cls(np.stack(columns, axis=1), tuple(regions))

    def _physical(self, maps: Any) -> tuple[np.ndarray, tuple[Material, ...]]:
        values = as_host_float32("maps", maps)
        if self.materials is None:
            raise InputError("this basis does not know its materials; make it with Basis.from_materials")
        if values.ndim < 3 or values.shape[-3] != len(self.names):
            raise InputError(f"maps must be ({len(self.names)} materials, rows, columns), got {values.shape}")
        return values, self.materials

    def concentrations(self, maps: Any) -> np.ndarray:
        """From the (…, materials, rows, columns) fractions that `decompose` gave, the same in mg/mL."""
        values, materials = self._physical(maps)
        return values * np.array([1000 * m.density for m in materials], np.float32)[:, None, None]

    def monoenergetic(self, maps: Any, kev: float, unit: str = "1/mm") -> np.ndarray:
        """From (…, materials, rows, columns) fractions, (…, rows, columns) at `kev`, in "1/mm" or "HU"."""
        values, materials = self._physical(maps)
        energy = np.array([check_number("kev", kev, above=0)])
        attenuation = np.concatenate([m.attenuation(energy) for m in materials]).astype(np.float32)
        image = np.einsum("...mij,m->...ij", values, attenuation)
        if check_choice("unit", unit, ("1/mm", "HU")) == "HU":
            return 1000 * (image / float(material("water").attenuation(energy)[0]) - 1)
        return image
