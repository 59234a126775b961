"""What each CUDA kernel uses, and how often the default launches it: python -m benchmarks.kernels

It needs the "nvrtc" extra and a C++ compiler, but no GPU. Nothing here is a measured time.
"""

import gpurecon as gr
from benchmarks.common import table
from gpurecon.backends import get_backend
from tests import nvrtc, scenes
from tests.emulator import stand_in


def launches() -> dict[str, int]:
    """Of the default on a small slice of 8 channels and 80 views, counted in the emulator."""
    scan, grid, _ = scenes.noisy(8, (24, 24), 80)
    with stand_in.installed() as machine:
        get_backend("cuda")
        machine.launches.clear()
        gr.reconstruct(scan, grid=grid, backend="cuda")
        return dict(machine.launches)


def main() -> None:
    used = {}
    for file, defines in nvrtc.variants(8, [(6, 1)]):
        for name, usage in nvrtc.compile_for(file, defines, 80).items():
            used.setdefault(name, usage)
    counted = launches()
    rows = [[name, *usage[:3], counted.get(name, 0)] for name, usage in used.items()]
    rows.append(["All, with cuFFT's and CuPy's", "", "", "", sum(counted.values())])
    table(
        "For 8 channels and sm_80", ["Kernel", "Registers", "Shared bytes", "Spilled bytes", "Launches"], rows
    )


if __name__ == "__main__":
    main()
