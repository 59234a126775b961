"""A spread of simulated scans: different objects, sizes, channels, views and doses."""

from typing import NamedTuple

import numpy as np

import gpurecon as gr
from gpurecon import simulate
from gpurecon.materials import Spectrum


class Case(NamedTuple):
    phantom: str
    width_mm: float
    size: int
    kvp: float
    channels: int
    views: int
    photons: float
    beam: str = "flat"
    cells_per_pixel: float = 1.5
    seed: int = 1

    def __str__(self) -> str:
        return (
            f"{self.phantom}, {self.width_mm:g} mm, {self.size}², {self.beam}, {self.channels} ch, "
            f"{self.views} views, {self.photons:g} photons"
        )


# The defaults were chosen on these, and on the shared thorax and quail.
TUNING = [
    Case("thorax", 38, 256, 50, 8, 80, 500),
    Case("thorax", 38, 192, 60, 4, 40, 100_000),
    Case("thorax", 30, 192, 80, 13, 320, 5000, cells_per_pixel=1),
    Case("abdomen", 380, 256, 120, 5, 160, 100_000, "curved"),
    Case("abdomen", 40, 192, 50, 6, 60, 20_000),
    Case("abdomen", 300, 192, 120, 3, 640, 10_000),
    Case("limb", 100, 256, 100, 4, 120, 20_000, cells_per_pixel=2),
    Case("limb", 20, 192, 70, 8, 50, 2000),
    Case("rock", 12, 192, 90, 3, 90, 10_000, "parallel", 1),
    Case("rock", 20, 192, 120, 10, 240, 1000),
    Case("thorax", 38, 192, 50, 1, 80, 5000),
    Case("abdomen", 200, 192, 100, 1, 120, 50_000),
]
# No choice was made on these.
HELD_OUT = [
    Case("thorax", 320, 256, 140, 6, 100, 100_000, "curved", seed=11),
    Case("thorax", 25, 224, 45, 3, 48, 1500, "parallel", seed=12),
    Case("thorax", 45, 200, 70, 11, 640, 500, seed=13),
    Case("abdomen", 60, 320, 80, 13, 72, 8000, cells_per_pixel=1, seed=14),
    Case("abdomen", 420, 240, 140, 4, 400, 60_000, cells_per_pixel=2, seed=15),
    Case("limb", 150, 211, 120, 7, 40, 100_000, "curved", seed=16),
    Case("limb", 15, 256, 60, 3, 200, 3000, "parallel", 1, seed=17),
    Case("rock", 30, 256, 140, 5, 64, 40_000, seed=18),
    Case("limb", 40, 224, 80, 1, 60, 10_000, seed=19),
    Case("rock", 10, 160, 70, 1, 300, 1000, "parallel", seed=20),
]
TEXTURED = [
    Case("abdomen", 45, 192, 60, 6, 80, 8000, seed=31),
    Case("limb", 25, 192, 70, 5, 70, 5000, seed=32),
    Case("rock", 14, 192, 100, 6, 80, 6000, seed=33),
]


def simulated(case: Case) -> simulate.Simulation:
    detectors = round(case.size * case.cells_per_pixel)
    angles = simulate.full_turn(case.views)
    if case.beam == "parallel":
        geometry = gr.ParallelBeam(
            angles_deg=angles / 2, detectors=detectors, pitch=case.width_mm / detectors
        )
    else:
        geometry = gr.FanBeam(
            angles_deg=angles, detectors=detectors, pitch=1.6 * case.width_mm / detectors,
            offset=0.4 * case.width_mm / detectors, source_to_axis=2 * case.width_mm,
            source_to_detector=3.1 * case.width_mm, curved=case.beam == "curved",
        )  # fmt: skip
    large = case.width_mm >= 100
    spectrum = Spectrum.tube(case.kvp, {"Al": 6.0, "Cu": 0.1} if large else {"Al": 1.5})
    # Bins of about equal photons, from a third of the tube voltage up.
    usable = spectrum.energies_kev >= case.kvp / 3
    share = np.cumsum(spectrum.fluence[usable]) / spectrum.fluence[usable].sum()
    edges = np.interp(np.linspace(0, 1, case.channels + 1), share, spectrum.energies_kev[usable])
    return simulate.measure(
        simulate.phantoms.PHANTOMS[case.phantom](4 * case.size, case.seed), geometry,
        gr.Grid(case.size, case.width_mm / case.size),
        spectrum=spectrum, bin_edges_kev=edges.tolist(), photons=case.photons, seed=case.seed,
    )  # fmt: skip
