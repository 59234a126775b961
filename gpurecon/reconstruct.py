"""From a scan to an image."""

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpurecon.arrays import (
    Array,
    as_float32,
    as_volume,
    channels_first,
    device_of,
    hand_back,
    module_of,
    on_device_of,
    to_host,
)
from gpurecon.backends import get_backend
from gpurecon.backends.base import Backend
from gpurecon.checkpoint import Checkpoint, identity_of, resumed
from gpurecon.errors import DeviceMemoryError, InputError, InputWarning, check_type
from gpurecon.geometry import ConeBeam, Grid, fitted_grid
from gpurecon.methods import FBP, L0TDL, Method
from gpurecon.progress import progress_bar
from gpurecon.result import Result
from gpurecon.scan import Scan, sample_slices
from gpurecon.solver.bands import BANDED, Bands, in_bands
from gpurecon.solver.choose import choose_settings
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.extent import cropped, with_room_for_object
from gpurecon.solver.filtering import filtered_back_projection
from gpurecon.solver.hardening import with_hardening
from gpurecon.solver.loop import Progress, Record, Run, iterate
from gpurecon.solver.pace import QUICK
from gpurecon.solver.plausibility import doubts_about, is_signed
from gpurecon.solver.problem import Polychromatic, Problem, Start
from gpurecon.solver.review import doubts_about_fit
from gpurecon.solver.truncation import with_overhang
from gpurecon.storage.writing import check_writable

_FEWEST_SLICES, _MOST_SLICES, _MOST_PLANES, _BATCH_VALUES = 8, 16, 64, 2**23


def checked_method(method: Any) -> Method:
    method = L0TDL() if method is None else method
    check_type("method", method, Method, "settings such as gr.L0TDL() or gr.FBP()")
    return method


def guide_slice(scan: Scan) -> int:
    """The slice that chooses the settings for a stack: of a few that are not nearly empty, the median one."""
    with on_device_of(scan.sinogram):
        amounts = {
            index: abs(float(scan.sinogram[index].mean())) for index in sample_slices(len(scan.sinogram))
        }
    return typical_of(amounts)


