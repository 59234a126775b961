"""What a scan's air scan shows: how bright each cell is, and a bowtie."""

import numpy as np

from gpurecon.geometry import Geometry
from gpurecon.materials.attenuation import material
from gpurecon.materials.cell_calibration import smoothed_across
from gpurecon.materials.cells import BOWTIE
from gpurecon.materials.model import ScannerModel

_VIEWS = 32
_STEADY = 0.25  # the most that an open beam may change between views, as a logarithm
_LEAST_DROP = 0.15  # of the open beam to the detector's ends, as a logarithm
_LEAST_HARDENING = 0.15  # of aluminium's; the beam also falls with the distance and the cells' angle
_THICKNESSES_MM = np.linspace(-3, 150, 307)


def open_beam(lines: np.ndarray, weights: np.ndarray | None) -> np.ndarray | None:
    """(rows, channels, 1, detectors), if the weights of these lines are counts. Dead cells are filled in."""
    if weights is None:
        return None
    views = slice(None, None, max(1, lines.shape[2] // _VIEWS))
    logarithms = np.ma.log(weights[:, :, views]) + lines[:, :, views]
    levels = np.ma.median(logarithms, axis=2, keepdims=True)
    if not levels.count() or np.quantile(np.abs(logarithms - levels).compressed(), 0.8) > _STEADY:
        return None
    beam = np.exp(levels.filled(-np.inf).clip(None, 80))
    cells = np.arange(beam.shape[3])
    for profile in beam.reshape(-1, len(cells)):
        lit = profile > 0
        profile[:] = np.interp(cells, cells[lit], profile[lit]) if lit.any() else 0
    return beam


def _bowtie_mm(
    beam: np.ndarray, shares: np.ndarray, energies_kev: np.ndarray, axis_cell: float
) -> np.ndarray | None:
    """For each cell, the mm of aluminium that would harden the beam as much; None if it is even.

    `beam` is (channels, detectors). All channels together give the bowtie's shape. How much further the
    soft ones fall than the hard ones gives its material, which may be lighter or heavier than aluminium.
    """
    from scipy.ndimage import median_filter

    lit = beam.min(axis=1) > 0
    if not lit.any() or beam.shape[1] < 16:
        return None
    drops = np.array([smoothed_across(median_filter(-np.log(own), 3, mode="nearest")) for own in beam[lit]])
    drops -= drops[:, [int(np.clip(round(axis_cell), 0, beam.shape[1] - 1))]]
    drop = drops.mean(axis=0)
    if min(drop[:3].mean(), drop[-3:].mean()) < -_LEAST_DROP or drop.max() < _LEAST_DROP:
        return None
    exponents = -np.outer(material(BOWTIE).attenuation(energies_kev), _THICKNESSES_MM)
    table = -np.log(np.maximum(shares[lit] @ np.exp(np.clip(exponents, -80, 5)), 1e-300))
    all_aluminium = np.interp(drop, table.mean(axis=0), _THICKNESSES_MM)
    if lit.sum() == 1:
        return all_aluminium

    def misfit(hardening: float) -> float:
        expected = np.array([np.interp(hardening * all_aluminium, _THICKNESSES_MM, own) for own in table])
        rest = drops - expected
        return float(((rest - rest.mean(axis=0)) ** 2).sum())

    hardening = min(np.arange(0, 2, 0.005), key=misfit)
    if hardening < _LEAST_HARDENING or misfit(hardening) > 0.3 * misfit(0):
        return None
    return hardening * all_aluminium


def with_found_bowtie(model: ScannerModel, beam: np.ndarray | None, geometry: Geometry) -> ScannerModel:
    """`model` is that of the central ray, and `beam` is what `open_beam` gives."""
    if beam is None:
        return model
    if model.dead_time:
        beam = model.dead_time.arriving(beam, model.beam_mixing)
    bowtie_mm = _bowtie_mm(beam.mean(axis=(0, 2)), model.shares, model.energies_kev, geometry.axis_cell)
    return model if bowtie_mm is None else model.with_bowtie(bowtie_mm)
