"""From a scan to an image."""

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gpurecon.arrays import Array, as_float32, as_volume, device_of, hand_back
from gpurecon.backends import get_backend
from gpurecon.backends.base import Backend
from gpurecon.errors import InputError, InputWarning, check_type, dispensable
from gpurecon.geometry import Grid, fitted_grid
from gpurecon.methods import L0TDL, Method
from gpurecon.methods.records import not_stored
from gpurecon.result import Result
from gpurecon.run.options import Options, Progress, Solved
from gpurecon.run.scan_warnings import moved_channels_warning
from gpurecon.run.single import solve
from gpurecon.run.stack import separate_slices, whole_stack
from gpurecon.scan import Scan


def checked_method(method: Method | None) -> Method:
    if method is None:
        return L0TDL()
    check_type("method", method, Method, "settings such as gr.L0TDL() or gr.FBP()")
    method.check_can_run()
    for name in not_stored(method):
        raise InputError(
            f"this method's {name} was not stored, since no file holds code; "
            f"give it again with dataclasses.replace(method, {name}=…)"
        )
    return method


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
    start: Any = None,
) -> Result:
    """Reconstruct a scan, by ℓ0TDL with settings chosen from the data unless `method` says otherwise.

    scan: line integrals and their geometry.
    method: settings such as `gr.L0TDL(strength=0.8)` or `gr.FBP("hann")`.
    grid: the pixels, and a cone's slices. By default the field of view, at the detector's resolution.
    backend: "auto", "cuda", "numba" or "numpy".
    callback: called with a `Progress` after each iteration; it returns True to stop.
    checkpoint: a file in which the run is saved as it goes, and from which the same call resumes.
    threads: for the numba backend; by default NUMBA_NUM_THREADS, or else every core.
    projector: "native", or "torch-radon" on the cuda backend.
    progress: whether to show a bar when standard error is a terminal.
    start: an image on the same grid, in 1/mm, from which the iteration begins.

    Returns a `Result`, whose image is ([slices,] channels, rows, columns) in 1/mm. The slices of a stack
    share one dictionary and one choice of settings.
    """
    options = Options(
        backend=backend,
        callback=callback,
        checkpoint=checkpoint,
        threads=threads,
        projector=projector,
        progress=progress,
        start=start,
    )
    return reconstructed(scan, method, grid, options)


def reconstructed(scan: Scan, method: Method | None, grid: Grid | None, options: Options) -> Result:
    check_type("scan", scan, Scan, "a gr.Scan")
    method = checked_method(method)
    if grid is None or not options.piece:
        grid = fitted_grid(grid, scan.geometry)
    if options.callback is not None and not callable(options.callback):
        raise InputError(f"callback must be a function, got {options.callback!r}")
    if not scan.geometry.crosses_slices:
        check_slices(grid, scan.slices or 1)
    if options.start is not None:
        options = options._replace(start=_checked_start(options.start, scan, method, grid))
    if options.checkpoint is not None and _whole_grid(scan, method, grid) is None:
        raise InputError("checkpoint is for one slice or a cone; gr.reconstruct_volume resumes a stack")

    if options.checkpoint is not None and method.plan().filter is not None:
        warnings.warn("FBP does not iterate, so no checkpoint is written", InputWarning, stacklevel=3)
    backend = get_backend(
        options.backend, device=device_of(scan.sinogram), threads=options.threads, projector=options.projector
    )
    with backend.active():
        solved = _solved(scan, method, grid, backend, options)
        solved = solved._replace(image=hand_back(solved.image, scan.sinogram, scan.from_torch))
        if options.checked and not options.piece and method.plan().filter is None:
            with dispensable("the check that the channels line up"):
                solved.warnings.update(moved_channels_warning(scan))
    backend.release()
    for text in solved.warnings.values():
        warnings.warn(text, InputWarning, stacklevel=3)
    return Result(
        image=solved.image,
        method=solved.method,
        history=solved.history,
        grid=grid,
        geometry=scan.geometry,
        backend=backend.name,
        bin_edges_kev=scan.bin_edges_kev,
        channel_names=scan.channel_names,
        slice_spacing=grid.slice_spacing if scan.geometry.crosses_slices else scan.slice_spacing,
        notes=(*scan.notes, *solved.notes, *solved.warnings.values()),
        length_unit=scan.length_unit,
    )


def _solved(scan: Scan, method: Method, grid: Grid, backend: Backend, options: Options) -> Solved:
    whole = _whole_grid(scan, method, grid)
    if whole is not None:
        return solve(scan, method, whole, backend, options)
    if options.piece:
        return separate_slices(scan, method, grid, backend, options)
    return whole_stack(scan, method, grid, backend, options)


def _checked_start(start: Any, scan: Scan, method: Method, grid: Grid) -> Array:
    """As (slices, channels, rows, columns). `start` is an array, or anything of ours that holds one."""
    if method.plan().filter is not None:
        raise InputError("FBP does not iterate, so it takes no starting image")
    image = as_float32("start", start)
    slices = grid.slices if scan.geometry.crosses_slices else scan.slices
    shape = (slices or 1, scan.channels, *grid.shape)
    if as_volume(image).shape != shape:
        shown = shape[1:] if scan.slices is None else shape
        raise InputError(f"start has shape {image.shape}, but the image will have {shown}; use the same grid")
    scaled = getattr(start, "grid", start)
    pixel = getattr(scaled, "pixel", None)
    if pixel and not math.isclose(pixel, grid.spacing, rel_tol=1e-3):
        raise InputError(f"start has pixels of {pixel:g} mm, but the grid has {grid.spacing:g} mm")
    return as_volume(image)


def check_slices(grid: Grid, rows: int) -> None:
    if grid.slices not in (None, rows):
        raise InputError(
            f"the grid has {grid.slices} slices, but fans and parallel rays give one for each of the scan's "
            f"{rows} row(s); for a cone use gr.ConeBeam (--beam cone)"
        )


def _whole_grid(scan: Scan, method: Method, grid: Grid) -> Grid | None:
    """The grid on which the scan is one problem; None for a stack whose slices are solved one by one."""
    geometry = scan.geometry
    if geometry.crosses_slices:
        return grid
    if scan.slices is None:
        return grid.in_plane()
    if not method.plan().volumetric:
        return None
    spacing = grid.slice_spacing or scan.slice_spacing or geometry.pitch / geometry.magnification
    return replace(grid.in_plane(), slices=scan.slices, slice_spacing=spacing)
