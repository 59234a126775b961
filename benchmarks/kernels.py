"""What each CUDA kernel uses, and roofline estimates: python -m benchmarks.kernels

It needs the "nvrtc" extra and a C++ compiler, but no GPU. Nothing here is a measured time.
"""

import collections
import math
from typing import Any
from unittest import mock

import numpy as np

import gpurecon as gr
from benchmarks.common import table
from benchmarks.workload import Workload, thorax
from gpurecon.backends import get_backend
from gpurecon.backends.numba import NumbaBackend
from gpurecon.run.setup import set_up
from gpurecon.solver.problem import Problem
from tests import nvrtc, scenes
from tests.emulator import stand_in

FLOPS, BANDWIDTH = 19.5e12, 1.555e12  # an A100's data sheet: float32, and bytes of device memory
STAGE_SECONDS = 3e-6  # assumed, between two stages of a launch


def bound(operations: float, moved: float) -> float:
    return max(operations / FLOPS, moved / BANDWIDTH)


def launches() -> dict[str, int]:
    """Of one iteration at Table 1, counted in the emulator."""
    scan, grid, _ = scenes.noisy(8, views=80)
    with stand_in.installed() as machine:
        problem = Problem.of(scan, grid, get_backend("cuda"))
        method = gr.L0TDL.paper(scenes.random_dictionary(patch=8, channels=8))
        setup = set_up(method, problem)
        machine.launches.clear()
        setup.solver.step(setup.run.state, 0)
        return dict(machine.launches)


def needs_by_kernel() -> dict[str, Any]:
    """Nine of the ten subsets are in the sweep, and Algorithm I is one kernel."""
    needs = {name: np.array(values) for name, values in Workload("numba").needs().items()}
    forward, back = needs.pop("project"), needs.pop("back_project")
    smoothing = sum(needs.pop(name) for name in ("l0_right_side", "cuFFT", "l0_solve"))
    return {
        "sweep": 0.9 * (forward + back),
        "project": forward / 10,
        "back_project": back / 10,
        **needs,
        "l0_planes": smoothing,
    }


class Tally(NumbaBackend):
    """Adds up, for the main steps of a run, their stages on a GPU and their bounds."""

    def __init__(self) -> None:
        super().__init__()
        self.stages: dict[str, float] = collections.defaultdict(float)
        self.seconds: dict[str, float] = collections.defaultdict(float)

    def _add(self, name: str, stages: int, operations: float, moved: float) -> None:
        self.stages[name] += stages
        self.seconds[name] += bound(operations, moved)

    def _add_steps(self, image: Any, steps: Any) -> None:
        for (rays, measured, _), _ in steps:
            shadows = math.prod(image.shape[:2]) * rays.views * (45 + 4 * (12 + 2 * measured.shape[3]))
            self._add("Sweeps", 2, 2 * shadows, 16 * (image.size + measured.size))

    def sweep(self, image: Any, steps: Any, *rest: Any) -> Any:
        self._add_steps(image, steps)
        return super().sweep(image, steps, *rest)

    def curvatures(self, need: Any, steps: Any) -> Any:
        self._add_steps(need, steps)
        return super().curvatures(need, steps)

    def tv_denoise(self, image: Any, threshold: Any, dual: Any, steps: int, *rest: Any) -> Any:
        self._add("TV", steps + 1, 50 * (steps + 1) * image.size, 24 * (steps + 1) * image.size)
        return super().tv_denoise(image, threshold, dual, steps, *rest)

    def code_patches(self, image: Any, lattice: Any, moments: Any, atoms: Any, *rest: Any) -> Any:
        codes = super().code_patches(image, lattice, moments, atoms, *rest)
        counts, size = codes.counts.astype(float), len(atoms.gram)
        coded = size * (counts > 0).sum()
        self._add("Coding", 2, 64 * coded + size * (counts * (counts + 1)).sum(), 8 * coded)
        return codes

    def l0_smooth(self, image: Any, penalty: float, schedule: Any, **options: Any) -> Any:
        values = (len(schedule) + 1) * image.size
        self._add("Algorithm I", 3 * (len(schedule) + 1), 102 * values, 44 * values)
        return super().l0_smooth(image, penalty, schedule, **options)


def default_call() -> None:
    (scan, grid, *_), tally = thorax(), Tally()
    with mock.patch("gpurecon.backends._numba", return_value=tally):
        gr.reconstruct(scan, grid=grid, backend="numba")
    steps = {name: (tally.stages[name], tally.seconds[name]) for name in tally.stages}
    steps["All"] = sum(tally.stages.values()), sum(tally.seconds.values())
    rows = [
        [name, f"{stages:.0f}", f"{1000 * seconds:.1f}", f"{1000 * (seconds + stages * STAGE_SECONDS):.1f}"]
        for name, (stages, seconds) in steps.items()
    ]
    table("The default on the thorax", ["Step", "Stages", "Estimated bound, ms", "With 3 µs a stage"], rows)


def main() -> None:
    used = {}
    for file, defines in nvrtc.variants(8, [(8, 1)]):
        for name, usage in nvrtc.compile_for(file, defines, 80).items():
            used.setdefault(name, usage)
    counted, rows, total = launches(), [], 0.0
    for name, (operations, moved) in needs_by_kernel().items():
        total += (milliseconds := 1000 * bound(operations, moved))
        rows.append([
            name, *used.pop(name)[:2], counted[name], f"{moved / 1e6:.0f}", f"{operations / 1e9:.3f}",
            f"{milliseconds:.3f}",
        ])  # fmt: skip
    rows += [[name, *usage[:2], counted.get(name, 0), "", "", ""] for name, usage in used.items()]
    rows.append(["CuPy's own", "", "", counted["CuPy's own"], "", "", ""])
    rows.append(["All", "", "", sum(counted.values()), "", "", f"{total:.2f}"])
    header = ["Kernel", "Registers", "Shared bytes", "Launches", "MB", "GFLOP", "Estimated bound, ms"]
    table("One iteration at Table 1, for sm_80", header, rows)
    default_call()


if __name__ == "__main__":
    main()
