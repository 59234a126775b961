"""Cone beams: accuracy, speed beside RTK, memory and quality. python -m benchmarks.cone [PART…]"""

import itertools
import tempfile
from pathlib import Path

import numpy as np

import gpurecon as gr
from benchmarks.common import RESULTS, in_new_process, run_parts, side_by_side, table, timed
from tests import datasets, scenes, solids


def _rmse(image: np.ndarray, truth: np.ndarray) -> str:
    return f"{10 * gr.metrics.rmse(image, truth, whole=True).mean():.4f}"


def against_rtk() -> None:
    from benchmarks.rtk import Rtk

    body = (((0.5, -0.3, 0.8), (8.0, 7.0, 6.0), 0.02), *solids.INSERTS)
    helix = solids.cone(20, 120, 90, -500, feed=6, offset=2.1, row_offset=-1.7, roll_deg=3.5, row_pitch=0.28)
    grid = gr.Grid((100, 110), 0.17, 75, 0.18, 0.8)
    volume, exact = solids.picture(grid, body), solids.line_integrals(helix, body, 3)
    ours, theirs = gr.Projector(helix, grid)(volume), Rtk(helix, grid).project(volume)
    pairs = {"gpurecon, exact": (ours, exact), "RTK, exact": (theirs, exact), "gpurecon, RTK": (ours, theirs)}
    rows = [[name, f"{scenes.relative_error(*pair):.2%}"] for name, pair in pairs.items()]
    table("Projection with offsets, roll and helix", ["", "Difference"], rows)

    (scan, truth), grid, rows = datasets.body_cone(), datasets.BODY_CONE_GRID, []
    peer, operator = Rtk(scan.geometry, grid), gr.Projector(scan.geometry, grid, "numba")
    for count in (1, 6):
        seconds = side_by_side(
            lambda count=count: [peer.back_project(peer.project(truth[:, each])) for each in range(count)],
            lambda count=count: operator.T(operator(truth[:, :count])),
            rounds=2,
        )
        rows.append([f"The pair, {count} channel(s)", *seconds, seconds[0] / seconds[1]])
    table("The body's cone, on 128²×64", ["", "RTK, s", "gpurecon, s", "Ratio"], rows)

    works = {
        "RTK's FDK": lambda: np.stack([peer.fdk(scan.sinogram[:, each]) for each in range(6)], axis=1),
        "FDK": lambda: gr.reconstruct(scan, gr.FBP(), grid=grid, backend="numba").image,
        "The default": lambda: gr.reconstruct(scan, grid=grid, backend="numba").image,
    }
    runs, judged = [[timed(work) for work in works.values()] for _ in range(2)], datasets.JUDGED_SLICES
    seconds = np.min([[each[1] for each in run] for run in runs], axis=0)
    rows = [
        [name, own, _rmse(image[judged], truth[judged]), own / seconds[0]]
        for name, own, (image, _) in zip(works, seconds, runs[-1], strict=True)
    ]
    table("Its six channels", ["", "Seconds", "RMSE", "Times RTK's FDK"], rows)


def walnut() -> None:
    from benchmarks.rtk import Rtk

    scan = datasets.walnut()
    peer = Rtk(scan.geometry, gr.Grid())
    gr.reconstruct(solids.noisy(1)[0], gr.L0TDL(rounds=1), backend="numba")  # which loads the kernels
    with tempfile.TemporaryDirectory() as folder:
        paths = (Path(folder, f"{count}.zarr") for count in itertools.count())
        works = {
            "RTK's FDK": lambda: peer.fdk(scan.sinogram[:, 0]),
            "FDK": lambda: gr.reconstruct(scan, gr.FBP(), backend="numba"),
            "FDK, streamed": lambda: gr.reconstruct_volume(scan, next(paths), gr.FBP(), backend="numba"),
        }
        seconds = dict(zip(works, side_by_side(*works.values(), rounds=2), strict=True))
    result, seconds["The default"] = timed(lambda: gr.reconstruct(scan, backend="numba"))
    rows = [[name, own, own / seconds["RTK's FDK"], own / seconds["FDK"]] for name, own in seconds.items()]
    table(
        f"The walnut, in {result.method.rounds} rounds",
        ["", "Seconds", "Times RTK's FDK", "Times ours"],
        rows,
    )
    RESULTS.mkdir(exist_ok=True)
    results = {"FDK": gr.reconstruct(scan, gr.FBP("hann")), "The default": result}
    gr.plot.cuts(results, window=(0, 0.06)).savefig(RESULTS / "walnut.png", dpi=100)


