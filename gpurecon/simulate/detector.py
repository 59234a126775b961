"""What a photon-counting detector records of a phantom."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpurecon.errors import InputError, check_count, check_number, check_type
from gpurecon.geometry import Geometry, Grid, fitted_grid
from gpurecon.materials import Basis, ScannerModel, Spectrum, material
from gpurecon.progress import progress_over
from gpurecon.projector import Projector
from gpurecon.scan import Scan
from gpurecon.simulate.canvas import Phantom


@dataclass(frozen=True)
class Simulation:
    """A simulated scan with its answer. `truth` is `basis` times `fractions`, free of beam hardening."""

    scan: Scan
    grid: Grid
    truth: np.ndarray  # ([slices,] channels, rows, columns), 1/mm
    fractions: np.ndarray  # ([slices,] materials, rows, columns)
    basis: Basis
    regions: dict[str, np.ndarray]  # pixels that lie wholly in each of the phantom's regions
    counts: np.ndarray
    flat: np.ndarray  # (channels,)


def _model(
    spectrum: Spectrum | None, bin_edges_kev: Sequence[float] | None, model: ScannerModel | None
) -> ScannerModel:
    if model is None and bin_edges_kev is not None:
        return ScannerModel.from_bins(spectrum, bin_edges_kev)
    if model is None or spectrum is not None or bin_edges_kev is not None:
        raise InputError("give either spectrum and bin_edges_kev, or model")
    check_type("model", model, ScannerModel, "a gr.ScannerModel")
    return model


def check_photons_and_seed(photons: float, seed: int) -> None:
    check_number("photons", photons, above=0, most=1e15)
    check_count("seed", seed, least=0)


def measure(
    phantom: Phantom,
    geometry: Geometry,
    grid: Grid,
    *,
    spectrum: Spectrum | None = None,
    bin_edges_kev: Sequence[float] | None = None,
    model: ScannerModel | None = None,
    photons: float = 5000,
    noise: bool = True,
    gain_spread: float = 0.0,
    seed: int = 0,
) -> Simulation:
    """Scan a phantom that spans `grid`, on its own finer pixels. A volume may be longer than the grid.

    spectrum, bin_edges_kev: the tube's photons, and the detector's ideal bins. Or `model`, for any scanner.
    photons: in a ray through air, over all bins. noise, seed: whether Poisson noise is drawn, and from what.
    gain_spread: the relative standard deviation of cell gains that are not in the flat, and make rings.

    Returns a `Simulation`, whose truth lies on `grid`.
    """
    check_photons_and_seed(photons, seed)
    model = _model(spectrum, bin_edges_kev, model)
    grid = fitted_grid(grid, geometry)
    size, columns = grid.shape
    if size != columns or phantom.size % size:
        raise InputError(
            f"grid must be square and divide the phantom's {phantom.size} pixels, got {grid.shape}"
        )
    fine = phantom.size // size
    cone = geometry.crosses_slices
    if cone != (phantom.slices is not None):
        raise InputError("a cone beam needs a phantom with slices, and a fan or parallel beam one without")
    spare = (phantom.slices or 0) - fine * (grid.slices or 0) * cone
    if cone and (spare < 0 or spare % 2 or not np.isclose(grid.step, grid.spacing)):
        raise InputError(
            f"the grid's {grid.slices} slices must be cubic voxels in the middle of the phantom's "
            f"{phantom.slices}, which are {fine} times finer"
        )
    rng = np.random.default_rng(seed)
    fractions = np.stack(list(phantom.fractions.values()), axis=-3)
    paths = Projector(geometry, Grid(phantom.size, grid.spacing / fine, phantom.slices, height=grid.height))(
        fractions
    )
    paths = np.moveaxis(paths, -3, 0).copy()

    materials = tuple(material(name) for name in phantom.fractions)
    attenuation = model.attenuation(materials)
    basis = Basis(model.shares @ attenuation.T, tuple(each.name for each in materials), materials)
    scale = photons / model.spectra.sum()
    counts = np.zeros((model.channels, *paths.shape[1:]), np.float32)
    for energy in progress_over("energies", np.flatnonzero(model.spectra.any(axis=0))):
        passed = np.exp(-np.einsum("m,m...->...", attenuation[:, energy].astype(np.float32), paths))
        for channel in np.flatnonzero(model.spectra[:, energy]):
            counts[channel] += np.float32(scale * model.spectra[channel, energy]) * passed
    spread = check_number("gain_spread", gain_spread, least=0)
    counts *= np.exp(spread * rng.standard_normal((*counts.shape[:-2], 1, geometry.detectors)))
    counts = np.moveaxis(counts, 0, -3)
    if noise:
        counts = rng.poisson(counts).astype(np.float32)
    flat = (scale * model.spectra.sum(axis=1)).astype(np.float32)

    def coarse(maps: np.ndarray) -> np.ndarray:
        if cone:
            maps = maps[spare // 2 : len(maps) - spare // 2].reshape(-1, fine, *maps.shape[1:]).mean(axis=1)
        return maps.reshape(*maps.shape[:-2], size, fine, size, fine).mean(axis=(-3, -1))

    return Simulation(
        scan=Scan.from_counts(counts, geometry, flat, bin_edges_kev=model.bin_edges_kev),
        grid=grid,
        truth=np.einsum("cm,...mij->...cij", basis.matrix, coarse(fractions)),
        fractions=coarse(fractions),
        basis=basis,
        regions={name: coarse(mask) == 1 for name, mask in phantom.regions.items()},
        counts=counts,
        flat=flat,
    )
