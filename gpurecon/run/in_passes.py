"""Choosing the passes for a problem in memory, and setting its run up with them."""

import functools
import math
from dataclasses import replace

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.lazy import joined
from gpurecon.geometry import ConeBeam, Geometry, Grid
from gpurecon.methods import Method
from gpurecon.methods.plan import Plan
from gpurecon.passes.boxes import whole
from gpurecon.passes.orbit import has_many_views
from gpurecon.passes.refinement import Refinement
from gpurecon.passes.region import NEAREST_SOURCE, region_of
from gpurecon.passes.rounds import Rounds, start_work
from gpurecon.passes.setting import Extent, sampled_rays, setting_of
from gpurecon.passes.workspace import Bench, MemoryWorkspace
from gpurecon.progress import Clock
from gpurecon.run.budget import Budget
from gpurecon.run.extent import radius_of_object, seeing_rays, spanning, with_crossed_slices
from gpurecon.run.scan_warnings import is_signed
from gpurecon.run.setup import Setup
from gpurecon.solver import tuning
from gpurecon.solver.loop import Run
from gpurecon.solver.problem import Problem


def _with_quick_sides(grid: Grid) -> Grid:
    """For Algorithm I's transform. The pixels stay where they are."""
    from scipy.fft import next_fast_len

    rows, columns = (next_fast_len(side, real=True) for side in grid.shape)
    down, across = (
        (new - old) % 2 * grid.spacing / 2 for new, old in zip((rows, columns), grid.shape, strict=True)
    )
    return replace(grid, size=(rows, columns), middle=(across, -down))


def _completed(extent: Extent, wanted: Grid, channels: int) -> Extent:
    geometry = extent.geometry
    quick = _with_quick_sides(extent.whole)
    # A fan's projector is quickest on a grid round the axis.
    if geometry.crosses_slices and quick.reach < NEAREST_SOURCE * geometry.source_distance:
        extent = extent._replace(whole=quick)
    if not has_many_views(extent.geometry, extent.diameter):
        return extent
    return extent._replace(region=region_of(wanted, extent.whole, extent.geometry, channels))


def extent_of(problem: Problem, wanted: Grid) -> Extent:
    """For a problem whose grid has room for the object."""
    extent = Extent(
        geometry=problem.geometry,
        whole=problem.grid,
        radius=radius_of_object(problem),
        overhang=problem.overhang,
    )
    return _completed(extent, wanted, problem.channels)


def usual_extent(geometry: Geometry, wanted: Grid, channels: int) -> Extent:
    """For an object that fills the field of view."""
    radius = geometry.field_of_view / 2
    grid = spanning(wanted.enclosing()[0], 2 * radius)
    if isinstance(geometry, ConeBeam):
        views, rows = seeing_rays(geometry, grid, radius)
        geometry = geometry.select_views(views).select_rows(rows)
        grid = with_crossed_slices(grid, geometry, radius)
    return _completed(Extent(geometry=geometry, whole=grid, radius=radius, overhang=0), wanted, channels)


def takes_passes(plan: Plan, extent: Extent) -> bool:
    """Subsets are a few percent better, so they keep what they can do in a moment."""
    if plan.rounds is not None:
        return plan.rounds > 0
    geometry = extent.geometry
    grid = extent.whole
    slices = (grid.slices or 1) if geometry.crosses_slices else 1
    is_large = math.prod(grid.shape) * slices * geometry.views >= tuning.LEAST_WORK_FOR_PASSES
    cells_per_pixel = geometry.magnification * grid.spacing / geometry.pitch
    return is_large and cells_per_pixel >= tuning.FINEST_PIXEL and has_many_views(geometry, extent.diameter)


def _sample(problem: Problem) -> Problem:
    views, runs = sampled_rays(problem.geometry, problem.sinogram.shape[2], problem.channels)

    def sampled(values: Array) -> Array:
        return joined([values[views.start : views.stop, :, run.start : run.stop] for run in runs], axis=2)

    return replace(
        problem,
        geometry=problem.geometry.select_views(np.asarray(views)).select_rows(range(sum(map(len, runs)))),
        sinogram=sampled(problem.sinogram),
        weights=None if problem.weights is None else sampled(problem.weights),
    )


def _readings(problem: Problem, bench: Bench, views: range) -> tuple[Array, Array | None]:
    def laid_out(values: Array) -> Array:
        return bench.backend.asarray(values[views.start : views.stop])

    return laid_out(problem.sinogram), None if problem.weights is None else laid_out(problem.weights)


def set_up_in_passes(
    method: Method, problem: Problem, extent: Extent, budget: Budget, resumed: Run | None
) -> Setup:
    """A run that resumes repeats its rounds."""
    backend = problem.backend
    budget.check(method, replace(problem, grid=extent.grid))
    method = method.filled(volumetric=problem.geometry.crosses_slices, non_negative=not is_signed(problem))
    plan = method.plan()
    setting = setting_of(_sample(problem), extent, plan, streamed=False)
    with Clock(
        "rounds", start_work(setting.layout, setting.orbit, plan.rounds), show=problem.progress
    ) as clock:
        workspace = MemoryWorkspace(backend, clock)
        rounds = Rounds(setting, workspace)
        start = rounds.run(rounds.weigh(functools.partial(_readings, problem)))

    refinement = Refinement(setting, start)
    bench = Bench(store=workspace.store, backend=backend)
    box = whole(setting.layout.image_shape)
    data = refinement.data(bench, box)
    image = refinement.image(bench, box)
    method = refinement.untrained(method).trained(data, image)
    solver = refinement.solver(method, data)
    return Setup(
        method=method,
        solver=solver,
        run=resumed or Run(name=method.name, state=solver.start(image), screened=True),
        stopping=method.stopping(refinement.measured),
        misfits=refinement.misfits(bench),
        notes=start.notes,
        start_unsettled=start.unsettled,
    )
