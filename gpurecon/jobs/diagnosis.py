"""Checking the backends on this machine."""

import functools
import importlib
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Any

import numpy as np

from gpurecon.arrays import to_host
from gpurecon.backends import get_backend
from gpurecon.backends.base import Backend
from gpurecon.backends.cuda.probe import device_count
from gpurecon.errors import BackendError, InputWarning, one_line
from gpurecon.geometry import ConeBeam, FanBeam, Grid, ParallelBeam
from gpurecon.jobs.report import Say, silently
from gpurecon.materials import decompose
from gpurecon.preprocessing import bin_detectors, suppress_rings
from gpurecon.projector import Projector
from gpurecon.reconstruct import reconstruct
from gpurecon.scan import Scan
from gpurecon.simulate import full_turn
from gpurecon.version import __version__

_SLOW_MILLISECONDS = 300  # a backend that is slower gets tiny problems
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
        rays = backend.rays(geometry, Grid(256, 0.15))
        image = backend.asarray(np.ones((256, 256, 1, 8)))
        for _ in range(2):
            began = time.perf_counter()
            to_host(backend.back_project(backend.project(image, rays), rays)[0, 0])
    return 1000 * (time.perf_counter() - began)


def _default_seconds(backend: Backend, name: str, small: bool) -> Iterator[str]:
    """The default method on a noisy ellipsoid, once warm."""
    side, views, channels = (12, 8, 2) if small else (256, 80, 8)
    for slices in (None, 4 if small else 24):
        width = side if slices is None or small else side // 4
        fan: dict[str, Any] = {
            "angles_deg": full_turn(views),
            "detectors": 2 * width,
            "pitch": 0.8,
            "source_to_axis": 4 * width,
            "source_to_detector": 6 * width,
        }
        geometry = ConeBeam(**fan, rows=2 * slices) if slices else FanBeam(**fan)
        grid = Grid(width, 1.0, slices)
        z, c, y, x = np.ogrid[: slices or 1, 1 : channels + 1, -1 : 1 : width * 1j, -1 : 1 : width * 1j]
        image = ((x**2 + 1.5 * y**2 < 0.7) + (np.hypot(x - 0.3, y) < 0.1 + 0.003 * z) * 2 / c) / width
        lines = Projector(geometry, grid, "numba")(image if slices else image[0])
        scan = Scan(lines + np.random.default_rng(0).normal(0, 0.02, lines.shape), geometry)
        for _ in range(1 if small else 2):
            began = time.perf_counter()
            with backend.active(), warnings.catch_warnings(action="ignore", category=InputWarning):
                reconstruct(scan, grid=grid, backend=backend.name, progress=False)
        kind = f"a cone of {width}x{width}x{slices}" if slices else f"a slice of {width}x{width}"
        seconds = time.perf_counter() - began
        yield f"{name}: {seconds:.2f} s for the default on {kind}, with {channels} channels and {views} views"


def _prepared_and_decomposed(backend: Backend) -> dict[str, np.ndarray]:
    """What runs wherever the user's arrays are, and not on a chosen backend."""
    rng = np.random.default_rng(0)
    geometry = ParallelBeam(angles_deg=full_turn(14), detectors=19, pitch=1)
    with backend.active():
        scan = Scan(backend.asarray(rng.random((3, 14, 19))), geometry)
        found = {
            "ring filter": suppress_rings(scan).sinogram,
            "binning": bin_detectors(scan, 3).sinogram,
            "decomposition": decompose(scan.sinogram, np.eye(3, 2) + 0.3),
        }
        return {name: to_host(values) for name, values in found.items()}


def _cuda_backend(device: int) -> Backend:
    """Without the check on first use, whose findings the report gives in full."""
    from gpurecon.backends.cuda.backend import CudaBackend

    return CudaBackend(device)


def _check(say: Say, label: str, make_backend: Callable[[], Backend]) -> bool:
    from gpurecon.backends.agreement import TOLERANCE, disagreement  # SciPy would slow --help

    try:
        backend = make_backend()
        errors = disagreement(backend)
        right = _prepared_and_decomposed(get_backend("numpy"))
        for operation, found in _prepared_and_decomposed(backend).items() if backend.asynchronous else ():
            errors[operation] = float(np.abs(found - right[operation]).max())
        wrong = {operation: error for operation, error in errors.items() if not error <= TOLERANCE}
        if wrong:
            say(f"{label}: WRONG in " + ", ".join(f"{each} by {error:.1e}" for each, error in wrong.items()))
            return False
        say(f"{label}: all {len(errors)} comparisons match NumPy, to {max(errors.values()):.1e}")
        milliseconds = _milliseconds(backend)
        say(f"{label}: {milliseconds:.1f} ms to project and back-project 256x256x8 in 80 views")
        for line in _default_seconds(backend, label, small=milliseconds > _SLOW_MILLISECONDS):
            say(line)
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
    cupy = importlib.import_module("cupy")
    sound = True
    runtime = cupy.cuda.runtime
    versions = f"driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}"
    say(f"cuda: CuPy {cupy.__version__}, {versions}")
    for device in range(devices):
        found = runtime.getDeviceProperties(device)
        memory = found["totalGlobalMem"] / 2**30
        say(f"cuda:{device}: {found['name'].decode()}, sm_{found['major']}{found['minor']}, {memory:.0f} GiB")
        sound &= _check(say, f"cuda:{device}", functools.partial(_cuda_backend, device))
    return sound


def doctor(*, say: Say = silently) -> bool:
    """Compare every operation of each backend on this machine with NumPy. Returns whether all agree."""
    for line in (*_versions(), "numpy: the reference"):
        say(line)
    return all([_check(say, "numba", functools.partial(get_backend, "numba")), _check_gpus(say)])
