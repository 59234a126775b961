"""Fitting a scanner's spectra to a scan of vials.

The vials' paths are not known ray by ray, but their concentrations are. So each ray is solved with the
present spectra, and these are changed until FBP of the paths reads every vial right, and the rays are
explained. The phantom round the vials may have any shape.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpurecon.errors import InputError, check_type, warn_of
from gpurecon.geometry import ConeBeam, Grid, fitted_grid
from gpurecon.materials.attenuation import Material, material
from gpurecon.materials.calibration import (
    Calibration,
    as_detected,
    corrected,
    correction_shapes,
    on_even_energies,
)
from gpurecon.materials.cells import BOWTIE, behind_bowtie
from gpurecon.materials.linearisation import MaterialModel, Measurements, primary_lines
from gpurecon.materials.model import ScannerModel
from gpurecon.materials.open_beam import with_found_bowtie
from gpurecon.materials.rays import RaySolver, typical_slopes
from gpurecon.materials.slabs import elements_in
from gpurecon.materials.suitability import check_same_channels
from gpurecon.materials.vials import vial_contents
from gpurecon.methods import FBP
from gpurecon.metrics.regions import masks_of
from gpurecon.preprocessing import bin_detectors
from gpurecon.reconstruct import reconstructed
from gpurecon.run.options import Options
from gpurecon.scan import Scan

_MOST_VIEWS = 120
_MOST_CELLS = 384
_MOST_ROUNDS = 8
_PATTERNS = 11
_VIAL_ERROR = 0.003  # of the solvent's attenuation
_RAY_ERROR = 0.003  # in a line integral; it is shared by so many rays that they count as this few
_INDEPENDENT_RAYS = 100
_LIKE_SOLVENT = 0.03  # of its attenuation
_ZONES = 4
_OFF_THE_FIT = 0.05  # of the largest contrast


class _Spectra(NamedTuple):
    """Spectra from standard normal unknowns: blur, tail, more filter, then a smooth correction."""

    energies: np.ndarray
    nominal: np.ndarray
    shapes: np.ndarray
    has_bins: bool

    @property
    def size(self) -> int:
        return 3 + len(self.nominal) * self.shapes.shape[1]

    def shares(self, unknowns: np.ndarray) -> np.ndarray:
        blur, tail, filtering = unknowns[:3]
        aluminium = material(BOWTIE).attenuation(self.energies)
        usual = np.average(aluminium, weights=self.nominal.sum(axis=0))
        spectra = self.nominal * np.exp(np.clip(-0.15 * filtering * aluminium / usual, -30, 3))
        if self.has_bins:
            spectra = as_detected(
                spectra, self.energies, 3 * np.exp(0.6 * blur), 1 / (1 + np.exp(0.8 - tail))
            )
        return corrected(spectra, self.shapes, unknowns[3:].reshape(len(spectra), -1))

    def slopes(self, unknowns: np.ndarray) -> np.ndarray:
        """(unknowns, channels, energies)."""
        shares = self.shares(unknowns)
        return np.array([self.shares(unknowns + step) - shares for step in 0.01 * np.eye(self.size)]) / 0.01


class _Fit(NamedTuple):
    """What some spectra make of the scan. The last axis of `maps` and `unexplained` is the value, then its
    slopes.
    """

    maps: np.ndarray  # (materials, rows, columns, 1 + unknowns), in fractions
    unexplained: np.ndarray  # (rays, channels, 1 + unknowns)
    effects: np.ndarray  # each material's attenuation, over the solvent's


@dataclass(frozen=True, kw_only=True)
class _VialScan:
    scan: Scan  # one slice
    measured: Measurements
    grid: Grid
    materials: tuple[Material, ...]
    nominal: ScannerModel
    spectra: _Spectra

    def model(self, unknowns: np.ndarray) -> ScannerModel:
        totals = self.spectra.nominal.sum(axis=1, keepdims=True)
        spectra = self.spectra.shares(unknowns) * totals
        return replace(self.nominal, energies_kev=self.spectra.energies, spectra=spectra, cells=None)

    def _line_slopes(self, model: MaterialModel, paths: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """(cells, views, channels, unknowns): how the modelled line integrals follow the unknowns."""
        scanner = model.scanner
        bowtie_mm = scanner.cells.bowtie_mm[0] if scanner.cells else np.zeros(1)
        spectra = np.concatenate([scanner.shares[None], self.spectra.slopes(unknowns)])
        spectra = spectra.reshape(-1, spectra.shape[2]) @ model.to_fewer
        through_bowtie = behind_bowtie(np.ones(1), scanner.energies_kev, bowtie_mm) @ model.to_fewer
        spectra = (spectra * through_bowtie / model.to_fewer.sum(axis=0)).astype(np.float32)
        passed = model.in_row(0).passed(paths.astype(np.float32))
        shape = (-1, scanner.channels)
        behind = (passed @ spectra.swapaxes(1, 2)).reshape(*paths.shape[:2], *shape)
        in_air = spectra.sum(axis=2).reshape(len(spectra), 1, *shape)
        return (in_air[:, :, 1:] / in_air[:, :, :1] - behind[:, :, 1:] / behind[:, :, :1]).swapaxes(2, 3)

    def fit(self, unknowns: np.ndarray) -> _Fit:
        scanner = with_found_bowtie(self.model(unknowns), self.measured.beam, self.scan.geometry)
        model = MaterialModel.of(scanner, self.materials)
        rays = model.in_row(0)
        lines = primary_lines(self.measured, scanner, 0)
        basis = typical_slopes(rays, lines.reshape(len(lines), -1).astype(float))
        precision = self.measured.precision(0).T.copy()
        solver = RaySolver(model=rays, basis=basis)
        tangent = solver.tangent(lines.T.astype(float, order="C"), precision)
        slopes = self._line_slopes(model, tangent.paths, unknowns)
        changes = np.concatenate([tangent.residual[..., None], -slopes], axis=3, dtype=np.float32)
        paths = solver.to_paths(tangent, precision).astype(np.float32) @ changes
        unexplained = changes - tangent.slopes.astype(np.float32) @ paths
        paths[..., 0] += tangent.paths
        inside = (precision > 0).all(axis=2) & (
            tangent.paths[..., 0] > 0.1 * np.quantile(tangent.paths[..., 0], 0.9)
        )
        effects = np.linalg.norm(basis, axis=0)
        return _Fit(
            maps=self._filtered(paths),
            unexplained=unexplained[:, ::4][inside[:, ::4]],
            effects=effects / effects[0],
        )

    def _filtered(self, paths: np.ndarray) -> np.ndarray:
        """The slopes' sinograms are nearly mixtures of a few, so only those are reconstructed."""
        cells, views, materials, _ = paths.shape
        slopes = paths[..., 1:].transpose(2, 0, 1, 3).reshape(materials, cells * views, -1)
        mixtures = np.linalg.eigh(slopes.swapaxes(1, 2) @ slopes).eigenvectors[..., -_PATTERNS:]
        patterns = (slopes @ mixtures).reshape(materials, cells, views, -1).transpose(1, 2, 0, 3)
        images = self._fbp(np.concatenate([paths[..., :1], patterns], axis=3))
        return np.concatenate([images[..., :1], images[..., 1:] @ mixtures.swapaxes(1, 2)[:, None]], axis=3)

    def _fbp(self, paths: np.ndarray) -> np.ndarray:
        cells, views, materials, count = paths.shape
        scan = Scan(paths.reshape(cells, views, -1).T, self.scan.geometry)
        options = Options(backend="numba", progress=False, checked=False)
        image = reconstructed(scan, FBP("hann", extrapolate=False), self.grid, options).image
        return np.moveaxis(image.reshape(materials, count, *self.grid.shape), 1, -1)


