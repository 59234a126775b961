"""Checking the backends on this machine."""

import importlib
import os
import platform
import time
from collections.abc import Iterator
from importlib import metadata

import numpy as np

from gpurecon.arrays import to_host
from gpurecon.backends.base import Backend
from gpurecon.backends.cuda.probe import device_count
from gpurecon.errors import BackendError, one_line
from gpurecon.geometry import FanBeam, Grid
from gpurecon.jobs.report import Say, silently
from gpurecon.simulate import full_turn
from gpurecon.version import __version__

_PACKAGES = ("numpy", "scipy", "numba", "llvmlite", "h5py", "tifffile", "dask", "zarr", "cupy", "torch")


def _versions() -> Iterator[str]:
    yield f"gpurecon {__version__}, Python {platform.python_version()}, {platform.platform()}"
    yield f"CPU: {platform.machine()}, {os.cpu_count()} cores"
    providers = metadata.packages_distributions()
    installed = sorted({name for package in _PACKAGES for name in providers.get(package, ())})
    yield "packages: " + ", ".join(f"{name} {metadata.version(name)}" for name in installed)


def _milliseconds(backend: Backend) -> float:
    """For one projection and back-projection at the paper's size, once warm."""
    geometry = FanBeam(
        angles_deg=full_turn(80),
        detectors=512,
        pitch=0.1,
        source_to_axis=132,
        source_to_detector=180,
    )
    with backend.active():
        rays, image = backend.rays(geometry, Grid(256, 0.15)), backend.asarray(np.ones((256, 256, 1, 8)))
        for _ in range(2):
            began = time.perf_counter()
            to_host(backend.back_project(backend.project(image, rays), rays)[0, 0])
    return 1000 * (time.perf_counter() - began)


def _check(say: Say, label: str, module: str, name: str, *arguments: int) -> bool:
    from gpurecon.backends.agreement import TOLERANCE, disagreement  # SciPy would slow --help

    try:
        backend = getattr(importlib.import_module(f"gpurecon.backends.{module}"), name)(*arguments)
        errors = disagreement(backend)
        wrong = {operation: error for operation, error in errors.items() if not error <= TOLERANCE}
        if wrong:
            say(f"{label}: WRONG in " + ", ".join(f"{each} by {error:.1e}" for each, error in wrong.items()))
            return False
        say(f"{label}: all {len(errors)} comparisons match NumPy, to {max(errors.values()):.1e}")
        say(f"{label}: {_milliseconds(backend):.1f} ms to project and back-project 256x256x8 in 80 views")
    except Exception as error:  # whatever it is, it is what the report is for
        say(f"{label}: BROKEN, {type(error).__name__}: {one_line(error)}")
        return False
    return True


def _check_gpus(say: Say) -> bool:
    try:
        devices = device_count()
    except BackendError as error:
        say(f"cuda: not available, so the CPU is used. {error}")
        return True
    cupy, sound = importlib.import_module("cupy"), True
    runtime = cupy.cuda.runtime
    versions = f"driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}"
    say(f"cuda: CuPy {cupy.__version__}, {versions}")
    for device in range(devices):
        found = runtime.getDeviceProperties(device)
        memory = found["totalGlobalMem"] / 2**30
        say(f"cuda:{device}: {found['name'].decode()}, sm_{found['major']}{found['minor']}, {memory:.0f} GiB")
        sound &= _check(say, f"cuda:{device}", "cuda.backend", "CudaBackend", device)
    return sound


def doctor(*, say: Say = silently) -> bool:
    """Compare every operation of each backend on this machine with NumPy. Returns whether all agree."""
    for line in (*_versions(), "numpy: the reference"):
        say(line)
    return all([_check(say, "numba", "numba", "NumbaBackend"), _check_gpus(say)])
