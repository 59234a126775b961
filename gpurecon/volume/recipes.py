"""What a streamed volume holds: channels or material maps. A guide chooses the settings for all pieces."""

import warnings
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpurecon.errors import InputWarning
from gpurecon.geometry import Grid
from gpurecon.materials import Basis, Material, ScannerModel
from gpurecon.materials.from_scan import MapMaker
from gpurecon.materials.suitability import check_same_cells
from gpurecon.methods import Method
from gpurecon.methods.records import method_as_json, resumed_method
from gpurecon.reconstruct import reconstructed
from gpurecon.result import Result
from gpurecon.run.options import Options
from gpurecon.scan import Scan
from gpurecon.storage.fingerprint import digest
from gpurecon.storage.image import Image


class Guide(NamedTuple):
    image: Image
    plan: dict[str, Any]
    warnings: list[str]


def plan_of(result: Result) -> dict[str, Any]:
    return {
        "bin_edges_kev": result.bin_edges_kev,
        "backend": result.backend,
        "history": result.history,
        "method": method_as_json(result.method),
        "pixel": result.grid.pixel,
    }


@dataclass(frozen=True)
class Channels:
    for_maps: ClassVar[bool] = False
    preparing: ClassVar[float] = 1.0  # the memory for a piece's rays, over that of their repairs

    method: Method

    @property
    def identity(self) -> dict[str, Any]:
        return {"command": "reconstruct"}

    def guide(self, scan: Scan, grid: Grid, options: Options) -> Guide:
        """Its warnings are handed back, since it may run on a worker."""
        with warnings.catch_warnings(record=True, action="always", category=InputWarning) as said:
            image, plan = self._guided(scan, grid, options)
        texts = [str(each.message) for each in said or () if each.category is InputWarning]
        return Guide(image=image, plan=plan, warnings=texts)

    def _guided(self, scan: Scan, grid: Grid, options: Options) -> tuple[Image, dict[str, Any]]:
        result = reconstructed(scan, self.method, grid, options)
        return Image.of(result), plan_of(result)

    def following(self, plan: dict[str, Any]) -> "Channels":
        return replace(self, method=resumed_method(self.method, plan["method"]))

    def _method_for(self, scan: Scan) -> Method:
        """A whole volume's prior follows each slice's own noise, and so must a slab's."""
        return self.method.with_noise(None) if scan.geometry.crosses_slices else self.method

    def check_suits(self, rows: int, detectors: int) -> None:
        """For the whole scan."""

    def for_rows(self, rows: range) -> "Channels":
        """For a piece that has only these detector rows."""
        return self

    def make(self, scan: Scan, grid: Grid, options: Options) -> np.ndarray:
        return reconstructed(scan, self._method_for(scan), grid, options).image

    def fit(self, scan: Scan) -> dict[str, Any]:
        """For a run in passes: what `linear` and `output` need, from a typical piece."""
        return {"notes": []}

    def with_fit(self, fit: dict[str, Any]) -> "Channels":
        return self

    def linear(self, scan: Scan, options: Options) -> Scan:
        """A piece as it is reconstructed."""
        return scan

    def output(self, result: Result) -> Image:
        return Image.of(result)


def _model_digest(model: ScannerModel) -> str:
    parts: list[object] = [model.energies_kev, model.shares]
    if model.cells:
        parts += [model.cells.bowtie_mm, model.cells.modes, model.cells.amounts]
    if model.scatter or model.dead_time:
        parts += [repr(model.scatter), repr(model.dead_time), model.beam_mixing]
    return digest(*parts)


@dataclass(frozen=True)
class Maps(Channels):
    for_maps: ClassVar[bool] = True
    preparing: ClassVar[float] = 1.5

    model: ScannerModel
    materials: tuple[Material, ...]
    kev: float | None  # for a monoenergetic image in `unit`, in place of the maps
    unit: str
    basis: Basis | None = None

    @property
    def identity(self) -> dict[str, Any]:
        names = [each.name for each in self.materials]
        return {
            "command": "materials",
            "model": _model_digest(self.model),
            "list of materials": (names, self.kev, self.unit),
            "densities": [asdict(each) for each in self.materials],
        }

    def _guided(self, scan: Scan, grid: Grid, options: Options) -> tuple[Image, dict[str, Any]]:
        maker = MapMaker.of(scan, self.materials, self.model)
        maps = maker.maps(scan, self.method, grid, options)
        return maps.as_image(self.kev, self.unit), plan_of(maps.channels) | self._fit_of(maker)

    def _fit_of(self, maker: MapMaker) -> dict[str, Any]:
        fit: dict[str, Any] = {"basis": maker.basis.matrix.tolist()}
        if maker.model.cells and not self.model.cells:
            fit["bowtie_mm"] = maker.model.cells.bowtie_mm[0].tolist()
        return fit

    def fit(self, scan: Scan) -> dict[str, Any]:
        maker = MapMaker.of(scan, self.materials, self.model)
        return self._fit_of(maker) | {"notes": list(maker.notes)}

    def with_fit(self, fit: dict[str, Any]) -> "Maps":
        names = tuple(each.name for each in self.materials)
        return replace(
            self,
            model=self.model.with_bowtie(fit["bowtie_mm"]) if "bowtie_mm" in fit else self.model,
            basis=Basis(matrix=np.array(fit["basis"]), names=names, materials=self.materials),
        )

    def following(self, plan: dict[str, Any]) -> "Maps":
        return replace(self.with_fit(plan), method=resumed_method(self.method, plan["method"]))

    def check_suits(self, rows: int, detectors: int) -> None:
        check_same_cells(self.model, rows, detectors)

    def for_rows(self, rows: range) -> "Maps":
        return replace(self, model=self.model.select_rows(rows))

    def make(self, scan: Scan, grid: Grid, options: Options) -> np.ndarray:
        maps = self._maker.maps(scan, self._method_for(scan), grid, options)
        return maps.as_image(self.kev, self.unit).values

    @property
    def _maker(self) -> MapMaker:
        assert self.basis is not None
        return MapMaker(model=self.model, basis=self.basis)

    def linear(self, scan: Scan, options: Options) -> Scan:
        return self._maker.linear(scan, options)

    def output(self, result: Result) -> Image:
        return self._maker.of_channels(result).as_image(self.kev, self.unit)
