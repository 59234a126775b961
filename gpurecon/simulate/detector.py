"""What a photon-counting detector records of a phantom."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpurecon.errors import InputError, check_count, check_number
from gpurecon.geometry import ConeBeam, Geometry, Grid, fitted_grid
from gpurecon.materials import Basis, Spectrum
from gpurecon.materials.spectrum import sample_bins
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


def measure(
    phantom: Phantom,
    geometry: Geometry,
    grid: Grid,
    *,
    spectrum: Spectrum,
    bin_edges_kev: Sequence[float],
    photons: float = 5000,
    noise: bool = True,
    gain_spread: float = 0.0,
    seed: int = 0,
) -> Simulation:
    """Scan a phantom that spans `grid`, on its own finer pixels. A volume may be longer than the grid.

    spectrum, bin_edges_kev: the tube's photons, and the detector's bins.
    photons: in a ray through air, over all bins. noise, seed: whether Poisson noise is drawn, and from what.
    gain_spread: the relative standard deviation of cell gains that are not in the flat, and make rings.

    Returns a `Simulation`, whose truth lies on `grid`.
    """
    grid = fitted_grid(grid, geometry)
    size, columns = grid.shape
    if size != columns or phantom.size % size:
        raise InputError(
            f"grid must be square and divide the phantom's {phantom.size} pixels, got {grid.shape}"
        )
    fine, cone = phantom.size // size, isinstance(geometry, ConeBeam)
    if cone != (phantom.slices is not None):
        raise InputError("a cone beam needs a phantom with slices, and a fan or parallel beam one without")
    spare = (phantom.slices or 0) - fine * (grid.slices or 0) * cone
    if cone and (spare < 0 or spare % 2 or not np.isclose(grid.step, grid.spacing)):
        raise InputError(
            f"the grid's {grid.slices} slices must be cubic voxels in the middle of the phantom's "
            f"{phantom.slices}, which are {fine} times finer"
        )
    rng = np.random.default_rng(check_count("seed", seed, least=0))
    fractions = np.stack(list(phantom.fractions.values()), axis=-3)
    paths = Projector(geometry, Grid(phantom.size, grid.spacing / fine, phantom.slices, height=grid.height))(
        fractions
    )
    paths = np.moveaxis(paths, -3, 0).copy()

    basis = Basis.from_materials(list(phantom.fractions), bin_edges_kev, spectrum)
    bins = sample_bins(bin_edges_kev, spectrum)
    scale = check_number("photons", photons, above=0) / sum(fluence.sum() for _, fluence in bins)
    counts = np.zeros((len(bins), *paths.shape[1:]), np.float32)
    for expected, (energies, fluence) in zip(progress_over("bins", counts), bins, strict=True):
        attenuation = np.array([m.attenuation(energies) for m in basis.materials or ()], np.float32)
        for column, share in zip(attenuation.T, fluence, strict=True):
            expected += np.float32(scale * share) * np.exp(-np.einsum("m,m...->...", column, paths))
    spread = check_number("gain_spread", gain_spread, least=0)
    counts *= np.exp(spread * rng.standard_normal((*counts.shape[:-2], 1, geometry.detectors)))
    counts = np.moveaxis(counts, 0, -3)
    if noise:
        counts = rng.poisson(counts).astype(np.float32)
    flat = np.array([scale * fluence.sum() for _, fluence in bins], np.float32)

    def coarse(maps: np.ndarray) -> np.ndarray:
        if cone:
            maps = maps[spare // 2 : len(maps) - spare // 2].reshape(-1, fine, *maps.shape[1:]).mean(axis=1)
        return maps.reshape(*maps.shape[:-2], size, fine, size, fine).mean(axis=(-3, -1))

    return Simulation(
        scan=Scan.from_counts(counts, geometry, flat, bin_edges_kev=bin_edges_kev),
        grid=grid,
        truth=np.einsum("cm,...mij->...cij", basis.matrix, coarse(fractions)),
        fractions=coarse(fractions),
        basis=basis,
        regions={name: coarse(mask) == 1 for name, mask in phantom.regions.items()},
        counts=counts,
        flat=flat,
    )
