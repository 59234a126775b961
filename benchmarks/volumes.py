"""How volumes scale with slices and workers: python -m benchmarks.volumes"""

import tempfile
from pathlib import Path

import h5py
import numpy as np

import gpurecon as gr
from benchmarks.common import in_new_process, table

_RUN = """
import gpurecon as gr
from benchmarks.common import timed
source = gr.open_source({path!r}, angles="0:360", axes="rows,channels,views,detectors", pitch=0.2,
                        source_to_axis=132, source_to_detector=180, rows=slice({slices}))
options = dict(grid=gr.Grid(128, 0.3), backend="numba", workers={workers}, threads=1, overwrite=True)
answer = timed(lambda: gr.reconstruct_volume(source, {path!r} + ".zarr", {method}, **options))[1]
"""


def main() -> None:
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
        one, two = (run(100, "None", workers)[0] for workers in (1, 2))
        rows = [[1, f"{one:.1f}", ""], [2, f"{two:.1f}", f"{one / two:.2f}"]]
        table(
            "100 slices of 128²×8, with the cluster's start", ["One-thread workers", "Seconds", "Ratio"], rows
        )


if __name__ == "__main__":
    main()
