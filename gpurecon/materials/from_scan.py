"""Material maps from a scan: its rays are freed of beam hardening, reconstructed, and decomposed."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpurecon.arrays import Array, as_float32, hand_back, on_device_of, to_host
from gpurecon.backends import get_backend
from gpurecon.backends.lazy import computed, lazy
from gpurecon.errors import InputError, InputWarning, check_count, check_type, dispensable
from gpurecon.geometry import Grid
from gpurecon.materials import suitability
from gpurecon.materials.attenuation import Material, material
from gpurecon.materials.basis import Basis
from gpurecon.materials.decomposition import decompose
from gpurecon.materials.fresh_noise import with_fresh_noise
from gpurecon.materials.linearisation import MaterialModel, Measurements, linear_lines, with_lines
from gpurecon.materials.material_maps import MaterialMaps
from gpurecon.materials.misfit import misfit_doubts
from gpurecon.materials.model import ScannerModel
from gpurecon.materials.open_beam import with_found_bowtie
from gpurecon.materials.rays import typical_slopes
from gpurecon.methods import Method
from gpurecon.methods.base import Regularised
from gpurecon.methods.plan import chosen
from gpurecon.progress import progress_bar
from gpurecon.reconstruct import checked_method, reconstructed
from gpurecon.result import Result
from gpurecon.run.options import Options, Progress
from gpurecon.scan import Scan

BOWTIE_FOUND = "bowtie: "
FEWEST_REPEATS = 5
_FRESH_NOISE = 0.5  # of the scan's own; with all of it the priors would meet twice their variance


def reconstruct_materials(
    scan: Scan,
    materials: Sequence[str | Material],
    model: ScannerModel,
    *,
    grid: Grid | None = None,
    method: Regularised | None = None,
    backend: str = "auto",
    callback: Callable[[Progress], Any] | None = None,
    threads: int | None = None,
    progress: bool = True,
    repeats: int = 0,
) -> MaterialMaps:
    """Reconstruct concentrations that are free of beam hardening and of the detector's energy response.

    scan: a slice, a stack or a cone.
    materials: tissues, elements or formulas, at most as many as the channels.
    model: what the scan's channels count. If it is the same for all cells, a bowtie is found from the air
        scan.
    repeats: for error bars, how many more reconstructions are made with fresh noise; 20 is enough.
        `gr.metrics.region_statistics` then gives each mean's `standard_error`.
    method: the prior; by default ℓ0TDL with settings chosen from the data. The rest are as for
        `gr.reconstruct`.

    Returns `MaterialMaps`, whose `concentrations` are ([slices,] materials, rows, columns) in mg/mL.
    """
    check_type("scan", scan, Scan, "a gr.Scan")
    check_repeats(repeats)
    options = Options(backend=backend, callback=callback, threads=threads, progress=progress)
    maker = MapMaker.of(scan, checked_materials(materials, model, method), model)
    return maker.maps(scan, method, grid, options, repeats)


def check_repeats(repeats: int) -> None:
    if check_count("repeats", repeats, least=0, most=1000):
        check_count("repeats", repeats, least=FEWEST_REPEATS)


def checked_materials(
    materials: Sequence[str | Material], model: ScannerModel, method: Method | None
) -> tuple[Material, ...]:
    check_type("model", model, ScannerModel, "a gr.ScannerModel")
    if not checked_method(method).plan().regularised:
        raise InputError(
            f"method must be a regularised one, such as gr.L0TDL() or gr.TV(), got {type(method).__name__}"
        )
    if isinstance(materials, str) or not len(materials):
        raise InputError(f"materials must be a list of names, got {materials!r}")
    return tuple(material(name) for name in materials)


@dataclass(frozen=True, kw_only=True)
class MapMaker:
    """All that is fixed before the maps are made, and that the pieces of a streamed volume share."""

    model: ScannerModel
    basis: Basis  # the materials behind a typical part of the object
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, scan: Scan, materials: tuple[Material, ...], model: ScannerModel) -> "MapMaker":
        """What cannot work is refused, and what is doubtful is said, before any reconstruction."""
        suitability.check_same_channels(model, scan)
        suitability.check_same_cells(model, scan.slices or 1, scan.geometry.detectors)
        measured = Measurements.of(scan)
        notes = []
        if model.cells is None:
            model = with_found_bowtie(model, measured.beam, scan.geometry)
            if model.cells:
                thickest = model.cells.bowtie_mm.max()
                notes.append(
                    f"{BOWTIE_FOUND}the air scan shows one that hardens as up to {thickest:.1f} mm of Al"
                )
        lines = measured.some_rays()
        counted = measured.counted_channels
        rays = MaterialModel.of(model, materials).in_row(model.rows // 2)
        slopes = np.zeros((scan.channels, len(materials)))
        slopes[counted] = typical_slopes(replace(rays, spectra=rays.spectra[:, counted]), lines[counted])
        basis = Basis(matrix=slopes, names=tuple(each.name for each in materials), materials=materials)
        doubts = [
            *model.warnings,
            *suitability.scale_doubts(scan.length_unit),
            *suitability.separation_doubts(basis, measured, scan.geometry),
            *suitability.calibration_doubts(model, materials, lines),
            *suitability.open_beam_doubts(model, measured),
        ]
        return cls(model=model, basis=basis, notes=(*notes, *suitability.warned(doubts)))

    def maps(
        self, scan: Scan, method: Method | None, grid: Grid | None, options: Options, repeats: int = 0
    ) -> MaterialMaps:
        options = options._replace(for_maps=True)
        measured = Measurements.of(scan)
        lines = self._linear_lines(measured, options)
        result = reconstructed(with_lines(scan, lines), method, grid, options)
        notes = self.notes
        if options.checked:
            with dispensable("the check of the maps against the channels"):
                notes += suitability.warned(misfit_doubts(result.image, self.basis, _noise(result)))
        concentrations = self._concentrations(result)
        return MaterialMaps(
            concentrations=hand_back(concentrations, scan.sinogram, scan.from_torch),
            basis=self.basis,
            channels=replace(result, notes=(*result.notes, *notes)),
            deviations=self._deviations(scan, measured, lines, result, options, repeats) if repeats else None,
        )

    def linear(self, scan: Scan, options: Options) -> Scan:
        """Freed of beam hardening, for a caller that reconstructs it."""
        return with_lines(scan, self._linear_lines(Measurements.of(scan), options))

    def of_channels(self, result: Result) -> MaterialMaps:
        """From the reconstruction of a `linear` scan."""
        return MaterialMaps(concentrations=self._concentrations(result), basis=self.basis, channels=result)

    def _linear_lines(self, measured: Measurements, options: Options) -> np.ndarray:
        model = MaterialModel.of(self.model, chosen(self.basis.materials))
        host = get_backend("numpy" if options.backend == "numpy" else "numba", threads=options.threads)
        with host.active():
            return linear_lines(measured, model, self.basis.matrix.astype(float), host)

    def _concentrations(self, result: Result) -> Array:
        image = as_float32("image", result.image)
        with on_device_of(image), warnings.catch_warnings(action="ignore", category=InputWarning):
            fractions = decompose(image, self.basis, noise=_noise(result))  # whose basis has been checked
            pure = hand_back(self.basis.mg_per_ml_of_one()[:, None, None], image, torch=False)
            return computed(lazy(fractions) * pure)

    def _deviations(
        self,
        scan: Scan,
        measured: Measurements,
        lines: np.ndarray,
        result: Result,
        options: Options,
        repeats: int,
    ) -> np.ndarray:
        """How the maps change with fresh noise, scaled to the scan's own."""
        quietly = options._replace(callback=None, progress=False, checked=False)
        noisier = with_fresh_noise(
            measured, lines, lambda each: self._linear_lines(each, options), _FRESH_NOISE
        )
        maps = []
        with progress_bar("repeats", repeats, show=options.progress) as bar:
            for _ in range(repeats):
                with warnings.catch_warnings(action="ignore", category=InputWarning):
                    again = reconstructed(
                        with_lines(scan, next(noisier)), result.method, result.grid, quietly
                    )
                maps.append(to_host(self._concentrations(again)))
                bar.update()
        deviations = np.stack(maps)
        deviations -= deviations.mean(axis=0)
        return deviations / np.float32(_FRESH_NOISE)


def _noise(result: Result) -> np.ndarray:
    return np.array(result.method.plan().noise)
