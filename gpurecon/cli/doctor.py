"""gpurecon doctor"""

import importlib
import os
import platform
import time
from collections.abc import Iterator
from importlib import metadata

import numpy as np
import typer

import gpurecon as gr
from gpurecon.arrays import to_host
from gpurecon.backends.base import Backend
from gpurecon.backends.cuda.probe import device_count
from gpurecon.errors import one_line

_PACKAGES = ("numpy", "scipy", "numba", "llvmlite", "h5py", "tifffile", "dask", "zarr", "cupy", "torch")


def _versions() -> Iterator[str]:
    yield f"gpurecon {gr.__version__}, Python {platform.python_version()}, {platform.platform()}"
    yield f"CPU: {platform.machine()}, {os.cpu_count()} cores"
    providers = metadata.packages_distributions()
    installed = sorted({name for package in _PACKAGES for name in providers.get(package, ())})
    yield "packages: " + ", ".join(f"{name} {metadata.version(name)}" for name in installed)


def _milliseconds(backend: Backend) -> float:
    """For one projection and back-projection at the paper's size, once warm."""
    geometry = gr.FanBeam(
        angles_deg=gr.simulate.full_turn(80),
        detectors=512,
        pitch=0.1,
        source_to_axis=132,
        source_to_detector=180,
    )
    with backend.active():
        rays, image = backend.rays(geometry, gr.Grid(256, 0.15)), backend.asarray(np.ones((256, 256, 8)))
        for _ in range(2):
            began = time.perf_counter()
            to_host(backend.back_project(backend.project(image, rays), rays)[0, 0])
    return 1000 * (time.perf_counter() - began)


def _check(label: str, module: str, name: str, *arguments: int) -> bool:
    from gpurecon.backends.agreement import TOLERANCE, disagreement  # SciPy would slow --help

    try:
        backend = getattr(importlib.import_module(f"gpurecon.backends.{module}"), name)(*arguments)
        errors = disagreement(backend)
        wrong = {operation: error for operation, error in errors.items() if not error <= TOLERANCE}
        if wrong:
            print(
                f"{label}: WRONG in " + ", ".join(f"{each} by {error:.1e}" for each, error in wrong.items())
            )
            return False
        print(f"{label}: all {len(errors)} comparisons match NumPy, to {max(errors.values()):.1e}")
        print(f"{label}: {_milliseconds(backend):.1f} ms to project and back-project 256x256x8 in 80 views")
    except Exception as error:  # whatever it is, it is what the report is for
        print(f"{label}: BROKEN, {type(error).__name__}: {one_line(error)}")
        return False
    return True


def _check_gpus() -> bool:
    try:
        devices = device_count()
    except gr.BackendError as error:
        print(f"cuda: not available, so the CPU is used. {error}")
        return True
    cupy, sound = importlib.import_module("cupy"), True
    runtime = cupy.cuda.runtime
    versions = f"driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}"
    print(f"cuda: CuPy {cupy.__version__}, {versions}")
    for device in range(devices):
        found = runtime.getDeviceProperties(device)
        memory = found["totalGlobalMem"] / 2**30
        print(
            f"cuda:{device}: {found['name'].decode()}, sm_{found['major']}{found['minor']}, {memory:.0f} GiB"
        )
        sound &= _check(f"cuda:{device}", "cuda.backend", "CudaBackend", device)
    return sound


def doctor() -> None:
    """Check each backend on this machine. Paste the output into a bug report."""
    print(*_versions(), sep="\n", flush=True)
    print("numpy: the reference")
    if not all([_check("numba", "numba", "NumbaBackend"), _check_gpus()]):
        raise typer.Exit(1)
