"""A user's stacks of slabs, checked; and the model's parts that follow from them."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpurecon.arrays import as_float32, as_host_float32, to_host
from gpurecon.errors import InputError
from gpurecon.materials.attenuation import Material, material
from gpurecon.materials.calibration import Calibration, SlabFit, fitted_to_slabs
from gpurecon.materials.cell_calibration import CellSlabs, fitted_cells
from gpurecon.materials.cells import Cells, behind_bowtie
from gpurecon.materials.stray_counts import (
    DeadTime,
    Scatter,
    beam_mixing,
    whole_beam,
    whole_counts,
    without_losses,
)

_MIDDLE = 0.06  # the share of the cells that stand for the central ray
_SCATTER_WIDTHS = (0.01, 0.02, 0.035, 0.06, 0.1, 0.16)
_FEWEST_CELLS = 8
_FEWEST_STACKS_FOR_CELLS = 6


def slab_paths(slab_mm: Mapping[Any, Any]) -> tuple[list[Material], np.ndarray]:
    """The materials, and their (materials, stacks) thicknesses."""
    _check_mapping(slab_mm)
    rows = [as_host_float32(f"the thickness of {name}", mm).ravel() for name, mm in slab_mm.items()]
    if len({len(row) for row in rows}) > 1 or min(row.min() for row in rows) < 0:
        counts = ", ".join(f"{name}: {len(row)}" for name, row in zip(slab_mm, rows, strict=True))
        raise InputError(f"every material needs one thickness of 0 or more for each stack; got {counts}")
    return [material(name) for name in slab_mm], np.array(rows, float)


def _check_mapping(slab_mm: object) -> None:
    if not isinstance(slab_mm, Mapping) or not slab_mm:
        raise InputError("slab_mm must map each material's name to its thicknesses in mm")


def _for_each_cell(slab_mm: Mapping[Any, Any], stacks: int, cells: int) -> dict[Any, np.ndarray]:
    _check_mapping(slab_mm)
    thicknesses = {}
    for name, given in slab_mm.items():
        mm = as_host_float32(f"the thickness of {name}", given)
        if mm.shape not in ((stacks,), (stacks, 1), (stacks, cells)):
            raise InputError(
                f"line_integrals has {stacks} stacks in {cells} cells, so the thickness of {name} must be "
                f"({stacks},) or ({stacks}, {cells}); got {mm.shape}"
            )
        thicknesses[name] = np.broadcast_to(mm.reshape(stacks, -1), (stacks, cells))
    return thicknesses


def _middle(values: np.ndarray) -> np.ndarray:
    cells = values.shape[-1]
    spare = cells - max(min(cells, _FEWEST_CELLS // 2), round(_MIDDLE * cells))
    return values[..., spare // 2 : cells - spare // 2]


@dataclass(frozen=True, kw_only=True)
class Slabs:
    materials: list[Material]
    paths: np.ndarray  # (materials, stacks, cells or 1), mm
    lines: np.ndarray  # (rows or 1, channels, stacks, cells or 1); NaN where a cell has no reading

    @classmethod
    def of(cls, slab_mm: Mapping[Any, Any], line_integrals: Any, channels: int) -> "Slabs":
        lines = to_host(as_float32("line_integrals", line_integrals, finite=False)).astype(float)
        if lines.ndim > 2:
            if lines.ndim > 4 or lines.shape[-3] != channels:
                raise InputError(
                    f"line_integrals for each cell must be ([rows,] {channels} channels, stacks, detectors), "
                    f"got {lines.shape}"
                )
            materials, paths = slab_paths(_for_each_cell(slab_mm, *lines.shape[-2:]))
            lines = lines.reshape(-1, *lines.shape[-3:])
        else:
            materials, paths = slab_paths(slab_mm)
            wanted = (channels, paths.shape[1])
            if lines.shape != wanted:
                hint = "; its transpose would fit" if lines.shape == wanted[::-1] else ""
                raise InputError(
                    f"line_integrals must be ({channels} channels, {wanted[1]} stacks), got "
                    f"{lines.shape}{hint}"
                )
            lines = as_host_float32("line_integrals", lines).astype(float)[None, ..., None]
        lines[~np.isfinite(lines)] = np.nan
        slabs = cls(materials=materials, paths=paths.reshape(len(paths), *lines.shape[-2:]), lines=lines)
        slabs._check_usable()
        return slabs

    def _check_usable(self) -> None:
        middle = self.middle_lines
        if np.count_nonzero(self.paths.any(axis=(0, 2))) < 3 or not np.abs(middle).max() <= 30:
            raise InputError("a calibration needs three or more stacks, each with its −log(counts / flat)")
        if 1 < self.cells < _FEWEST_CELLS or (self.cells > 1 and self.stacks < _FEWEST_STACKS_FOR_CELLS):
            raise InputError(
                f"a model for each cell needs {_FEWEST_CELLS} cells and {_FEWEST_STACKS_FOR_CELLS} stacks or "
                f"more, got {self.cells} and {self.stacks}; or give the middle cells' mean"
            )

    @property
    def stacks(self) -> int:
        return self.paths.shape[1]

    @property
    def cells(self) -> int:
        return self.paths.shape[2]

    @property
    def middle_paths(self) -> np.ndarray:
        return _middle(self.paths).mean(axis=2)

    @property
    def middle_lines(self) -> np.ndarray:
        """(channels, stacks), of the mean transmission of the cells that are like their neighbours."""
        lines = _middle(self.lines)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # for no reading at all
            departures = np.abs(lines - np.nanmedian(lines, axis=(0, 3), keepdims=True)).max(
                axis=2, keepdims=True
            )
            alike = departures <= 5 * np.nanmedian(departures, axis=(0, 3), keepdims=True)
            return -np.log(np.nanmean(np.where(alike, np.exp(-np.clip(lines, -50, 50)), np.nan), axis=(0, 3)))


class Calibrated(NamedTuple):
    spectra: np.ndarray
    cells: Cells | None
    scatter: Scatter | None
    dead_time: DeadTime | None
    report: Calibration


def elements_in(materials: Sequence[Material]) -> tuple[str, ...]:
    return tuple(sorted({element for each in materials for element, _ in each.mass_fractions}))


def _rms(errors: np.ndarray) -> tuple[float, ...]:
    return tuple(np.sqrt((errors**2).mean(axis=1)).tolist())


def _cell_errors(cells: Cells, shares: np.ndarray, slabs: CellSlabs) -> tuple[float, ...]:
    """In the middle row."""
    row = cells.rows // 2
    modelled = slabs.passed @ cells.shares(shares, slabs.energies_kev, row).swapaxes(1, 2)
    errors = slabs.lines[row].T + np.log(np.maximum(modelled, 1e-30))
    return tuple(np.sqrt(np.ma.masked_invalid(errors**2).mean(axis=(1, 2)).filled(0)).tolist())


class _CellFit(NamedTuple):
    cells: Cells
    errors: tuple[float, ...]
    scatter: Scatter | None


def _cells(fit: SlabFit, spectra: np.ndarray, slabs: CellSlabs, mixing: np.ndarray) -> _CellFit:
    """Scatter and dead time follow the bowtie, so that is found first. The beam's ends show the scatter's
    width.
    """
    cells = fitted_cells(spectra, fit.misfits, slabs, bowtie_only=bool(fit.scatter or fit.open_loss))
    if not fit.scatter and not fit.open_loss:
        return _CellFit(cells=cells, errors=_cell_errors(cells, fit.shares, slabs), scatter=None)
    is_read = np.isfinite(slabs.lines)
    measured = np.where(is_read, slabs.lines, np.nanmedian(slabs.lines, axis=(0, 3), keepdims=True))

    def refitted(cells: Cells, scatter: Scatter | None, *, bowtie_only: bool) -> _CellFit:
        beam = behind_bowtie(spectra, slabs.energies_kev, cells.bowtie_mm[0]).sum(axis=2).T[:, None]
        brightness = whole_counts(beam, mixing)
        brightness /= _middle(brightness).mean(axis=2, keepdims=True)
        losses = fit.open_loss * brightness / (1 - fit.open_loss + fit.open_loss * brightness)
        lines = without_losses(measured, whole_beam(measured, mixing), losses)
        if scatter:
            lines = scatter.removed(lines, beam, mixing)
        primary = replace(slabs, lines=np.where(is_read, lines, np.nan))
        cells = fitted_cells(spectra, fit.misfits, primary, bowtie_only=bowtie_only)
        return _CellFit(cells=cells, errors=_cell_errors(cells, fit.shares, primary), scatter=scatter)

    candidates: list[Scatter | None] = [None]
    if fit.scatter:
        candidates = [Scatter(strength=fit.scatter, width=width) for width in _SCATTER_WIDTHS]
    trials = [refitted(cells, scatter, bowtie_only=True) for scatter in candidates]
    best = min(trials, key=lambda trial: np.mean(trial.errors))
    return refitted(best.cells, best.scatter, bowtie_only=False)


def calibrated_on_slabs(
    energies: np.ndarray, spectra: np.ndarray, slabs: Slabs, *, has_bins: bool, may_lose_counts: bool
) -> Calibrated:
    """`energies` are evenly spaced."""
    attenuation = np.array([each.attenuation(energies) for each in slabs.materials])
    passed = np.exp(-np.minimum(attenuation.T @ slabs.middle_paths, 80))
    measured = slabs.middle_lines
    fit = fitted_to_slabs(
        energies, spectra, passed, measured, has_bins=has_bins, may_lose_counts=may_lose_counts
    )
    fitted = fit.shares * (fit.totals if has_bins else spectra.sum(axis=1, keepdims=True))
    scatter = Scatter(strength=fit.scatter) if fit.scatter else None

    cells = None
    cell_errors: tuple[float, ...] = ()
    if slabs.cells > 1:
        exponents = slabs.paths.T.astype(np.float32) @ attenuation.astype(np.float32)
        each_cell = CellSlabs(
            energies_kev=energies, passed=np.exp(-np.minimum(exponents, 60)), lines=slabs.lines
        )
        cells, cell_errors, scatter = _cells(fit, fitted, each_cell, beam_mixing(fitted, has_bins=has_bins))

    used = [each for each, mm in zip(slabs.materials, slabs.paths, strict=True) if mm.any()]
    report = Calibration(
        rms_error=_rms(fit.misfits),
        largest_error=tuple(np.abs(fit.misfits).max(axis=1).tolist()),
        rms_error_before=_rms(
            np.log(np.maximum(spectra @ passed / spectra.sum(axis=1, keepdims=True), 1e-300)) + measured
        ),
        thickest=tuple(measured.max(axis=1).tolist()),
        materials=tuple(each.name for each in used),
        elements=elements_in(used),
        stacks=slabs.stacks,
        measured=tuple(measured),
        misfits=tuple(fit.misfits),
        cell_errors=cell_errors,
    )
    return Calibrated(
        spectra=fitted,
        cells=cells,
        scatter=scatter,
        dead_time=DeadTime(open_loss=fit.open_loss) if fit.open_loss else None,
        report=report,
    )
