"""From a scan to an image."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpurecon.arrays import Array, channels_first, device_of, hand_back, module_of, on_device_of, to_host
from gpurecon.backends import get_backend
from gpurecon.backends.base import Backend
from gpurecon.checkpoint import Checkpoint
from gpurecon.errors import InputError, check_type
from gpurecon.geometry import Grid
from gpurecon.methods import FBP, L0TDL, Method
from gpurecon.methods.base import Iterative
from gpurecon.methods.extent import cropped, with_room_for_object
from gpurecon.methods.filtering import filtered_back_projection
from gpurecon.methods.loop import Progress, Record, iterate
from gpurecon.methods.problem import Problem
from gpurecon.progress import progress_bar
from gpurecon.projector import fitted_grid
from gpurecon.result import Result
from gpurecon.scan import Scan, sample_slices


def checked_method(method: Any) -> Method:
    method = L0TDL() if method is None else method
    check_type("method", method, Method, "settings such as gr.L0TDL() or gr.FBP()")
    return method


def guide_slice(scan: Scan) -> int:
    """The slice that chooses the settings for a stack: of a few evenly spread, the one with most in it."""
    with on_device_of(scan.sinogram):
        return max(sample_slices(len(scan.sinogram)), key=lambda index: float(scan.sinogram[index].mean()))


def reconstruct(
    scan: Scan,
    method: Method | None = None,
    *,
    grid: Grid | None = None,
    backend: str = "auto",
    callback: Callable[[Progress], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    threads: int | None = None,
    projector: str = "native",
    progress: bool = True,
) -> Result:
    """Reconstruct a scan, by ℓ0TDL with settings chosen from the data unless `method` says otherwise.

    backend: "auto", "cuda", "numba" or "numpy".
    callback: called with a `Progress` after each iteration; it returns True to stop.
    checkpoint: a file in which the run is saved as it goes, and from which the same call resumes.
    threads: for the numba backend; by default NUMBA_NUM_THREADS, or else every core.
    projector: "native", or "torch-radon" on the cuda backend.
    progress: whether to show a bar when standard error is a terminal.

    The slices of a stack share one dictionary and one choice of settings.
    """
    check_type("scan", scan, Scan, "a gr.Scan")
    method, grid = checked_method(method), fitted_grid(grid, scan.geometry)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, got {callback!r}")
    if checkpoint is not None and scan.slices is not None:
        raise InputError("checkpoint is for one slice; gr.reconstruct_volume resumes a stack")
    engine = get_backend(backend, device=device_of(scan.sinogram), threads=threads, projector=projector)

    with engine.active():
        if scan.slices is None:
            image, method, history = _one_slice(scan, method, grid, engine, callback, checkpoint, progress)
        else:
            image, method, history = _stack(scan, method, grid, engine, callback, progress)
        image = hand_back(image, scan.sinogram, scan.from_torch)
    labels = scan.bin_edges_kev, scan.channel_names, scan.slice_spacing
    return Result(image, method, history, grid, scan.geometry, engine.name, *labels)


def _stack(
    scan: Scan, method: Method, grid: Grid, backend: Backend, callback: Any, progress: bool
) -> tuple[Array, Method, list[Record]]:
    slices, guide = len(scan.sinogram), guide_slice(scan)
    # The images gather where the scan is, which for a host scan keeps the device's memory free.
    place = to_host if device_of(scan.sinogram) is None else lambda image: image
    first, method, history = _one_slice(
        scan.select_slice(guide), method, grid, backend, callback, None, progress
    )
    first = place(first)
    images = module_of(first).empty((slices, *first.shape), np.float32)
    images[guide] = first
    with progress_bar("slices", slices, 1, show=progress) as bar:
        for index in (index for index in range(slices) if index != guide):
            images[index] = place(
                _one_slice(scan.select_slice(index), method, grid, backend, None, None, False)[0]
            )
            bar.update()
    return images, method, history


def _one_slice(
    scan: Scan, method: Method, grid: Grid, backend: Backend, callback: Any, checkpoint: Any, progress: bool
) -> tuple[Array, Method, list[Record]]:
    backend.require_memory(method.bytes_needed(grid.shape, scan.sinogram.shape))
    problem = Problem.of(scan, grid, backend, progress)
    if isinstance(method, FBP):
        return channels_first(filtered_back_projection(problem, method.window, method.cutoff)), method, []

    assert isinstance(method, Iterative)
    keeper = None if checkpoint is None else Checkpoint(checkpoint, scan, grid, method)
    resumed = keeper.resume(backend) if keeper else None
    problem = with_room_for_object(problem)
    if problem.grid != grid:
        backend.require_memory(method.bytes_needed(problem.grid.shape, scan.sinogram.shape))
    solver = (keeper.method if keeper else method).solver(problem)
    if keeper:
        keeper.method = solver.method

    def present(image: Array) -> Any:
        return hand_back(channels_first(cropped(image, grid)), scan.sinogram, scan.from_torch)

    run = iterate(solver, resume=resumed, callback=callback, present=present, keeper=keeper)
    image = channels_first(cropped(solver.attenuation(run.state), grid))
    return image, replace(solver.method, iterations=len(run.history)), run.history
