"""One problem, from its scan to its image: a slice, a batch of slices or a volume."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from gpurecon.arrays import Array, hand_back
from gpurecon.backends.base import Backend
from gpurecon.backends.lazy import computed, lazy
from gpurecon.errors import InputError, dispensable
from gpurecon.fbp.back_projection import filtered_back_projection
from gpurecon.fbp.filter import Filter
from gpurecon.fbp.truncation import with_overhang
from gpurecon.geometry import Grid
from gpurecon.methods import Method
from gpurecon.methods.plan import Plan
from gpurecon.run.budget import Budget, uploaded_values
from gpurecon.run.checkpoint import Checkpoint
from gpurecon.run.extent import cropped, with_room_for_object
from gpurecon.run.fit_warnings import run_warnings, unsettled_warning
from gpurecon.run.in_passes import extent_of, set_up_in_passes, takes_passes
from gpurecon.run.options import Options, Progress, Solved
from gpurecon.run.scan_warnings import orbit_warning, scan_warnings
from gpurecon.run.setup import Setup, set_up
from gpurecon.scan import Scan
from gpurecon.solver.bands import Bands, find_bands, in_bands
from gpurecon.solver.loop import Run, Solver, iterate
from gpurecon.solver.problem import GivenImage, Problem
from gpurecon.solver.watch import RecordedCourse
from gpurecon.start.outliers import Misfit, misfits


@dataclass(frozen=True, kw_only=True)
class _Output:
    """From the image that is solved to the one that was asked for."""

    scan: Scan
    backend: Backend
    grid: Grid  # on which it is solved
    wanted: Grid
    bands: Bands | None
    non_negative: bool

    def laid_out(self, image: Array) -> Array:
        backend = self.backend
        if self.bands:
            least = 0 if self.non_negative else -math.inf
            image = computed(np.maximum(lazy(backend.mix(image, self.bands.to_channels)), least))
        solved = replace(self.grid, size=image.shape[:2])  # without the air
        volume = backend.contiguous(cropped(image, solved, self.wanted).transpose(2, 3, 0, 1))
        return volume[0] if self.scan.slices is None else volume


def _problem(scan: Scan, wanted: Grid, backend: Backend, options: Options) -> Problem:
    enclosing, _ = wanted.enclosing()
    problem = Problem.of(scan, enclosing, backend, options.progress)
    start = None
    if options.start is not None:
        start = GivenImage(image=backend.asarray(options.start).transpose(2, 3, 0, 1), grid=wanted)
    return replace(problem, for_maps=options.for_maps, start=start)


def bands_for(problem: Problem, plan: Plan) -> Bands | None:
    if problem.for_maps or problem.start:  # which belong to the scan's own channels
        if plan.bands:
            raise InputError(
                "material maps and a starting image need the scan's own channels; leave out bands"
            )
        return None
    bands = find_bands(problem, plan.bands)
    if bands and plan.bands is None and plan.dictionary_channels not in (None, len(bands.firsts)):
        return None
    return bands


def for_bands(method: Method, bands: Bands | None) -> Method:
    if bands is None:
        return method.filled(bands=())
    noise = method.plan().noise
    if noise and len(noise) == len(bands.shares):
        method = method.with_noise(bands.noise_of_bands(noise))
    return method.filled(bands=bands.firsts)


def for_channels(method: Method, bands: Bands | None) -> Method:
    noise = method.plan().noise
    return method.with_noise(bands.noise_of_channels(noise)) if bands and noise else method


def _asking(options: Options, solver: Solver, output: _Output) -> Callable[[Run], bool] | None:
    """Whether the user's callback asks a run to stop."""
    callback = options.callback
    if callback is None:
        return None

    def asks_to_stop(run: Run) -> bool:
        image = run.state["image"]

        def shown() -> Array:
            with output.backend.active():
                laid_out = output.laid_out(solver.attenuation(image))
                return hand_back(laid_out, output.scan.sinogram, output.scan.from_torch)

        last = run.history[-1]
        answer = callback(
            Progress(iteration=last.iteration, change=last.change, seconds=last.seconds, _image=shown)
        )
        return answer is True or answer is np.True_  # a logged number or list is not a request

    return asks_to_stop


