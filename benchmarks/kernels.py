"""What each CUDA kernel uses, and a roofline estimate: python -m benchmarks.kernels

It needs the "nvrtc" extra and a C++ compiler, but no GPU. Nothing here is a measured time.
"""

import gpurecon as gr
from benchmarks.common import table
from benchmarks.workload import Workload
from gpurecon.backends import get_backend
from gpurecon.solver.choose import choose_settings
from gpurecon.solver.problem import Problem
from tests import nvrtc, scenes
from tests.emulator import stand_in

FLOPS, BANDWIDTH = 19.5e12, 1.555e12  # an A100's data sheet: float32, and bytes of device memory


def launches() -> dict[str, int]:
    """Of one iteration at Table 1, counted in the emulator. They do not depend on the image's size."""
    scan, grid, _ = scenes.noisy(8, views=80)
    with stand_in.installed() as machine:
        problem = Problem.of(scan, grid, get_backend("cuda"))
        method = gr.L0TDL.paper(scenes.random_dictionary(patch=8, channels=8))
        method, data, start, *_ = choose_settings(method, problem)
        solver = method.solver(data)
        state = solver.start(start)
        machine.launches.clear()
        solver.step(state, 0)
        return dict(machine.launches)


def main() -> None:
    used = {}
    for file, defines in nvrtc.variants(8, [(8, 1)]):
        for name, usage in nvrtc.compile_for(file, defines, 80).items():
            used.setdefault(name, usage)
    counted, rows, total = launches(), [], 0.0
    work = Workload("numba")
    for name, (operations, moved) in work.needs().items():
        bound = 1000 * max(operations / FLOPS, moved / BANDWIDTH)
        total += bound
        rows.append([
            name, *(used[name][:2] if name in used else ("", "")), counted[name],
            f"{moved / 1e6:.0f}", f"{operations / 1e9:.3f}", f"{bound:.3f}",
        ])  # fmt: skip
    rows.append(["CuPy's own", "", "", counted["CuPy's own"], "", "", ""])
    rows.append(["All", "", "", sum(counted.values()), "", "", f"{total:.2f}"])
    rows += [[name, *usage[:2], 0, "", "", ""] for name, usage in used.items() if name not in counted]
    header = ["Kernel", "Registers", "Shared bytes", "Launches", "MB", "GFLOP", "Estimated bound, ms"]
    table("One iteration at Table 1, for sm_80", header, rows)


if __name__ == "__main__":
    main()
