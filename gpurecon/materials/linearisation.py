"""A scan as a scanner without beam hardening would have measured it.

Each ray is solved by itself for its paths p through the materials, and its readings become B·p, plus what the
model cannot explain. Any method then sees a linear problem, whose image is the basis B times the maps.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import as_volume, hand_back, to_host
from gpurecon.backends.base import Backend
from gpurecon.errors import InputError
from gpurecon.materials.attenuation import Material
from gpurecon.materials.model import ScannerModel
from gpurecon.materials.open_beam import open_beam
from gpurecon.materials.rays import POOLED_CELLS, RayModel, RaySolver, fewer_energies
from gpurecon.prep.noise import smoothed, variance_of_one_count
from gpurecon.scan import Scan

_RAYS_AT_ONCE = 2**14
_MOST_RAYS = 2**18
_MODEL_ERROR = 1e-3  # in a line integral


class Measurements(NamedTuple):
    """A scan on the host, as (rows, channels, views, detectors)."""

    lines: np.ndarray
    counts: np.ndarray  # or what stands for them; 0 masks a reading
    count_variance: np.ndarray  # for each channel, of a line integral from one count
    beam: np.ndarray | None  # the open one, with one view

    @classmethod
    def of(cls, scan: Scan) -> "Measurements":
        lines = as_volume(to_host(scan.filled_sinogram()))
        weights = None if scan.weights is None else as_volume(to_host(scan.weights))
        counts = np.exp(-lines.clip(-12, 12)) if weights is None else weights
        variance = variance_of_one_count(lines.transpose(2, 3, 0, 1), counts.transpose(2, 3, 0, 1), lag=1)
        return cls(lines=lines, counts=counts, count_variance=variance, beam=open_beam(lines, weights))

    @property
    def counted_channels(self) -> np.ndarray:
        """Which have any reading. If none has, all are taken as they are."""
        counted = self.counts.max(axis=(0, 2, 3)) > 0
        return counted | ~counted.any()

    def some_rays(self) -> np.ndarray:
        """(channels, rays), from evenly spread views."""
        every = -(-self.lines[:, 0].size // _MOST_RAYS)
        return np.moveaxis(self.lines[:, :, ::every], 1, 0).reshape(self.lines.shape[1], -1).astype(float)

    def variance(self, row: int) -> np.ndarray:
        """(channels, views, detectors), from the neighbours' counts, so that it does not follow the noise."""
        counts = self.counts[row]
        usual = smoothed(counts.transpose(1, 2, 0)).transpose(2, 0, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(counts > 0, self.count_variance[:, None, None] / usual, np.inf)

    def precision(self, row: int) -> np.ndarray:
        return 1 / (self.variance(row) + _MODEL_ERROR**2)


def primary_lines(measured: Measurements, model: ScannerModel, row: int) -> np.ndarray:
    """(channels, views, detectors), without the counts that dead time took or scatter added."""
    lines = measured.lines[row]
    if measured.beam is None and model.dead_time and model.dead_time.per_count:
        raise InputError("a dead time needs the scan's counts; use gr.Scan.from_counts, or files of counts")
    beam = np.ones_like(lines[:, :1]) if measured.beam is None else measured.beam[row]
    if model.dead_time:
        lines = model.dead_time.removed(lines, beam, model.beam_mixing)
    if model.scatter:
        lines = model.scatter.removed(lines, beam, model.beam_mixing)
    return lines


@dataclass(frozen=True, kw_only=True)
class MaterialModel:
    """A scanner's model for some materials, on no more energies than those need."""

    scanner: ScannerModel
    attenuation: np.ndarray  # (materials, fewer energies)
    to_fewer: np.ndarray

    @classmethod
    def of(cls, scanner: ScannerModel, materials: tuple[Material, ...]) -> "MaterialModel":
        attenuation = scanner.attenuation(materials)
        nodes, to_fewer = fewer_energies(scanner.energies_kev, scanner.shares, attenuation)
        return cls(scanner=scanner, attenuation=attenuation[:, nodes], to_fewer=to_fewer)

    def in_row(self, row: int) -> RayModel:
        spectra = self.scanner.cell_shares(row) @ self.to_fewer
        return RayModel(spectra=spectra / spectra.sum(axis=2, keepdims=True), attenuation=self.attenuation)


def _linear_row(rays: RayModel, basis: np.ndarray, lines: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Of (channels, views, detectors), in tiles that fit a CPU's cache."""
    _, views, cells = lines.shape
    width = min(cells, max(64, _RAYS_AT_ONCE // views))
    height = max(1, _RAYS_AT_ONCE // width)
    linear = np.empty(lines.shape, np.float32)
    for first in range(0, cells, width):
        wider = slice(max(0, first - POOLED_CELLS), first + width + POOLED_CELLS)
        inner = slice(first - wider.start, first - wider.start + width)
        solver = RaySolver(model=rays.of_cells(wider), basis=basis)
        for top in range(0, views, height):
            tile = np.s_[:, top : top + height, wider]
            found = solver.linear_lines(lines[tile].T.astype(float, order="C"), precision[tile].T.copy())
            linear[:, top : top + height, first : first + width] = found[inner].T
    return linear


def linear_lines(
    measured: Measurements, model: MaterialModel, basis: np.ndarray, backend: Backend
) -> np.ndarray:
    """Shaped as the measured ones. A channel that the basis leaves out reads zero."""
    linear = np.empty(measured.lines.shape, np.float32)
    is_used = np.abs(basis).max(axis=1)[:, None, None] > 0
    shared = model.in_row(0) if model.scanner.rows == 1 else None

    def work(rows: slice) -> None:
        for row in range(len(linear))[rows]:
            lines = primary_lines(measured, model.scanner, row)
            precision = measured.precision(row) * is_used
            linear[row] = _linear_row(shared or model.in_row(row), basis, lines, precision) * is_used

    backend.share(work, len(linear), 100 * linear[0].size)
    return linear


def with_lines(scan: Scan, lines: np.ndarray) -> Scan:
    return scan.replace(sinogram=hand_back(lines.reshape(scan.sinogram.shape), scan.sinogram, torch=False))
