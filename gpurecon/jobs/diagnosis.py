"""Checking the backends on this machine."""

import functools
import importlib
import os
import platform
from collections.abc import Callable, Iterator
from importlib import metadata

import numpy as np

from gpurecon.arrays import to_host
from gpurecon.backends import get_backend
from gpurecon.backends.base import Backend
from gpurecon.backends.cuda.probe import device_count
from gpurecon.errors import BackendError, one_line
from gpurecon.geometry import ParallelBeam
from gpurecon.io import check_output
from gpurecon.jobs.files import Name, as_paths
from gpurecon.jobs.report import Say, silently
from gpurecon.jobs.trial_runs import trials
from gpurecon.materials import decompose
from gpurecon.preprocessing import bin_detectors, suppress_rings
from gpurecon.scan import Scan
from gpurecon.simulate import full_turn
from gpurecon.storage.writing import new_file
from gpurecon.version import __version__

_PACKAGES = ("numpy", "scipy", "numba", "llvmlite", "h5py", "tifffile", "dask", "zarr", "cupy", "torch")


def _versions() -> Iterator[str]:
    yield f"gpurecon {__version__}, Python {platform.python_version()}, {platform.platform()}"
    yield f"CPU: {platform.machine()}, {os.cpu_count()} cores"
    providers = metadata.packages_distributions()
    installed = sorted({name for package in _PACKAGES for name in providers.get(package, ())})
    yield "packages: " + ", ".join(f"{name} {metadata.version(name)}" for name in installed)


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

    sound = True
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
        for trial in trials(backend, get_backend("numba") if backend.asynchronous else None):
            say(f"{label}: {trial.line}")
            sound &= trial.agrees
    except Exception as error:  # whatever it is, it is what the report is for
        say(f"{label}: BROKEN, {type(error).__name__}: {one_line(error)}")
        return False
    return sound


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


def doctor(*, output: Name | None = None, overwrite: bool = False, say: Say = silently) -> bool:
    """Compare every operation of each backend with NumPy, and a GPU's larger runs with the CPU's.

    output: a .txt file for the whole report, with agreement, times and updates a second.

    Returns whether all agree.
    """
    paths = [check_output(path, overwrite, (".txt",)) for path in as_paths(output)]
    lines: list[str] = []

    def report(line: str) -> None:
        lines.append(line)
        say(line)

    for line in (*_versions(), "numpy: the reference"):
        report(line)
    sound = all([_check(report, "numba", functools.partial(get_backend, "numba")), _check_gpus(report)])
    report("all agree" if sound else "something is WRONG or BROKEN; see above")
    for path in paths:
        with new_file(path, overwrite) as file:
            file.write("".join(f"{line}\n" for line in lines).encode())
        say(f"wrote {path}")
    return sound
