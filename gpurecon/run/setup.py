"""From a method and its problem to a solver and its first state, in the order of docs/method.md."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import Array
from gpurecon.fbp.back_projection import filtered_back_projection
from gpurecon.methods.base import Method, until_settled
from gpurecon.methods.plan import FirstImage, Measured, Plan, chosen
from gpurecon.prep.gains import GainErrors
from gpurecon.priors.finish import Finished
from gpurecon.priors.total_variation import principal_weight
from gpurecon.run.budget import Budget
from gpurecon.run.scan_warnings import is_signed
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm, data_term
from gpurecon.solver.loop import Run, Solver, Stopping
from gpurecon.solver.noise import measured_noise, weak_share
from gpurecon.solver.problem import Problem, WeightedProblem
from gpurecon.solver.subsets import usual_subsets
from gpurecon.start.air import grid_without_air
from gpurecon.start.coarse import coarse_image
from gpurecon.start.descent import quick_descent, thorough_descent
from gpurecon.start.first_image import plain_start, smooth_fbp, write_given_start
from gpurecon.start.outliers import Misfit
from gpurecon.start.screening import Screening, find_gain_errors, without_gain_errors


class Setup(NamedTuple):
    method: Method  # with every value but `iterations`, which `stopping` decides
    solver: Solver
    run: Run
    stopping: Stopping
    readings: DataTerm | None = None  # by which images are judged
    misfits: list[Misfit] | None = None  # by which the start is judged, if there are no such readings
    notes: tuple[str, ...] = ()  # how the start changed the data term
    start_unsettled: bool = False


@dataclass(kw_only=True)
class _Start:
    """A regularised run before its first iteration. Each stage replaces what it changes, which frees that."""

    method: Method
    data: DataTerm
    image: Array | None  # None if the run resumes, and needs none
    is_enlarged: bool  # whether the image comes from coarser pixels
    gain_errors: GainErrors | None
    pixel_error_share: float  # of a typical ray's variance
    notes: tuple[str, ...] = ()
    unsettled: bool = False

    def take_image(self) -> Array:
        """For a stage that can free it before it returns."""
        image = self.image
        self.image = None
        return image


def _start_weight(plan: Plan, channels: int) -> float:
    return plan.strength * principal_weight(channels, plan.constants.start_weights)


def _measured_data(method: Method, problem: Problem, budget: Budget, *, needs_image: bool) -> _Start:
    """The noise, the data term, and a rough image to measure the object by."""
    plan = method.plan()
    gain_errors = None
    if plan.fit_gains and plan.first_image is FirstImage.TV:
        gain_errors = find_gain_errors(problem, spare_round=plan.constants.spares_round_things)
    if gain_errors:
        problem = without_gain_errors(problem, gain_errors)
    copies = 1 if gain_errors else 0  # of the sinogram
    if plan.shortcuts:
        budget.check_before_cropping(method, problem, copies=copies)
    else:
        budget.check(method, problem, copies=copies)

    noise, weights, pixel_error_share, _ = measured_noise(
        problem,
        stated=plan.noise,
        cap_weights=plan.reject_outliers,
        measure_pixel_error=plan.constants.measures_pixel_error,
    )
    method = method.filled(noise=tuple(noise.tolist()))
    weighted = WeightedProblem(
        problem=problem, noise=np.array(method.plan().noise), weights=weights if plan.weighted else None
    )
    del weights
    if problem.for_maps and plan.weighted and plan.constants.measures_pixel_error:
        weighted = weighted._replace(
            problem=replace(problem, weak_noise=weak_share(weighted, pixel_error_share))
        )

    subsets = chosen(plan.subsets)
    least = 0.0 if plan.non_negative else -math.inf
    cropped_grid = None
    coarse = None
    if plan.shortcuts:
        cropped_grid = grid_without_air(weighted)
        budget.check(method, problem, cropped_grid=cropped_grid, copies=copies)
    if cropped_grid and needs_image:
        coarse = coarse_image(
            weighted,
            cropped_grid,
            subsets=subsets,
            least=least,
            weight=_start_weight(plan, problem.channels),
            views_in_part=plan.constants.focused_views_in_part,
        )
    data = data_term(weighted, subsets=subsets, least=least, cropped_grid=cropped_grid)
    del weighted

    image = None
    if coarse and cropped_grid:
        image = coarse.enlarged(data, cropped_grid)
    elif needs_image:
        image = smooth_fbp(data)
    return _Start(
        method=method,
        data=data,
        image=image,
        is_enlarged=coarse is not None,
        gain_errors=gain_errors,
        pixel_error_share=pixel_error_share,
    )


def _descend(start: _Start, plan: Plan, stopping: Stopping) -> None:
    weight = _start_weight(plan, start.data.problem.channels)
    if plan.shortcuts:
        views_in_part = plan.constants.focused_views_in_part if start.is_enlarged else None
        descent = quick_descent(start.data, start.take_image(), weight, stopping, views_in_part)
    else:
        descent = thorough_descent(start.data, start.take_image(), weight, stopping)
    start.image = descent.image
    start.unsettled = descent.unsettled
    start.method = start.method.filled(start_iterations=descent.iterations)


def _screen(start: _Start, plan: Plan) -> None:
    weight = _start_weight(plan, start.data.problem.channels)
    descend = quick_descent if plan.shortcuts else thorough_descent
    screening = Screening(
        start.data,
        start.gain_errors,
        reject_outliers=plan.reject_outliers,
        need_cliff=plan.constants.outliers_need_cliff,
    )
    for _ in range(tuning.SCREENING_ROUNDS):
        iterations = screening.revise(start.image)
        if not iterations:
            break
        start.image = descend(screening.data, start.take_image(), weight, Stopping.after(iterations)).image
    start.data = screening.data
    start.notes = screening.notes


def _make_first_image(start: _Start, problem: Problem, measured: Measured) -> None:
    plan = start.method.plan()
    if plan.first_image is FirstImage.RAMP_FBP:
        start.image = filtered_back_projection(start.data.with_gains())
    write_given_start(start.image, problem, start.data.image_scale)
    if plan.first_image is FirstImage.TV:
        _descend(start, plan, until_settled(measured, plan.start_iterations))
        _screen(start, plan)


def _needs_first_image(plan: Plan, resumed: Run | None) -> bool:
    """A run that resumes needs it to repeat its screening, or for the contrast by which it stops."""
    return resumed is None or resumed.screened or plan.first_image is FirstImage.SMOOTH_FBP


def _regularised(method: Method, problem: Problem, budget: Budget, resumed: Run | None) -> Setup:
    method = method.filled(volumetric=problem.geometry.crosses_slices, non_negative=not is_signed(problem))
    plan = method.plan()
    problem = replace(problem, volumetric=bool(plan.volumetric) and problem.slices > 1)

    start = _measured_data(method, problem, budget, needs_image=_needs_first_image(plan, resumed))
    measured = Measured.of(start.data, start.image)
    start.method.check_suits(measured)
    start.method = start.method.with_defaults(measured)
    if start.image is not None:
        _make_first_image(start, problem, measured)
    method = start.method if resumed else start.method.trained(start.data, start.image)

    solver = method.solver(start.data)
    readings = replace(start.data, stiffness=None)  # which is freed, unless the solver keeps it
    if plan.restoration is not None:
        solver = Finished(
            solver=solver,
            data=readings,
            restoration=plan.restoration,
            strength=plan.strength,
            pixel_error_share=start.pixel_error_share,
        )
    return Setup(
        method=method,
        solver=solver,
        run=resumed or Run(name=method.name, state=solver.start(start.image), screened=bool(start.notes)),
        stopping=method.stopping(measured),
        readings=readings,
        notes=start.notes,
        start_unsettled=start.unsettled,
    )


def _plain(method: Method, problem: Problem, budget: Budget, resumed: Run | None) -> Setup:
    budget.check(method, problem)
    measured = Measured.of_problem(problem)
    method.check_suits(measured)
    method = method.with_defaults(measured)
    image = None
    if resumed is None:
        image = plain_start(problem)
        write_given_start(image, problem)
    solver = method.solver(problem)
    run = resumed or Run(name=method.name, state=solver.start(image))
    return Setup(method=method, solver=solver, run=run, stopping=method.stopping(measured))


def set_up(
    method: Method, problem: Problem, budget: Budget | None = None, resumed: Run | None = None
) -> Setup:
    """Every setting of `method` that is None is filled in on the way."""
    method = method.filled(subsets=usual_subsets(problem.views_per_voxel))
    budget = budget or Budget.for_problem(method, problem)
    if method.plan().regularised:
        return _regularised(method, problem, budget, resumed)
    return _plain(method, problem, budget, resumed)
