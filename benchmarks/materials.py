"""Concentrations in mg/mL, with nothing tuned: python -m benchmarks.materials [PART…]"""

import functools
from typing import NamedTuple

import numpy as np

import gpurecon as gr
from benchmarks.common import RESULTS, Store, rmse, run_parts, table, timed
from tests import cells, datasets, inserts
from tests.xcist import Xcist

HEADER = ["Read at 1, 2, 4 mm", "Agents' RMSE", "In bone"]


def _row(found: inserts.Reading) -> list[str]:
    reads = ", ".join(f"{read:.2f}" for read in found.reads.values())
    return [reads, f"{found.agents_rmse:.3f}", f"{found.false_in_bone:.2f}"]


def reference_scans() -> None:
    arrays, grid = datasets.body_arrays("slice"), datasets.BODY_SLICE_GRID
    names, read = arrays["materials"].tolist(), datasets.body_reading
    ideal = gr.ScannerModel.from_bins(gr.Spectrum.tube(80, {"Al": 2}), arrays["bin_edges_kev"])
    fitted = ideal.calibrated(dict(zip(names, arrays["slab_mm"], strict=True)), arrays["slab_line_integrals"])
    rows = []
    for label, method in (("its start", gr.TV(principal=True)), ("the default", None)):
        image = gr.reconstruct(datasets.body_slice(), method, grid=grid).image
        rows.append([f"Ideal bins: {label}, `decompose`", *_row(read(gr.decompose(image, arrays["basis"])))])
    for label, blurred, model in (
        ("Ideal bins: `reconstruct_materials`", False, ideal),
        ("Blurred: the same, calibrated", True, fitted),
    ):
        maps = gr.reconstruct_materials(datasets.body_slice(blurred), names, model, grid=grid)
        rows.append([label, *_row(read(maps.concentrations))])
    table(f"The body's slice. Calibration: {fitted.calibration}", ["", *HEADER], rows)

    arrays, (full, truth) = datasets.thorax_arrays(), datasets.thorax()
    scan, names = full.select_views(slice(None, None, 8)), arrays["materials"].tolist()
    model = gr.ScannerModel.from_bins(gr.Spectrum.tube(50, {"Al": 1}), arrays["bin_edges_kev"])
    image = gr.reconstruct(scan, grid=datasets.THORAX_GRID).image
    maps = gr.reconstruct_materials(scan, names, model, grid=datasets.THORAX_GRID)
    rebuilt = np.tensordot(model.shares @ model.attenuation(names).T, maps.fractions, 1)
    rows = [["The default", rmse(image, truth), datasets.thorax_iodine_error(image)]]
    rows.append(["Rebuilt from maps", rmse(rebuilt, truth), datasets.thorax_iodine_error(rebuilt)])
    table("The thorax", ["", "RMSE, 1/cm", "Iodine RMSE, mg/mL"], rows)


class Case(NamedTuple):
    agents: dict[str, float]
    kvp: float
    edges: tuple[float, ...]
    photons: float
    views: int
    response: tuple[float, float]  # the blur in keV, and the tail
    grid: gr.Grid

    def __str__(self) -> str:
        agents = " and ".join(f"{amount:g} {agent}" for agent, amount in self.agents.items())
        kind = "Cone" if self.grid.slices else "Slice"
        return f"{kind}, {agents}, {self.views} views, {self.photons:g} photons"


SIX_BINS = (20, 27, 33.2, 41, 50.2, 60, 80)
HELD_OUT = [
    Case({"I": 8, "Gd": 12}, 80, SIX_BINS, 30_000, 100, (2.5, 0.25), gr.Grid(224, 0.16)),
    Case({"Ba": 10}, 70, (22, 30, 37.4, 48, 70), 8000, 160, (3.5, 0.2), gr.Grid(200, 0.15)),
    Case(
        {"I": 10, "Yb": 15}, 100, (24, 33.2, 42, 52, 61.3, 74, 100), 50_000, 90, (2, 0.35), gr.Grid(256, 0.15)
    ),
    Case({"I": 10, "Gd": 10}, 80, SIX_BINS, 20_000, 120, (3, 0.3), gr.Grid(128, 0.15, 36)),
]


