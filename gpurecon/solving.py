"""One problem, from its scan to its image: a slice, a batch of slices or a volume."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpurecon.arrays import (
    Array,
    device_of,
    hand_back,
)
from gpurecon.backends.base import Backend
from gpurecon.backends.lazy import computed, lazy
from gpurecon.checkpoint import Checkpoint, identity_of, resumed
from gpurecon.errors import InputError, dispensable
from gpurecon.geometry import Grid
from gpurecon.methods import FBP, TDL, Method
from gpurecon.scan import Scan
from gpurecon.solver.bands import BANDED, Bands, in_bands
from gpurecon.solver.budget import Budget
from gpurecon.solver.choose import choose_settings
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.extent import cropped, with_room_for_object
from gpurecon.solver.filtering import filtered_back_projection
from gpurecon.solver.finish import Finished
from gpurecon.solver.hardening import with_hardening
from gpurecon.solver.loop import Progress, Record, Run, Solver, ended_unsettled, iterate
from gpurecon.solver.pace import QUICK
from gpurecon.solver.plausibility import doubts_about, is_signed
from gpurecon.solver.problem import Polychromatic, Problem, Start
from gpurecon.solver.review import doubts_about_fit
from gpurecon.solver.truncation import with_overhang
from gpurecon.solver.watch import probe_misfit, unsettled
from gpurecon.storage.writing import check_writable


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


class Solved(NamedTuple):
    image: Array
    method: Method
    history: list[Record]
    doubts: dict[str, str]  # by their kinds
    notes: tuple[str, ...] = ()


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


def _banded(method: Any, problem: Problem) -> tuple[Any, Bands]:
    """The settings for the bands. A scanner model or a start belongs to the scan's own channels."""
    firsts, channels = getattr(method, "bands", ()), problem.channels
    if firsts and (problem.polychromatic or problem.start):
        raise InputError("material maps and a starting image need the scan's own channels; leave out bands")
    if firsts is None and (method.pace is not QUICK or problem.polychromatic or problem.start):
        firsts = ()
    bands = in_bands(problem, firsts)
    if firsts is None and method.dictionary and method.dictionary.channels != len(bands.firsts):
        bands = Bands((), problem)
    if bands.firsts and len(method.noise or ()) == channels:
        method = replace(method, noise=bands.of_bands(method.noise))
    return method.filled(bands=bands.firsts), bands


def _uploaded(scan: Scan, options: Options) -> int:
    """The values that a GPU must be given."""
    return sum(
        each.size
        for each in (scan.sinogram, scan.weights, options.start)
        if each is not None and device_of(each) is None
    )


def _with_finish(solver: Solver, method: Method, data: DataTerm | None, pixel_error_share: float) -> Solver:
    if data is None or not isinstance(method, TDL) or not method.constants.finishes:
        return solver
    return Finished(
        solver=solver,
        data=data,
        restoration=method.restoration,
        strength=method.strength,
        pixel_error_share=pixel_error_share,
    )


def solve(scan: Scan, asked: Any, wanted: Grid, backend: Backend, options: Options) -> Solved:
    def laid_out(image: Array) -> Array:
        if bands.firsts:
            image = computed(
                np.maximum(
                    lazy(backend.mix(image, bands.to_channels)), 0 if method.non_negative else -math.inf
                )
            )
        volume = backend.contiguous(cropped(image, problem.grid, grid)[window].transpose(2, 3, 0, 1))
        return volume[0] if scan.slices is None else volume

    grid, window = wanted.enclosing()
    budget = Budget.of(
        backend, asked, grid, scan.sinogram.shape, _uploaded(scan, options), options.checkpoint is not None
    )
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
    method, bands = _banded(method, problem)
    problem = with_overhang(bands.problem)
    doubts: dict[str, str] = {}
    if options.checked:
        with dispensable("the check of the scan"):
            doubts = doubts_about(problem)
    problem = problem if method.extrapolate else replace(problem, overhang=0)
    if isinstance(asked, FBP):
        budget.check(asked, problem)
        return Solved(
            laid_out(filtered_back_projection(problem, asked.window, asked.cutoff)), asked, [], doubts
        )

    problem = with_room_for_object(problem)
    method, data, start, stopping, notes, pixel_error_share, start_unsettled = choose_settings(
        method, problem, resuming=run is not None and not run.screened, budget=budget
    )
    solver = with_hardening(method.solver(data), data)
    run = run or Run(method.name, solver.start(start), screened=bool(notes))
    readings = replace(data, stiffness=None) if isinstance(data, DataTerm) else None
    del data, start  # so that what the solver does not keep is freed
    misfit = functools.partial(probe_misfit, readings) if readings else None
    solver = _with_finish(solver, method, readings, pixel_error_share)
    iterate(
        solver, run, stopping, backend, progress=options.progress, callback=options.callback,
        present=lambda image: hand_back(laid_out(image), scan.sinogram, scan.from_torch),
        checkpoint=None if path is None else Checkpoint(path, identity, method), misfit=misfit,
    )  # fmt: skip
    if options.checked and "values" not in doubts:
        with dispensable("the check of the image against the data"):
            doubts |= _doubts_about_run(asked, method, problem, readings, run)
    if start_unsettled or (misfit and ended_unsettled(run, misfit)):
        doubts |= unsettled(method.name)
    run.state = {"image": run.state["image"]}  # which makes room for the finish
    image = laid_out(solver.attenuation(run.state["image"]))
    if bands.firsts:
        method = replace(method, noise=bands.of_channels(method.noise))
        notes += (f"{BANDED}the channels follow from {len(bands.firsts)} bands; bands=() reconstructs each",)
    return Solved(image, replace(method, iterations=len(run.history)), run.history, doubts, notes)