def _solvent_zones(fit: _Fit, solvent_vials: np.ndarray) -> list[np.ndarray]:
    """If the solvent fills the phantom: rings of it, from the rim inwards, which show any cupping."""
    from scipy import ndimage

    if not solvent_vials.any():
        return []
    attenuation = ndimage.gaussian_filter(np.tensordot(fit.effects, fit.maps[..., 0], 1), 1.5)
    level = attenuation[solvent_vials].mean()
    alike = ndimage.binary_erosion(np.abs(attenuation / level - 1) < _LIKE_SOLVENT, iterations=3)
    depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(attenuation > level / 2))
    if alike.sum() < 0.2 * np.count_nonzero(depth):
        return []
    zones = np.ceil(_ZONES * depth / depth.max())
    masks = [alike & (zones == zone) for zone in range(1, _ZONES + 1)]
    return [mask for mask in masks if mask.sum() >= solvent_vials.sum() / 4]


def _scores(fit: _Fit, masks: list[np.ndarray], fractions: np.ndarray) -> np.ndarray:
    """(equations, 1 + unknowns): each misfit over its likely error, and its slopes."""
    means = np.array([fit.maps[:, mask].mean(axis=1) for mask in masks])
    means[..., 0] -= fractions
    vials = means * fit.effects[:, None] / _VIAL_ERROR
    # Rays through things that the materials cannot make up, such as bone, count less.
    sizes = np.sqrt((fit.unexplained[..., 0] ** 2).mean(axis=1))
    trust = 1 / np.hypot(1, sizes / (2 * np.median(sizes) + 1e-12))
    rays = fit.unexplained * (trust * np.sqrt(_INDEPENDENT_RAYS / len(sizes)) / _RAY_ERROR)[:, None, None]
    return np.concatenate([vials.reshape(-1, means.shape[2]), rays.reshape(-1, means.shape[2])])