def _simulated(case: Case, model: gr.ScannerModel, seed: int) -> tuple[gr.simulate.Simulation, list]:
    size, width = case.grid.shape[0], case.grid.shape[0] * case.grid.spacing
    common = {
        "angles_deg": gr.simulate.full_turn(case.views), "source_to_axis": 3 * width,
        "source_to_detector": 4 * width, "detectors": 3 * size // 2, "pitch": 0.93 * case.grid.spacing,
    }  # fmt: skip
    slices = case.grid.slices
    geometry = gr.ConeBeam(rows=3 * slices // 2, **common) if slices else gr.FanBeam(**common)
    phantom, placed = inserts.body(case.grid, case.agents, seed, fine=2 if slices else 4)
    return gr.simulate.measure(
        phantom, geometry, case.grid, model=model, photons=case.photons, seed=seed
    ), placed


def held_out() -> None:
    """One insert's reading is mostly noise, so each slice is a mean over bodies."""
    rows = []
    for first_seed, case in enumerate(HELD_OUT):
        tube = gr.Spectrum.tube(case.kvp, {"Al": 2})
        width = case.grid.shape[0] * case.grid.spacing
        real = gr.ScannerModel.from_bins(tube, case.edges, gr.DetectorResponse.blurred(*case.response))
        fitted = gr.ScannerModel.from_bins(tube, case.edges).calibrated(
            *inserts.slabs(real, case.agents, width, first_seed)
        )
        readings = []
        for seed in range(100 + first_seed, 104 if case.grid.slices else 120, len(HELD_OUT)):
            made, placed = _simulated(case, real, seed)
            maps = gr.reconstruct_materials(made.scan, made.basis.names, fitted, grid=made.grid)
            truth = made.basis.concentrations(made.fractions)
            readings.append(inserts.reading(maps.concentrations, truth, placed, case.grid.spacing))
        smallest = [each.reads[1] for each in readings]
        mean = inserts.Reading(
            reads={size: np.mean([each.reads[size] for each in readings]) for size in readings[0].reads},
            agents_rmse=float(np.mean([each.agents_rmse for each in readings])),
            false_in_bone=float(np.mean([each.false_in_bone for each in readings])),
        )
        rows.append([case, len(readings), f"{min(smallest):.2f} to {max(smallest):.2f}", *_row(mean)])
    table("Other bodies, with blurred bins", ["", "Bodies", "Each at 1 mm", *HEADER], rows)


def xcist() -> None:
    rows = []

    def judge(label: str, case: Xcist, model: gr.ScannerModel) -> None:
        worst_rod, noise, worst_hu = case.judged(case.maps(model))
        rows.append([label, f"{worst_rod:.2f}", f"{noise:.2f}", f"{worst_hu:+.0f}"])

    for kind in ("plain", "bowtie", "scatter", "helix", "dual", "head"):
        case = Xcist(f"{kind}_1")
        judge(f"{kind}, from slabs in each cell", case, case.calibrated())
    case = Xcist("bowtie_1")
    judge("bowtie, from slabs in the middle cell", case, case.calibrated(each_cell=False))
    for kind in ("bowtie", "dual"):
        vials = Xcist(f"{kind}_0")
        model = gr.materials.calibrated_on_vials(vials.nominal, vials.scan, *vials.vials(), grid=vials.grid)
        judge(f"{kind}, from vials", Xcist(f"{kind}_1"), model)
    table("XCIST", ["", "Worst rod, mg/mL", "Noise, mg/mL", "Water and fat at 70 keV, HU"], rows)


def uneven_cells() -> None:
    rows = []
    for label, faults in {
        "Even cells": {},
        "Thresholds that differ by 1 keV": {"spread_kev": 1},
        "A fifth of the open beam lost": {"loss": 0.2},
        "Both, behind a bowtie": {"spread_kev": 1, "loss": 0.2, "bowtie_mm": 4},
    }.items():
        detector = cells.detector(**faults)
        model = cells.NOMINAL.calibrated(*detector.slabs())
        maps = gr.reconstruct_materials(detector.scan(), cells.NAMES, model, grid=cells.GRID)
        rows.append([label, f"{cells.worst_rod(maps):.1%}", f"{cells.rings(maps):.2f}"])
    table("A mouse on uneven cells", ["", "Worst rod", "Rings, mg/mL"], rows)


def error_bars(scans: int = 12) -> None:
    """Of water and of iodine, in three rods and in plain water."""
    detector = cells.detector(photons=2e4)
    model = cells.NOMINAL.calibrated(*detector.slabs())
    regions = cells.rod_masks() | {"water": gr.Circle(row=30, column=31, radius=4)}

    def statistics(seed: int, repeats: int) -> list:
        maps = gr.reconstruct_materials(
            detector.scan(seed), cells.NAMES, model, grid=cells.GRID, repeats=repeats
        )
        return gr.metrics.region_statistics(maps, regions)

    found = [statistics(seed, 20 if seed < scans else 0) for seed in range(5 * scans)]
    means = np.array([[region.mean for region in each] for each in found])
    errors = np.array([[region.standard_error for region in each] for each in found[:scans]])
    # Each scan's error bar is tried on every scan's mean.
    covered = np.abs(means - means.mean(axis=0))[:, None] <= 1.96 * errors
    over_truth = np.sqrt((errors**2).mean(axis=0)) / means.std(axis=0, ddof=1)
    rows = [
        [name, *(f"{covered[..., at, plane].mean():.0%}, {over_truth[at, plane]:.2f}" for plane in range(2))]
        for at, name in enumerate(regions)
    ]
    table(
        f"95% intervals cover {covered.mean():.1%}; by region, with the error over the true one",
        ["", *cells.NAMES],
        rows,
    )


def against_rtk(store: Store) -> None:
    """RTK gets the true model, and for each map the best of all its runs."""
    from benchmarks.rtk import Rtk

    case = Case({"I": 10}, 80, (20, 27, 33.2, 41, 55, 80), 10_000, 40, (3, 0.3), gr.Grid(56, 0.4, 16))
    fine = gr.ScannerModel.from_bins(
        gr.Spectrum.tube(80, {"Al": 2}), case.edges, gr.DetectorResponse.blurred(3, 0.3)
    )
    counted = np.flatnonzero(fine.shares.max(axis=0) > 1e-5)[::3]  # RTK's time grows with the energies
    model = gr.ScannerModel(fine.energies_kev[counted], fine.spectra[:, counted])
    made = _simulated(case, model, 7)[0]
    truth, names = made.basis.concentrations(made.fractions), made.basis.names

    def errors(maps: np.ndarray) -> list[float]:
        return np.sqrt(((np.maximum(maps, 0) - truth) ** 2).mean(axis=(0, 2, 3))).tolist()

    def theirs(contrast: int, weight: float, bone: int = 1) -> list[float]:
        """A map's unit makes its peak `contrast`, which sets where Green's prior turns from square to TV."""
        unit, peer = truth.max(axis=(0, 2, 3)) / contrast, Rtk(made.scan.geometry, made.grid)
        attenuation = model.attenuation(names) * (unit / made.basis.mg_per_ml_of_one())[:, None]
        spectra, weights = model.shares * made.flat[:, None], weight / contrast * np.array([1, bone, 1])
        return errors(
            peer.one_step(made.counts, spectra, attenuation, weights, 0 * truth) * unit[:, None, None]
        )

    def ours() -> list[float]:
        return errors(gr.reconstruct_materials(made.scan, names, model, grid=made.grid).concentrations)

    tried = {
        each: store.value(f"rtk {each}", functools.partial(theirs, *each))
        for each in ((3, 0.03), (3, 0.1), (3, 0.15, 6), (10, 0.1, 6), (30, 0.1, 6), (100, 0.1, 6))
    }
    table(
        "RTK's runs",
        ["Peak, weight, bone's factor", *names],
        [[each, *found] for each, found in tried.items()],
    )
    best = min(tried, key=lambda each: np.prod(tried[each]))
    Rtk(made.scan.geometry, made.grid).fdk(made.scan.sinogram[:, 0])  # loads ITK
    ours()
    (found, seconds), (_, their_seconds) = timed(ours), timed(lambda: theirs(*best))
    rows = [
        ["RTK", *np.min(list(tried.values()), axis=0).tolist(), their_seconds],
        ["gpurecon", *found, seconds],
    ]
    table(f"A five-bin cone. {case}. RMSE in mg/mL", ["", *names, "Seconds"], rows)


if __name__ == "__main__":
    rtk = functools.partial(against_rtk, Store(RESULTS / "materials"))
    run_parts(
        __doc__,
        {
            "reference": reference_scans,
            "held-out": held_out,
            "xcist": xcist,
            "cells": uneven_cells,
            "error-bars": error_bars,
            "rtk": rtk,
        },
    )