def typical_of(amounts: dict[int, float]) -> int:
    least = np.quantile(list(amounts.values()), 0.8, method="lower") / 4
    filled = sorted((index for index in amounts if amounts[index] >= least), key=amounts.__getitem__)
    return filled[len(filled) // 2]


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


class Options(NamedTuple):
    """The arguments of `reconstruct` that say how to run; and for material maps, the model."""

    backend: str = "auto"
    callback: Callable[[Progress], Any] | None = None
    checkpoint: Any = None
    threads: int | None = None
    projector: str = "native"
    progress: bool = True
    polychromatic: Polychromatic | None = None
    checked: bool = True  # whether to look for what may be wrong
    start: Any = None
    piece: bool = False  # of a streamed volume: its grid has been fitted, and its slices are one problem


class _Solved(NamedTuple):
    image: Array
    method: Method
    history: list[Record]
    doubts: dict[str, str]  # by their kinds
    notes: tuple[str, ...] = ()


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
        solved = (_solve if whole else _separate_slices if options.piece else _stack)(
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


def slices_at_once(method: Method, slices: int, channels: int, grid: Grid) -> int:
    """How many slices of a stack are one problem, so that they share the work of finding their rays."""
    if getattr(method, "pace", None) is not QUICK or slices < _FEWEST_SLICES:
        return 1
    fitting = _BATCH_VALUES // (channels * math.prod(grid.shape))
    return max(1, min(_MOST_SLICES, _MOST_PLANES // channels, fitting))


def _separate_slices(scan: Scan, method: Method, grid: Grid, backend: Backend, options: Options) -> _Solved:
    """Some slices of a stack, as one problem; or in halves, if a GPU cannot hold that."""
    count = len(scan.sinogram)
    try:
        return _solve(
            scan, method, replace(grid.in_plane(), slices=count, slice_spacing=grid.pixel), backend, options
        )
    except DeviceMemoryError:
        if count == 1:
            raise
    first, second = (
        _separate_slices(_of_slices(scan, half), method, grid, backend, _with_start_of(options, half))
        for half in (slice(count // 2), slice(count // 2, None))
    )
    return first._replace(
        image=backend.xp.concatenate([first.image, second.image]), doubts=second.doubts | first.doubts
    )


def _with_start_of(options: Options, run: slice) -> Options:
    return options if options.start is None else options._replace(start=options.start[run])


def _of_slices(scan: Scan, run: slice) -> Scan:
    with on_device_of(scan.sinogram):
        return scan.replace(
            sinogram=scan.sinogram[run], weights=None if scan.weights is None else scan.weights[run]
        )


def _stack(scan: Scan, method: Method, grid: Grid, backend: Backend, options: Options) -> _Solved:
    slices, guide, grid = len(scan.sinogram), guide_slice(scan), grid.in_plane()
    # The images gather where the scan is, which for a host scan keeps the device's memory free.
    place = to_host if device_of(scan.sinogram) is None else lambda image: image
    first = _solve(
        scan.select_slice(guide), method, grid, backend, _with_start_of(options, slice(guide, guide + 1))
    )
    images = module_of(place(first.image)).empty((slices, *first.image.shape), np.float32)
    doubts, count = first.doubts, slices_at_once(first.method, slices, len(first.image), grid)
    with progress_bar("slices", slices, 1, show=options.progress) as bar:
        for run in (range(start, min(start + count, slices)) for start in range(0, slices, count)):
            if list(run) == [guide]:
                continue
            checked = options.checked and any(index in run for index in sample_slices(slices))
            quietly = _with_start_of(options, slice(run.start, run.stop))._replace(
                callback=None, progress=False, checked=checked
            )
            solved = _separate_slices(
                _of_slices(scan, slice(run.start, run.stop)), first.method, grid, backend, quietly
            )
            images[run.start : run.stop] = place(solved.image)
            where = f"slice {run[0]}" if len(run) == 1 else f"slices {run[0]} to {run[-1]}"
            doubts = {kind: f"in {where}, {doubt}" for kind, doubt in solved.doubts.items()} | doubts
            bar.update(len(run) - (guide in run))
    images[guide] = place(first.image)
    return first._replace(image=images, doubts=doubts)


def _doubts_about_run(asked: Any, method: Any, problem: Problem, data: Any, run: Run) -> dict[str, str]:
    doubts = {}
    if getattr(asked, "non_negative", False) is not False and is_signed(problem):
        remedy = "they are cut off; set non_negative=False" if method.non_negative else "the image may be too"
        doubts["sign"] = (
            f"many line integrals are negative, and {remedy}. If that is not meant, check the flat"
        )
    elif isinstance(data, DataTerm) and method.weighted and method.strength <= 1.5:
        # A run that was cut short, or made smooth on purpose, is not expected to fit.
        converged = len(run.history) + (getattr(method, "start_iterations", 0) or 0) >= 15
        doubts |= doubts_about_fit(data, run.state["image"]) if converged else {}
    return doubts


def _banded(method: Any, problem: Problem) -> Bands:
    """A dictionary, noise, scanner model or start that is given belongs to the scan's own channels."""
    firsts = getattr(method, "bands", ())
    if firsts and (problem.polychromatic or problem.start):
        raise InputError("material maps and a starting image need the scan's own channels; leave out bands")
    if firsts is None and (
        method.pace is not QUICK
        or method.dictionary
        or method.noise
        or problem.polychromatic
        or problem.start
    ):
        firsts = ()
    return in_bands(problem, firsts)


def _solve(scan: Scan, asked: Any, wanted: Grid, backend: Backend, options: Options) -> _Solved:
    def laid_out(image: Array) -> Array:
        if to_channels is not None:
            image = backend.xp.maximum(
                backend.mix(image, to_channels), 0 if method.non_negative else -math.inf
            )
        volume = channels_first(cropped(image, problem.grid, grid)[window])
        return volume[0] if scan.slices is None else volume

    grid, window = wanted.enclosing()
    backend.require_memory(asked.bytes_needed((grid.slices or 1, *grid.shape), scan.sinogram.shape))
    method, run, path = asked, None, None if isinstance(asked, FBP) else options.checkpoint
    if path is not None:
        path, identity = (
            check_writable(path, overwrite=True),
            identity_of(scan, wanted, method, options.start),
        )
        method, run = resumed(path, identity, method, backend)
    problem = replace(Problem.of(scan, grid, backend, options.progress), polychromatic=options.polychromatic)
    if options.start is not None:
        problem = replace(problem, start=Start(backend.asarray(options.start).transpose(2, 3, 0, 1), wanted))
    bands, problem, to_channels = _banded(method, problem)
    method, problem = method.filled(bands=bands), with_overhang(problem)
    doubts = doubts_about(problem) if options.checked else {}
    problem = problem if method.extrapolate else replace(problem, overhang=0)
    if isinstance(asked, FBP):
        return _Solved(
            laid_out(filtered_back_projection(problem, asked.window, asked.cutoff)), asked, [], doubts
        )

    problem = with_room_for_object(problem)
    if problem.grid != grid:
        backend.require_memory(method.bytes_needed(problem.image_shape[:3], scan.sinogram.shape))
    method, data, start, stopping, notes = choose_settings(
        method, problem, resuming=run is not None and not run.screened
    )
    solver = with_hardening(method.solver(data), data)
    run = run or Run(method.name, solver.start(start), screened=bool(notes))
    readings = replace(data, stiffness=None) if isinstance(data, DataTerm) else None
    del data, start  # so that what the solver does not keep is freed
    iterate(
        solver, run, stopping, backend, progress=options.progress, callback=options.callback,
        present=lambda image: hand_back(laid_out(image), scan.sinogram, scan.from_torch),
        checkpoint=None if path is None else Checkpoint(path, identity, method),
    )  # fmt: skip
    if options.checked and "values" not in doubts:
        doubts |= _doubts_about_run(asked, method, problem, readings, run)
    image = laid_out(solver.attenuation(run.state["image"]))
    if bands:
        notes += (
            f"{BANDED}the channels follow from {len(bands)} bands; bands=() reconstructs each by itself",
        )
    return _Solved(image, replace(method, iterations=len(run.history)), run.history, doubts, notes)