def _one_slice(scan: Scan, regions: Any, grid: Grid) -> tuple[Scan, dict[str, np.ndarray]]:
    """The slice that crosses most of the regions; of a cone, that in the source's plane."""
    geometry = scan.geometry
    if scan.slices is None:
        return scan, dict(masks_of(regions, (1, *grid.shape)))
    masks = masks_of(regions, (grid.slices or scan.slices, 1, *grid.shape))
    if not isinstance(geometry, ConeBeam):
        crossed = np.sum([mask.any(axis=(1, 2)) for mask in masks.values()], axis=0)
        index = int(np.median(np.flatnonzero(crossed == crossed.max())))
        return scan.select_slice(index), {name: mask[index] for name, mask in masks.items()}
    if geometry.is_helical:
        raise InputError("vials must be scanned on a circle, and not on a helix")
    row = geometry.central_row
    index = int(np.abs(grid.slice_heights - geometry.view_heights.mean()).argmin())
    weights = None if scan.weights is None else scan.weights[row]
    fan = scan.replace(sinogram=scan.sinogram[row], weights=weights, geometry=geometry.middle_fan())
    return fan, {name: mask[index] for name, mask in masks.items()}


def _smaller(
    scan: Scan, grid: Grid, masks: list[np.ndarray], *, may_bin: bool
) -> tuple[Scan, Grid, list[np.ndarray]]:
    """With fewer views, cells and pixels, as far as the smallest vial allows."""
    geometry = scan.geometry
    scan = scan.select_views(np.sort(geometry.path_order[:: max(1, geometry.views // _MOST_VIEWS)]))
    narrowest = np.sqrt(min(mask.sum() for mask in masks))
    every = 2 * int((min(narrowest / 5, max(grid.shape) / 128) - 1) // 2) + 1
    if every < 3:
        return scan, grid, masks
    if may_bin:
        scan = bin_detectors(scan, int(np.clip(geometry.detectors // _MOST_CELLS, 1, every)))
    # Each new pixel is centred on an old one, and the grid's middle stays to within a pixel.
    rows, columns = (np.arange(side // every) * every + (side % every + every) // 2 for side in grid.shape)
    coarse = replace(grid, size=(len(rows), len(columns)), pixel=every * grid.spacing)
    return scan, coarse, [mask[np.ix_(rows, columns)] for mask in masks]


def calibrated_on_vials(
    model: ScannerModel,
    scan: Scan,
    regions: Any,
    mg_per_ml: Mapping[Any, Mapping[str, float]],
    *,
    solvent: str = "water",
    grid: Grid | None = None,
) -> ScannerModel:
    """The model nearest `model` with which a scan of vials reads their concentrations.

    regions: {name: `gr.Circle` or mask}, or a label image, well inside the vials and on `grid`.
    mg_per_ml: for each vial's name or label, {agent: concentration}; {} for the pure solvent.

    The phantom should be about as wide as the objects. Of a cone, the source's plane is used.
    Returns a model of the central ray. A vial that it reads badly gives an `InputWarning`, here and at each
    use.
    """
    check_type("model", model, ScannerModel, "a gr.ScannerModel")
    check_type("scan", scan, Scan, "a gr.Scan")
    check_same_channels(model, scan)
    if scan.length_unit != "mm":
        raise InputError("the scan's pitch is not known, and a calibration needs it; give --pitch")
    names, agents, amounts = vial_contents(mg_per_ml, solvent)
    materials = tuple(material(name) for name in (solvent, *agents))
    if len(materials) > scan.channels:
        raise InputError(f"{len(materials)} materials cannot be told apart with {scan.channels} channels")
    grid = fitted_grid(grid, scan.geometry)
    scan, named_masks = _one_slice(scan, regions, grid)
    for name in names:
        if name not in named_masks or not named_masks[name].any():
            raise InputError(f"there is no region for vial {name} in the slice that is used")
    masks = [named_masks[name] for name in names]
    may_bin = model.dead_time is None  # which is that of a single cell
    scan, grid, masks = _smaller(scan, grid.in_plane(), masks, may_bin=may_bin)

    energies, nominal = on_even_energies(model.energies_kev, model.spectra)
    spectra = _Spectra(
        energies=energies,
        nominal=nominal,
        shapes=correction_shapes(energies),
        has_bins=model.bin_edges_kev is not None,
    )
    vials = _VialScan(
        scan=scan,
        measured=Measurements.of(scan),
        grid=grid,
        materials=materials,
        nominal=model,
        spectra=spectra,
    )
    pure = np.array([1000 * each.density for each in materials])
    fractions = amounts * np.concatenate([[1], 1 / pure[1:]])
    solvent_vials = np.any(
        [mask & ~held[1:].any() for mask, held in zip(masks, amounts, strict=True)], axis=0
    )

    unknowns = np.zeros(spectra.size)
    first = fit = vials.fit(unknowns)
    for _ in range(_MOST_ROUNDS):
        zones = _solvent_zones(fit, solvent_vials)
        in_zones = np.tile(np.eye(len(materials))[0], (len(zones), 1))
        scores = _scores(fit, masks + zones, np.vstack([fractions, in_zones]))
        design = scores[:, 1:]
        step = np.linalg.solve(design.T @ design + np.eye(spectra.size), design.T @ scores[:, 0] + unknowns)
        step /= max(1.0, np.abs(step).max() / 2)
        unknowns = unknowns - step
        fit = vials.fit(unknowns)
        if np.abs(design @ step).max() < 0.5:
            break

    read = np.array([fit.maps[:, mask, 0].mean(axis=1) for mask in masks])
    off = np.abs((read - fractions) * fit.effects).max(axis=1) / (fractions * fit.effects)[:, 1:].max()
    doubts = []
    if off.max() > _OFF_THE_FIT:
        doubts.append(
            f"in the calibration, vial {names[off.argmax()]} lies {off.max():.0%} of the largest contrast "
            "off the fit; check the concentrations, the regions and the tube"
        )
    report = Calibration(
        rms_error=_rms(fit),
        largest_error=tuple(np.abs(fit.unexplained[..., 0]).max(axis=0).tolist()),
        rms_error_before=_rms(first),
        thickest=tuple(
            np.quantile(vials.measured.lines[0].reshape(scan.channels, -1), 0.99, axis=1).tolist()
        ),
        materials=tuple(each.name for each in materials),
        elements=elements_in(materials),
        stacks=len(names),
        measured=tuple((fractions * pure).T),
        misfits=tuple(((read - fractions) * pure).T),
        vials=True,
    )
    warn_of(doubts)
    return replace(vials.model(unknowns), calibration=report, doubts=tuple(doubts))


def _rms(fit: _Fit) -> tuple[float, ...]:
    return tuple(np.sqrt((fit.unexplained[..., 0] ** 2).mean(axis=0)).tolist())
