"""The default's time for each shape of scan, warm and side by side: python -m benchmarks.shapes [PART…]"""

import os
from typing import Any

import numba
import numpy as np

import gpurecon as gr
from benchmarks import spread
from benchmarks.common import rmse, run_parts, table, timed
from benchmarks.workload import thorax
from tests import datasets, solids

THREADS = numba.config.NUMBA_NUM_THREADS


def default(scan: gr.Scan, grid: gr.Grid, method: Any = None) -> np.ndarray:
    return gr.reconstruct(scan, method, grid=grid, backend="numba", progress=False).image


def by_turns(
    name: str, first: Any, second: Any, truths: tuple[np.ndarray, np.ndarray], rounds: int = 2
) -> list[str]:
    """Each one's best time and its RMSE, and the first's time over the second's."""
    runs = [[timed(work) for work in (first, second)] for _ in range(rounds)]
    seconds = np.min([[each[1] for each in run] for run in runs], axis=0)
    errors = [rmse(image, truth) for (image, _), truth in zip(runs[-1], truths, strict=True)]
    return [
        name,
        f"{seconds[0]:.3g}",
        f"{errors[0]:.4f}",
        f"{seconds[1]:.3g}",
        f"{errors[1]:.4f}",
        f"{seconds[0] / seconds[1]:.1f}",
    ]


def against_svmbir() -> None:
    from benchmarks.peers import Svmbir

    geometry, grid = thorax().scan.geometry.with_joined_cells(2), gr.Grid(128, 0.3)
    slices = [
        gr.simulate.measure(
            gr.simulate.phantoms.thorax(512, seed),
            geometry,
            grid,
            spectrum=gr.Spectrum.tube(50, {"Al": 1.5}),
            bin_edges_kev=[16, 50],
            photons=5000,
            seed=seed,
        )
        for seed in range(16)
    ]
    stack = gr.Scan(
        [each.scan.sinogram for each in slices], geometry, weights=[each.scan.weights for each in slices]
    )
    rows = []
    for name, scan, own, truth in (
        ("The thorax", *thorax()[:3]),
        ("Sixteen one-channel slices of 128²", stack, grid, np.stack([each.truth for each in slices])),
    ):
        rows.append(
            by_turns(name, Svmbir(scan, own, THREADS), lambda s=scan, g=own: default(s, g), (truth, truth), 3)
        )
    table("Beside svmbir", ["", "svmbir, s", "RMSE", "gpurecon, s", "RMSE", "Ratio"], rows)


def _thorax(size: int, channels: int, photons: float = 5000) -> gr.simulate.Simulation:
    return spread.simulated(spread.Case("thorax", 38.4, size, 50, channels, 80, photons, cells_per_pixel=2))


def _ellipsoids(side: int) -> tuple[gr.Scan, gr.Grid, np.ndarray]:
    geometry = solids.cone(
        60, side * 5 // 4, side * 5 // 4, source_to_axis=100, source_to_detector=160, pitch=30 / side
    )
    grid, body = gr.Grid(side, 20 / side, side), (((0.5, -0.3, 0.8), (8.0, 7.0, 8.0), 0.02), *solids.INSERTS)
    counts = np.random.default_rng(0).poisson(3000 * np.exp(-solids.line_integrals(geometry, body, 1)))
    return (
        gr.Scan.from_counts(counts, geometry, 3000, repair=False),
        grid,
        solids.picture(grid, body, 1)[:, None],
    )


def growth() -> None:
    rows = []
    for name, sizes in (
        ("1024²×8 and 256²×8", ((1024, 8), (256, 8))),
        ("100 channels and 8, at 256²", ((256, 100), (256, 8))),
    ):
        made = [_thorax(*size) for size in sizes]
        works = [lambda each=each: default(each.scan, each.grid) for each in made]
        rows.append(by_turns(name, *works, (made[0].truth, made[1].truth)))
    large, small = _ellipsoids(256), _ellipsoids(128)
    default(*_ellipsoids(32)[:2])
    rows.append(
        by_turns(
            "256³ and 128³, from 60 views",
            lambda: default(*large[:2]),
            lambda: default(*small[:2]),
            (large[2], small[2]),
            1,
        )
    )
    table("Growth", ["", "First, s", "RMSE", "Second, s", "RMSE", "Ratio"], rows)


def shortcuts() -> None:
    """What the shortcuts cost in error, and save in time."""
    rows = []
    for case in [*spread.TEXTURED, *spread.HELD_OUT[1::3]]:
        made = spread.simulated(case)
        works = [
            lambda m=method, each=made: default(each.scan, each.grid, m)
            for method in (gr.L0TDL(shortcuts=False), None)
        ]
        rows.append(by_turns(str(case), *works, (made.truth, made.truth), 1))
    table("Without shortcuts, and with them", ["", "Without, s", "RMSE", "With, s", "RMSE", "Ratio"], rows)


def against_mbirjax() -> None:
    """One channel of the body's cone. mbirjax's time includes its compiling."""
    os.environ.setdefault("MBIRJAX_NUM_CPU_DEVICES", "1")  # which still uses every core
    import mbirjax

    (scan, truth), grid, judged = datasets.body_cone(), datasets.BODY_CONE_GRID, datasets.JUDGED_SLICES
    cone, one = scan.geometry, gr.Scan(scan.sinogram[:, :1], scan.geometry, weights=scan.weights[:, :1])
    views = np.ascontiguousarray(one.sinogram[:, 0].swapaxes(0, 1))
    model = mbirjax.ConeBeamModel(
        views.shape,
        np.radians(cone.angles_deg),
        source_detector_dist=cone.source_to_detector,
        source_iso_dist=cone.source_to_axis,
    )
    model.set_params(delta_det_channel=cone.pitch, delta_det_row=cone.row_pitch, verbose=0)
    model.set_params(recon_shape=(*grid.shape, grid.slices), delta_voxel=grid.pixel)

    def theirs() -> np.ndarray:
        return np.array(model.recon(views, weights=np.exp(-views))[0]).transpose(2, 0, 1)[judged, None]

    default(one, gr.Grid(128, 0.3, 4))
    row = by_turns(
        "One channel of the body's cone",
        theirs,
        lambda: default(one, grid)[judged],
        (truth[judged, :1],) * 2,
        1,
    )
    table("Beside mbirjax", ["", "mbirjax, s", "RMSE", "gpurecon, s", "RMSE", "Ratio"], [row])


if __name__ == "__main__":
    run_parts(
        __doc__,
        {"svmbir": against_svmbir, "growth": growth, "shortcuts": shortcuts, "mbirjax": against_mbirjax},
    )