_PEAK = """
import gpurecon as gr
scan = gr.load({path!r})
open("/proc/self/clear_refs", "w").write("5")  # the peak starts again from here
method = gr.L0TDL(start_iterations=2, iterations=2)
gr.reconstruct(scan, method, grid=gr.Grid(256, 0.09, 256), backend="numba")
answer = scan.sinogram.nbytes + scan.weights.nbytes
"""


def memory() -> None:
    """Every iteration holds the same arrays, so two of each stage show the peak."""
    geometry = solids.cone(60, 300, 300, source_to_axis=100, source_to_detector=160, pitch=0.125)
    lines = solids.line_integrals(geometry, samples=1)[:, None] / np.arange(1, 4, 0.5)[:, None, None]
    with tempfile.TemporaryDirectory() as folder:
        counts = np.random.default_rng(0).poisson(3000 * np.exp(-lines))
        gr.save(gr.Scan.from_counts(counts, geometry, 3000, repair=False), path := Path(folder, "scan.h5"))
        scan_bytes, peak = in_new_process(_PEAK.format(path=str(path)))
    rows = [[f"{peak:.0f}", f"{scan_bytes / 2**20:.0f}", f"{(peak * 2**20 - scan_bytes) / 256**3 / 6:.1f}"]]
    table(
        "The default at 256³×6",
        ["Peak MiB", "The scan", "Bytes for a voxel and channel, beside the scan"],
        rows,
    )


def quality() -> None:
    (scan, truth), judged, rows = datasets.body_cone(), datasets.JUDGED_SLICES, []
    for name, method, grid in (
        ("FDK, Hann", gr.FBP("hann"), datasets.BODY_CONE_GRID),
        ("The default's start", gr.TV(principal=True), datasets.BODY_CONE_GRID),
        ("The default", None, datasets.BODY_CONE_GRID),
        ("The default, asked only for those slices", None, gr.Grid(128, 0.3, 40)),
    ):
        result, seconds = timed(lambda method=method, grid=grid: gr.reconstruct(scan, method, grid=grid))
        image = result.image[judged] if grid.slices == 64 else result.image
        rows.append([name, _rmse(image, truth[judged]), f"{seconds:.0f}"])
    table("The body's cone, slices 12 to 51", ["", "RMSE", "Seconds"], rows)


def helix() -> None:
    """The same mouse, with the same views and photons through each voxel."""
    rows = []
    for name, protocol in (("Circle", gr.simulate.mouse_cone), ("Helix", gr.simulate.mouse_helix)):
        made = protocol()
        images = (gr.reconstruct(made.scan, each, grid=made.grid).image for each in (gr.FBP("hann"), None))
        rows.append([name, *(_rmse(image[4:-4], made.truth[4:-4]) for image in images)])
    table("The simulated mouse, without 4 slices at each end", ["", "FBP, Hann", "The default"], rows)


def cylinder() -> None:
    """Two FDKs of separate views differ by √2 times the noise of each, which gives the reference's own."""
    counts, geometry = datasets.cylinder_counts()
    scan = gr.align(gr.bin_detectors(gr.Scan.from_counts(counts, geometry, 50_000), 2))
    even, odd = (scan.select_views(slice(first, None, 2)) for first in (0, 1))
    grid, hann = gr.Grid(176, 0.5, 120), gr.FBP("hann")
    reference = gr.reconstruct(odd, hann, grid=grid).image
    results = {
        "FDK": gr.reconstruct(even, hann, grid=grid),
        "ℓ0TDL": gr.reconstruct(even, grid=grid),
    }
    errors = np.array([datasets.ring_free_error(each.image, reference, 0.5) for each in results.values()])
    cleaner = np.sqrt(errors**2 - (1 - 60 / 300) * errors[0] ** 2 / 2)
    rows = [[name, *values] for name, values in zip(results, np.c_[errors, cleaner].tolist(), strict=True)]
    title = f"The cylinder: offset {scan.geometry.offset:.2f} mm, roll {scan.geometry.roll_deg:.2f}°"
    table(title, ["", "Against the other 60", "Estimated against 300"], rows)
    RESULTS.mkdir(exist_ok=True)
    gr.plot.cuts(results, at=(32, 70, 88), window=(0, 0.03)).savefig(RESULTS / "cylinder.png", dpi=100)


if __name__ == "__main__":
    parts = {
        "rtk": against_rtk,
        "walnut": walnut,
        "memory": memory,
        "quality": quality,
        "helix": helix,
        "cylinder": cylinder,
    }
    run_parts(__doc__, parts)
