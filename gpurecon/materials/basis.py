"""What each material looks like in each channel."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from gpurecon.arrays import as_host_float32
from gpurecon.errors import InputError, check_choice, check_number, kept_warnings
from gpurecon.materials.attenuation import Material, material
from gpurecon.materials.spectrum import Spectrum, sample_bins
from gpurecon.materials.vials import fitted_to_vials
from gpurecon.metrics.regions import region_mean
from gpurecon.storage import materials as storage


@dataclass(frozen=True, eq=False)
class Basis:
    """`matrix` is (channels, materials): each material's attenuation in 1/mm where its map is 1.

    `materials` says what the columns physically are, where that is known. Concentrations and
    monoenergetic images need it. `mg_per_ml` is each material's concentration where its map is 1; by default
    its density. `doubts` are the warnings that making it drew, which `gpurecon decompose` repeats.
    """

    matrix: np.ndarray
    names: tuple[str, ...]
    materials: tuple[Material, ...] | None = None
    mg_per_ml: tuple[float, ...] | None = None
    doubts: tuple[str, ...] = ()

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

    @classmethod
    def from_vials(
        cls, image: Any, regions: Any, mg_per_ml: Mapping[Any, Mapping[str, float]], solvent: str = "water"
    ) -> "Basis":
        """Fit a basis to an image of vials of known concentration. `concentrations` then gives mg/mL.

        image: ([slices,] channels, rows, columns) in 1/mm, made as the images to be decomposed are.
        regions: {name: `gr.Circle` or mask}, or a label image of whole numbers with 0 for none.
        mg_per_ml: for each vial's name or label, {agent: concentration}; {} for the pure solvent.

        Returns a basis of the solvent and each agent. Vials that do not lie on a line give an `InputWarning`.
        """
        with kept_warnings() as doubts:
            matrix, names, amounts = fitted_to_vials(image, regions, mg_per_ml, solvent)
        return cls(matrix, names, mg_per_ml=amounts, doubts=tuple(doubts))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an HDF5 file at `path`. One that exists is replaced only with `overwrite`."""
        storage.write(path, "basis", asdict(self), overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Basis":
        """The basis in a file that `save` wrote."""
        with storage.opened(path, "basis") as values:
            known = values.pop("materials")
            materials = known and tuple(
                Material(each["name"], each["density"], tuple(map(tuple, each["mass_fractions"])))
                for each in known
            )
            return cls(**values, materials=materials)

    def _checked_maps(self, maps: Any) -> np.ndarray:
        values = as_host_float32("maps", maps)
        if values.ndim < 3 or values.shape[-3] != len(self.names):
            raise InputError(f"maps must be ({len(self.names)} materials, rows, columns), got {values.shape}")
        return values

    def _known_materials(self) -> tuple[Material, ...]:
        if self.materials is None:
            raise InputError("this basis does not know its materials; make it with Basis.from_materials")
        return self.materials

    def mg_per_ml_of_one(self) -> np.ndarray:
        """Each material's concentration where its map is 1."""
        return np.array(
            self.mg_per_ml or [1000 * each.density for each in self._known_materials()], np.float32
        )

    def concentrations(self, maps: Any) -> np.ndarray:
        """From the (…, materials, rows, columns) maps that `decompose` gave, the same in mg/mL."""
        return self.mg_per_ml_of_one()[:, None, None] * self._checked_maps(maps)

    def monoenergetic(self, maps: Any, kev: float, unit: str = "1/mm") -> np.ndarray:
        """From (…, materials, rows, columns) fractions, (…, rows, columns) at `kev`, in "1/mm" or "HU"."""
        materials = self._known_materials()
        values = self._checked_maps(maps)
        energy = np.array([check_number("kev", kev, above=0)])
        attenuation = np.concatenate([m.attenuation(energy) for m in materials]).astype(np.float32)
        image = np.einsum("...mij,m->...ij", values, attenuation)
        if check_choice("unit", unit, ("1/mm", "HU")) == "HU":
            return 1000 * (image / float(material("water").attenuation(energy)[0]) - 1)
        return image
