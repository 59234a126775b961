"""Image quality by what can be found and measured: python -m benchmarks.tasks [PART…]"""

import numpy as np

import gpurecon as gr
from benchmarks.common import run_parts, table
from tests import lesions, random_scans, scenes
from tests.lesions import Protocol

METHODS = {"Default": None, "`restoration=0`": gr.L0TDL(restoration=0), "Hann FBP": gr.FBP("hann")}
COMPARED = {name: METHODS[name] for name in ("Default", "Hann FBP")}
REGIONS = 400


def _cells(found: dict[str, lesions.Found]) -> list[str]:
    return [f"{each.detectability:.2f}, {each.kept:.2f}" for each in found.values()]


def faint_lesions() -> None:
    protocols = [
        Protocol("flat", 141, 80, 6, 5000, 5),
        Protocol("curved", 140, 253, 3, 12_000, 7),
        Protocol("parallel", 133, 160, 1, 20_000, 4),
        Protocol("cone", 59, 47, 2, 8000, 5),
    ]
    rows = [
        [each, f"{each.diameter:g}", *_cells(lesions.lesions_found(each, COMPARED, REGIONS, seed))]
        for seed, each in enumerate(protocols)
    ]
    table("Faint lesions: d′, and the contrast kept", ["Scan", "Pixels across", *COMPARED], rows)


def faint_iodine() -> None:
    protocols = [
        Protocol("flat", 151, 120, 6, 20_000, 6),
        Protocol("curved", 127, 240, 3, 5000, 7),
        Protocol("flat", 140, 90, 4, 50_000, 4.5),
        Protocol("cone", 59, 37, 3, 4000, 5),
    ]
    methods = {"Default": None}
    rows = [
        [each, f"{each.diameter:g}", *_cells(lesions.iodine_found(each, methods, REGIONS, seed))]
        for seed, each in enumerate(protocols)
    ]
    header = ["Scan", "Pixels across", *methods, "Hann FBP, `decompose`"]
    table("2 mg/mL of iodine: d′, and the concentration kept", header, rows)


def noise_and_edges(scans: int = 24, contrasts: tuple[float, ...] = (0.03, 0.1, 1.0)) -> None:
    """One channel of 160² pixels from 180 views of 10,000 photons. Each rod is 26 pixels across."""
    geometry, grid, tissue = scenes.geometry(views=180, detectors=163), gr.Grid(160, 0.15), 0.06
    places = 6.3 * np.exp(2j * np.pi * (np.arange(len(contrasts)) / len(contrasts) + 0.07))
    rods = [
        (at.real, at.imag, 13 * grid.pixel, tissue * each) for at, each in zip(places, contrasts, strict=True)
    ]
    expected = 1e4 * np.exp(-scenes.line_integrals(geometry, [(0, 0, 11, tissue), *rods]))
    counts = np.random.default_rng(0).poisson(expected, (scans, *expected.shape))
    circles = [
        gr.Circle(row=79.5 - y / grid.pixel, column=79.5 + x / grid.pixel, radius=radius / grid.pixel)
        for x, y, radius, _ in rods
    ]
    rows = []
    for name, method in METHODS.items():
        images = np.concatenate(
            [
                gr.reconstruct(gr.Scan.from_counts(each, geometry, 1e4), method, grid=grid).image
                for each in counts
            ]
        )
        noise = gr.metrics.noise_power_spectrum(images[:, 64:96, 64:96])
        mean_frequency = noise.frequency @ noise.power / noise.power.sum()
        edges = [gr.metrics.edge_response(images, circle).half_frequency for circle in circles]
        figures = [f"{each:.2f}" for each in (mean_frequency, *edges)]
        rows.append([name, f"{np.sqrt(noise.variance) / tissue:.1%}", *figures])
    header = ["", "Noise", "Its mean frequency", *(f"Edge of {each:.0%}" for each in contrasts)]
    table("Noise and edges, in cycles for each pixel", header, rows)


def any_scan(scans: int = 50, first_seed: int = 1000) -> None:
    cases = map(random_scans.drawn, range(first_seed, first_seed + scans))
    ratios = [
        random_scans.over_best_fbp(gr.reconstruct(each.scan, grid=each.grid).image, each) for each in cases
    ]
    rows = [
        [name, *(f"{ratio:.2f}" for ratio in pick(ratios, axis=0))]
        for name, pick in (("Median", np.median), ("Worst", np.max))
    ]
    table(f"The error on {scans} random scans, over the best FBP's", ["", "Whole image", "Soft tissue"], rows)


if __name__ == "__main__":
    parts = {"lesions": faint_lesions, "iodine": faint_iodine, "edges": noise_and_edges, "random": any_scan}
    run_parts(__doc__, parts)
