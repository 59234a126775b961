"""Many views, and reading a scan, beside earlier commits: python -m benchmarks.earlier [PART…]"""

import subprocess
import sys

import numpy as np

from benchmarks.common import run_parts, table
from benchmarks.release import ROOT, checkout_of
from tests import datasets

_SERVER = """
import os, sys, time, warnings
os.environ["GPURECON_DATA"] = {data!r}
warnings.simplefilter("ignore")
import gpurecon as gr
from tests import datasets
for _ in sys.stdin:
    began = time.perf_counter()
    figure = {work}
    print(time.perf_counter() - began, figure, flush=True)
"""
_QUAIL = (
    "10 * gr.metrics.rmse(gr.reconstruct(datasets.quail()[0], grid=datasets.QUAIL_GRID, "
    "backend='numba').image, datasets.quail()[1]).mean()"
)
_CYLINDER = (
    "gr.align(gr.load(datasets.DATA / 'cylinder', beam='cone', angles='0:360', axes='views,detectors,rows', "
    "flat=50000, pitch=0.37026, source_to_axis=308.7, source_to_detector=457.7)).geometry.offset"
)


def beside(commit: str, work: str, title: str, figure: str, turns: int) -> None:
    """The first turn of each side compiles and imports."""
    command = [sys.executable, "-c", _SERVER.format(data=str(datasets.DATA), work=work)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

    def turn(server: subprocess.Popen) -> list[float]:
        print(file=server.stdin, flush=True)
        return list(map(float, server.stdout.readline().split()))

    with (
        checkout_of(commit) as folder,
        subprocess.Popen(command, cwd=folder, **pipes) as old,
        subprocess.Popen(command, cwd=ROOT, **pipes) as new,
    ):
        before, now = np.min([[turn(old), turn(new)] for _ in range(turns + 1)], axis=0).tolist()
    table(
        title,
        [f"{commit}, s", figure, "Now, s", figure, "Times as fast"],
        [[*before, *now, before[0] / now[0]]],
    )


def quail() -> None:
    beside("3157654", _QUAIL, "The quail from 720 views", "RMSE", turns=1)


def cylinder() -> None:
    beside("3e07c73", _CYLINDER, "Reading, repairing and aligning the cylinder", "Offset", turns=2)


if __name__ == "__main__":
    run_parts(__doc__, {"quail": quail, "cylinder": cylinder})
