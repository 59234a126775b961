"""A mouse on a counting detector whose cells differ, simulated from exact chords."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

import gpurecon as gr
from tests import scenes

EDGES = (20, 27, 33.2, 44, 70)
NAMES = ["water", "iodine"]
TUBE = gr.Spectrum.tube(70, {"Al": 1.5})
NOMINAL = gr.ScannerModel.from_bins(TUBE, EDGES)
GRID = gr.Grid(64, 0.45)
RODS = ((6, 2, 2.5, 10), (-5, 5, 2.5, 5), (-3, -6, 2.5, 20))  # x, y, radius, mg/mL
_PURE_IODINE = 1000 * gr.materials.material("iodine").density


class Detector(NamedTuple):
    spectra: np.ndarray  # (cells, channels, energies), in counts of the open beam
    per_count: float = 0.0  # the dead time

    def expected(self, mm):
        """(channels, n, cells), behind thicknesses of (n, cells)."""
        energies = TUBE.energies_kev
        depth = sum(
            own[..., None] * gr.materials.material(name).attenuation(energies) for name, own in mm.items()
        )
        arriving = np.einsum("nde,dce->cnd", np.exp(-depth), self.spectra)
        return arriving / (1 + self.per_count * arriving.sum(axis=0))

    @property
    def flat(self):
        return self.expected({"water": np.zeros((1, len(self.spectra)))})[:, 0]

    def slabs(self, stacks=40, views=100, seed=0):
        """Thicknesses, and their noisy line integrals in each cell, as the mean of so many views."""
        rng = np.random.default_rng(seed)
        most = {"water": 30, "Al": 3, "iodine": 0.04}
        mm = {name: rng.uniform(0, top, stacks) * (rng.random(stacks) < 0.7) for name, top in most.items()}
        in_cells = {name: np.tile(own[:, None], len(self.spectra)) for name, own in mm.items()}
        counts = rng.poisson(views * self.expected(in_cells))
        return mm, -np.log(counts / rng.poisson(views * self.flat[:, None]))

    def counts(self, seed=0, rods=RODS):
        rays = geometry(len(self.spectra))
        water = scenes.line_integrals(rays, [(0.5, -0.3, 12, 1)])
        iodine = scenes.line_integrals(rays, [(*rod[:3], rod[3] / _PURE_IODINE) for rod in rods])
        return np.random.default_rng(seed).poisson(self.expected({"water": water, "iodine": iodine}))

    def scan(self, seed=0):
        rays = geometry(len(self.spectra))
        return gr.Scan.from_counts(self.counts(seed), rays, self.flat, bin_edges_kev=EDGES)


def geometry(cells=96):
    return scenes.geometry(views=90, detectors=cells, width=31.0, offset=0.2)


@functools.cache
def detector(spread_kev=0.0, loss=0.0, bowtie_mm=0.0, photons=1e5, cells=96, seed=0):
    """Thresholds that differ by `spread_kev`; the share `loss` of the open beam is missed."""
    energies = TUBE.energies_kev
    thresholds = np.array(EDGES[:-1]) + spread_kev * np.random.default_rng(seed).standard_normal((cells, 4))
    thresholds = thresholds[..., None]
    above = 0.8 * ndtr((energies - thresholds) / 2) + 0.2 * np.clip(1 - thresholds / energies, 0, 1)
    spectra = -np.diff(above, axis=1, append=0) * TUBE.fluence
    spectra *= photons / spectra.sum(axis=(1, 2)).mean()
    bowtie = bowtie_mm * np.linspace(-1, 1, cells) ** 2
    spectra *= np.exp(-np.outer(bowtie, gr.materials.material("Al").attenuation(energies)))[:, None]
    return Detector(spectra=spectra, per_count=loss / (1 - loss) / photons)


def _places():
    rows, columns = np.indices(GRID.shape) - (GRID.shape[0] - 1) / 2
    return columns * GRID.pixel, -rows * GRID.pixel


def rod_masks():
    x, y = _places()
    return {index: np.hypot(x - rod[0], y - rod[1]) < 0.7 * rod[2] for index, rod in enumerate(RODS)}


def worst_rod(maps):
    """As a share of its concentration."""
    iodine = np.asarray(maps)[1]
    return max(abs(iodine[mask].mean() / RODS[index][3] - 1) for index, mask in rod_masks().items())


def rings(maps):
    """In mg/mL of iodine that is not clipped: the RMS of each ring's mean in the plain water."""
    x, y = _places()
    water = np.hypot(x - 0.5, y + 0.3) < 10.5
    for rod in RODS:
        water &= np.hypot(x - rod[0], y - rod[1]) > rod[2] + 1
    iodine = np.linalg.lstsq(maps.basis.matrix, maps.channels.image[:, water])[0][1] * _PURE_IODINE
    ring = np.rint(np.hypot(x, y) / GRID.pixel)[water]
    return float(
        np.sqrt(np.mean([(iodine[ring == own].mean() - iodine.mean()) ** 2 for own in np.unique(ring)]))
    )
