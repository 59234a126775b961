"""Material maps from a scan, with the scanner's polychromatic model inside the iteration."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpurecon.arrays import as_float32, as_host_float32, as_volume, hand_back, on_device_of, to_host
from gpurecon.backends.lazy import computed, lazy
from gpurecon.errors import InputError, InputWarning, check_type, dispensable
from gpurecon.geometry import Grid
from gpurecon.materials import suitability
from gpurecon.materials.attenuation import Material, material
from gpurecon.materials.basis import Basis
from gpurecon.materials.decomposition import decompose
from gpurecon.materials.model import ScannerModel
from gpurecon.methods import Method
from gpurecon.methods.base import Regularised
from gpurecon.notebook import Shown
from gpurecon.reconstruct import checked_method, reconstructed
from gpurecon.result import Result
from gpurecon.run.options import Options, Progress
from gpurecon.scan import Scan
from gpurecon.solver.problem import Polychromatic
from gpurecon.storage.image import Image

_NODE_STEP = 0.05  # the most that any material's attenuation changes, as a share, from one energy to the next
_MOST_RAYS = 2**18


@dataclass(frozen=True, eq=False, repr=False)
class MaterialMaps(Shown):
    """What `gr.reconstruct_materials` returns.

    concentrations: ([slices,] materials, rows, columns) in mg/mL, of the same kind as the scan's arrays.
    basis: the materials, and their attenuation in each channel behind a typical part of the object.
    channels: the `Result` that the maps come from. Its image is free of beam hardening, for that basis.
    """

    concentrations: Any = field(repr=False)
    basis: Basis = field(repr=False)
    channels: Result = field(repr=False)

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
        """The ([slices,] rows, columns) image that photons of `kev` would give, in "1/mm" or "HU"."""
        return self.basis.monoenergetic(self.fractions, kev, unit)

    def as_image(self, kev: float | None = None, unit: str = "1/mm") -> Image:
        """With the names and the scale. With `kev`, it is the monoenergetic image, in `unit`."""
        image = Image.of(self.channels)
        if kev is None:
            return replace(image, values=self.concentrations, names=self.names, unit="mg/mL")
        return replace(
            image, values=self.monoenergetic(kev, unit)[..., None, :, :], names=(f"{kev:g} keV",), unit=unit
        )

    def held_array(self) -> Any:
        return self.concentrations

    def __repr__(self) -> str:
        return f"MaterialMaps({', '.join(self.names)}; {tuple(self.concentrations.shape)} in mg/mL)"


def _fewer_energies(model: ScannerModel, materials: Sequence[Material]) -> tuple[np.ndarray, np.ndarray]:
    """Spectra and attenuation on some of the energies. Each other one's photons go to its two neighbours."""
    counted = model.shares.max(axis=0) > 1e-7
    shares = model.shares[:, counted]
    attenuation = model.attenuation(materials)[:, counted]
    change = np.abs(np.diff(np.log(attenuation), prepend=np.log(attenuation[:, :1]))).max(axis=0)
    crossings = np.flatnonzero(np.diff(np.cumsum(change) // _NODE_STEP))
    jumps = np.flatnonzero(change > _NODE_STEP)  # a K-edge keeps the energies on both its sides
    nodes = np.unique([0, len(change) - 1, *(crossings + 1), *(jumps - 1)]).astype(int)
    energies = model.energies_kev[counted]
    spread = np.array([np.interp(energies, energies[nodes], own) for own in np.eye(len(nodes))])
    spectra = shares @ spread.T
    return spectra / spectra.sum(axis=1, keepdims=True), attenuation[:, nodes]


def _typical_slope(spectra: np.ndarray, attenuation: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """The model's slope at the path that explains a typical ray of (channels, rays) line integrals."""
    from scipy.optimize import least_squares

    weights = np.maximum(lines.mean(axis=0), 0) + 1e-12
    typical = lines @ weights / weights.sum()
    scale = 1 / (spectra @ attenuation.T).mean(axis=0)

    def behind(depths: np.ndarray) -> np.ndarray:
        return spectra * np.exp(-np.minimum(depths * scale @ attenuation, 60))

    start = np.full(len(scale), max(typical.mean(), 0.01) / len(scale))
    seen = behind(least_squares(lambda at: np.log(behind(at).sum(axis=1)) + typical, start, bounds=(0, 60)).x)
    return seen @ attenuation.T / seen.sum(axis=1, keepdims=True)


def _some_rays(scan: Scan) -> np.ndarray:
    """(channels, rays), from evenly spread views."""
    every = -(-scan.sinogram.size // scan.channels // _MOST_RAYS)
    lines = to_host(scan.filled_sinogram()[..., ::every, :].copy())
    return np.moveaxis(lines, -3, 0).reshape(scan.channels, -1).astype(float)


def _counted_channels(scan: Scan) -> np.ndarray:
    """Which channels have any reading. If none has, all are taken as they are."""
    if scan.weights is None:
        return np.ones(scan.channels, bool)
    with on_device_of(scan.weights):
        counted = to_host(as_volume(scan.weights).max(axis=(0, 2, 3))) > 0
    return counted | ~counted.any()


def _polychromatic(model: ScannerModel, basis: Basis) -> Polychromatic:
    """A channel that the basis leaves out gets photons that nothing stops, so that it reads zero."""
    spectra, attenuation = _fewer_energies(model, basis.materials or ())
    left_out = ~basis.matrix.any(axis=1, keepdims=True)
    if left_out.any():
        spectra = np.hstack([spectra * ~left_out, left_out])
        attenuation = np.pad(attenuation, ((0, 0), (0, 1)))
    return Polychromatic(spectra=spectra, attenuation=attenuation, basis=basis.matrix.astype(float))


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
) -> MaterialMaps:
    """Reconstruct concentrations that are free of beam hardening and of the detector's energy response.

    scan: a slice, a stack or a cone.
    materials: tissues, elements or formulas, at most as many as the channels.
    model: what the scan's channels count.
    method: the prior; by default ℓ0TDL with settings chosen from the data. The rest are as for
        `gr.reconstruct`.

    Returns `MaterialMaps`, whose `concentrations` are ([slices,] materials, rows, columns) in mg/mL.
    """
    check_type("scan", scan, Scan, "a gr.Scan")
    chosen = checked_materials(materials, model, method)
    options = Options(backend=backend, callback=callback, threads=threads, progress=progress)
    return material_maps(scan, hardened_basis(scan, chosen, model), model, method, grid, options)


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


def hardened_basis(scan: Scan, chosen: tuple[Material, ...], model: ScannerModel) -> Basis:
    """The materials behind a typical part of this scan's object, once they are known to suit it."""
    suitability.check_scale_known(scan.length_unit)
    suitability.check_same_channels(model, scan)
    lines = _some_rays(scan)
    spectra, attenuation = _fewer_energies(model, chosen)
    counted = _counted_channels(scan)
    slope = np.zeros((scan.channels, len(chosen)))
    slope[counted] = _typical_slope(spectra[counted], attenuation, lines[counted])
    basis = Basis(slope, tuple(each.name for each in chosen), chosen)
    suitability.check_distinguishable(basis)
    suitability.check_slabs_span(model, chosen, lines)
    return basis


def material_maps(
    scan: Scan, basis: Basis, model: ScannerModel, method: Method | None, grid: Grid | None, options: Options
) -> MaterialMaps:
    polychromatic = _polychromatic(model, basis)
    result = reconstructed(scan, method, grid, options._replace(polychromatic=polychromatic))
    image = as_float32("image", result.image)
    noise = np.array(result.method.plan().noise)
    with on_device_of(image):
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # the basis has been checked
            fractions = decompose(image, basis, noise=noise)
        if options.checked:
            with dispensable("the check of the maps against the channels"):
                suitability.check_explained(image, fractions, basis, noise)
        concentrations = computed(
            lazy(fractions) * hand_back(basis.mg_per_ml_of_one()[:, None, None], image, torch=False)
        )
    concentrations = hand_back(concentrations, scan.sinogram, scan.from_torch)
    return MaterialMaps(concentrations=concentrations, basis=basis, channels=result)