def checked_problem(problem: Problem, plan: Plan, options: Options) -> tuple[Problem, dict[str, str]]:
    """The problem with its overhang, if that is to be filled in; and what seems wrong with its scan."""
    problem = with_overhang(problem)
    warnings: dict[str, str] = {}
    if options.checked:
        with dispensable("the check of the scan"):
            warnings = scan_warnings(problem)
    if not plan.extrapolate:
        problem = replace(problem, overhang=0)
    return problem, warnings


def _filtered(
    scan: Scan, method: Method, ramp: Filter, wanted: Grid, budget: Budget, options: Options
) -> Solved:
    problem = _problem(scan, wanted, budget.backend, options)
    problem, warnings = checked_problem(problem, method.plan(), options)
    warnings |= orbit_warning(scan.geometry)
    problem = replace(problem, grid=wanted)
    budget.check(method, problem)
    output = _Output(
        scan=scan, backend=budget.backend, grid=wanted, wanted=wanted, bands=None, non_negative=False
    )
    image = output.laid_out(filtered_back_projection(problem, ramp))
    return Solved(image=image, method=method, history=[], warnings=warnings)


def _set_up(
    method: Method, problem: Problem, wanted: Grid, budget: Budget, resumed: Run | None
) -> tuple[Setup, Grid]:
    """With the grid that is solved."""
    if method.plan().rounds != 0 and problem.start is None:
        extent = extent_of(problem, wanted)
        if takes_passes(method.plan(), extent):
            return set_up_in_passes(method, problem, extent, budget, resumed), extent.grid
    if method.plan().rounds:  # a start that is given is far from what a round expects
        method = method.with_settings(rounds=0)
    return set_up(method.filled(rounds=0), problem, budget, resumed), problem.grid


def _judged(setup: Setup) -> Iterable[Misfit] | None:
    data = setup.readings
    return setup.misfits if data is None else misfits(data, setup.run.state["image"], data.subsets[:2])


def _iterated(scan: Scan, asked: Method, wanted: Grid, budget: Budget, options: Options) -> Solved:
    backend = budget.backend
    method = asked
    resumed = None
    checkpoint = None
    if options.checkpoint is not None:
        checkpoint = Checkpoint.of(options.checkpoint, scan, wanted, asked, options.start)
        method, resumed = checkpoint.resumed(backend)

    problem = _problem(scan, wanted, backend, options)
    bands = bands_for(problem, method.plan())
    method = for_bands(method, bands)
    if bands:
        problem = in_bands(problem, bands)
    problem, warnings = checked_problem(problem, method.plan(), options)
    problem = with_room_for_object(problem)

    setup, grid = _set_up(method, problem, wanted, budget, resumed)
    method = setup.method
    run = setup.run
    plan = method.plan()
    output = _Output(
        scan=scan,
        backend=backend,
        grid=grid,
        wanted=wanted,
        bands=bands,
        non_negative=bool(plan.non_negative),
    )
    course = RecordedCourse(
        setup.solver,
        run,
        setup.stopping,
        backend=backend,
        data=setup.readings,
        asks_to_stop=_asking(options, setup.solver, output),
    )
    iterate(course, progress=options.progress, checkpoint=checkpoint and replace(checkpoint, method=method))

    if options.checked and "values" not in warnings:
        with dispensable("the check of the image against the data"):
            warnings |= run_warnings(
                problem,
                _judged(setup),
                len(run.history),
                asked=asked.plan(),
                chosen=plan,
                on_fit=options.on_fit,
            )
    if setup.start_unsettled or course.ended_unsettled():
        warnings |= unsettled_warning(method.name)
    run.state = {"image": run.state["image"]}  # which makes room for the finish
    return Solved(
        image=output.laid_out(setup.solver.attenuation(run.state["image"])),
        method=for_channels(method, bands).with_settings(iterations=len(run.history)),
        history=run.history,
        warnings=warnings,
        notes=(*setup.notes, bands.note) if bands else setup.notes,
    )


def solve(scan: Scan, method: Method, wanted: Grid, backend: Backend, options: Options) -> Solved:
    budget = Budget.of(
        backend,
        method,
        wanted,
        scan.sinogram.shape,
        held=uploaded_values(scan.sinogram, scan.weights, options.start),
        checkpointed=options.checkpoint is not None,
    )
    ramp = method.plan().filter
    if ramp is not None:
        return _filtered(scan, method, ramp, wanted, budget, options)
    return _iterated(scan, method, wanted, budget, options)
