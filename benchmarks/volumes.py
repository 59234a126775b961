"""How volumes scale with slices and workers: python -m benchmarks.volumes [PART…]"""

import tempfile
from pathlib import Path

import h5py
import numpy as np

import gpurecon as gr
from benchmarks.common import in_new_process, run_parts, table
from tests import scenes, solids

_RUN = """
import gpurecon as gr
from benchmarks.common import timed
source = gr.open_source({path!r}, angles="0:360", axes="rows,channels,views,detectors", pitch=0.2,
                        source_to_axis=132, source_to_detector=180, rows=slice({slices}))
options = dict(grid=gr.Grid(128, 0.3), backend="numba", workers={workers}, threads=1, overwrite=True)
answer = timed(lambda: gr.reconstruct_volume(source, {path!r} + ".zarr", {method}, **options))[1]
"""


def stacks() -> None:
    clean, rng = gr.simulate.mouse_thorax(views=80, size=128, noise=False), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "stack.h5"))
        with h5py.File(path, "w") as file:
            file["counts"] = rng.poisson(clean.counts, (200, *clean.counts.shape)).astype(np.uint16)
            file["flat"] = clean.flat

        def run(slices: int, method: str, workers: int | None) -> list[float]:
            return in_new_process(_RUN.format(path=path, slices=slices, method=method, workers=workers))

        brief = "gr.L0TDL(start_iterations=2, iterations=1)"
        rows = [[slices, f"{run(slices, brief, None)[1]:.0f}"] for slices in (20, 200)]
        table("Peak memory, in one process", ["Slices", "MB"], rows)
        one, two = (run(97, "None", workers)[0] for workers in (1, 2))
        rows = [[1, f"{one:.1f}", ""], [2, f"{two:.1f}", f"{one / two:.2f}"]]
        table(
            "97 slices of 128²×8, with the cluster's start", ["One-thread workers", "Seconds", "Ratio"], rows
        )


_SLABS = """
import gpurecon as gr
from benchmarks.common import timed
options = dict(grid=gr.Grid(48, 0.45), slab=24, backend="numba", workers={workers}, threads=1, overwrite=True)
answer = timed(lambda: gr.reconstruct_volume(gr.open_source({path!r}), {path!r} + ".zarr", {method},
**options))[1]
"""


_FIXED = "gr.L0TDL(start_iterations=8, iterations=4)"


def _helix(turns: int, folder: str) -> str:
    geometry = solids.cone(48 * turns, 54, 12, 360 * turns, feed=4.0 * turns)
    body = (((0.5, -0.3, 1.0), (8.0, 7.0, 3.0 * turns), 0.02), *solids.INSERTS)
    scan = gr.Scan.from_counts(solids.counts(geometry, 2, solids=body), geometry, 3000, repair=False)
    gr.save(scan, path := Path(folder, f"{turns}.h5"))
    return str(path)


def slabs() -> None:
    with tempfile.TemporaryDirectory() as folder:
        short, tall, brief = (
            _helix(3, folder),
            _helix(30, folder),
            "gr.L0TDL(start_iterations=2, iterations=1)",
        )
        peaks = [
            in_new_process(_SLABS.format(path=path, method=brief, workers=None))[1] for path in (short, tall)
        ]
        table(
            "Peak MB for a helix of 48²×2 slices",
            ["3 turns", "30 turns"],
            [[f"{peak:.0f}" for peak in peaks]],
        )
        one, two = (
            in_new_process(_SLABS.format(path=tall, method=_FIXED, workers=count))[0] for count in (1, 2)
        )
        table(
            "Seconds for the 30 turns, with the cluster's start",
            ["One worker", "Two", "Ratio"],
            [[one, two, one / two]],
        )
        whole, rows = gr.reconstruct(gr.load(short), grid=gr.Grid(48, 0.45)).image, []
        for slab in (12,):
            made = gr.reconstruct_volume(
                short, Path(folder, f"{slab}.zarr"), grid=gr.Grid(48, 0.45), slab=slab
            )[:]
            rows.append([slab, f"{max(map(scenes.relative_error, made, whole)):.2%}"])
        table("Slabs beside the whole volume", ["Slices in a slab", "The worst slice"], rows)


if __name__ == "__main__":
    run_parts(__doc__, {"stacks": stacks, "slabs": slabs})
