"""From a scan to an image."""

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gpurecon.arrays import (
    Array,
    as_float32,
    as_volume,
    device_of,
    hand_back,
)
from gpurecon.backends import get_backend
from gpurecon.errors import InputError, InputWarning, check_type
from gpurecon.geometry import ConeBeam, Grid, fitted_grid
from gpurecon.methods import FBP, L0TDL, Method
from gpurecon.result import Result
from gpurecon.scan import Scan
from gpurecon.solver.loop import Progress
from gpurecon.solving import Options, solve
from gpurecon.stacks import separate_slices, whole_stack


def checked_method(method: Any) -> Method:
    method = L0TDL() if method is None else method
    check_type("method", method, Method, "settings such as gr.L0TDL() or gr.FBP()")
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
    options = Options(backend, callback, checkpoint, threads, projector, progress, start=start)
    return reconstructed(scan, method, grid, options)


def reconstructed(scan: Scan, method: Method | None, grid: Grid | None, options: Options) -> Result:
    check_type("scan", scan, Scan, "a gr.Scan")
    method, grid = (
        checked_method(method),
        grid if grid and options.piece else fitted_grid(grid, scan.geometry),
    )
    if options.callback is not None and not callable(options.callback):
        raise InputError(f"callback must be a function, got {options.callback!r}")
    whole = _whole_grid(scan, method, grid)
    if options.start is not None:
        options = options._replace(start=_checked_start(options.start, scan, method, grid))
    if options.checkpoint is not None and whole is None:
        raise InputError("checkpoint is for one slice or a cone; gr.reconstruct_volume resumes a stack")
    backend = get_backend(
        options.backend, device=device_of(scan.sinogram), threads=options.threads, projector=options.projector
    )
    with backend.active():
        solved = (solve if whole else separate_slices if options.piece else whole_stack)(
            scan, method, whole or grid, backend, options
        )
        solved = solved._replace(image=hand_back(solved.image, scan.sinogram, scan.from_torch))
    backend.release()
    for doubt in solved.doubts.values():
        warnings.warn(doubt, InputWarning, stacklevel=3)
    notes = (*scan.notes, *solved.notes, *solved.doubts.values())
    spacing = grid.slice_spacing if isinstance(scan.geometry, ConeBeam) else scan.slice_spacing
    labels = scan.bin_edges_kev, scan.channel_names, spacing, notes, scan.length_unit
    return Result(solved.image, solved.method, solved.history, grid, scan.geometry, backend.name, *labels)


def _checked_start(start: Any, scan: Scan, method: Method, grid: Grid) -> Array:
    """As (slices, channels, rows, columns)."""
    if isinstance(method, FBP):
        raise InputError("FBP does not iterate, so it takes no starting image")
    image, slices = (
        as_float32("start", start),
        grid.slices if isinstance(scan.geometry, ConeBeam) else scan.slices,
    )
    if as_volume(image).shape != (shape := (slices or 1, scan.channels, *grid.shape)):
        raise InputError(
            f"start has shape {image.shape}, but the image will have {shape[scan.slices is None :]}; use the "
            "same grid"
        )
    if (pixel := getattr(getattr(start, "grid", start), "pixel", None)) and not math.isclose(
        pixel, grid.spacing, rel_tol=1e-3
    ):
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
    if isinstance(geometry, ConeBeam):
        return grid
    check_slices(grid, scan.slices or 1)
    if scan.slices is None:
        return grid.in_plane()
    spacing = grid.slice_spacing or scan.slice_spacing or geometry.pitch / geometry.magnification
    return (
        replace(grid.in_plane(), slices=scan.slices, slice_spacing=spacing)
        if getattr(method, "volumetric", False)
        else None
    )
