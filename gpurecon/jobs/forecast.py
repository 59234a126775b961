"""How long a run should take and how much memory it needs, said before it starts."""

import math
import time

import numpy as np

from gpurecon.arrays import to_host
from gpurecon.backends import get_backend
from gpurecon.geometry import ConeBeam, FanBeam, Geometry, Grid
from gpurecon.jobs.report import Say
from gpurecon.methods import Method
from gpurecon.methods.memory import Shapes
from gpurecon.passes import work
from gpurecon.passes.layout import Layout, Sizes
from gpurecon.passes.rounds import start_work
from gpurecon.passes.setting import layout_of, orbit_of
from gpurecon.run.in_passes import takes_passes, usual_extent
from gpurecon.run.stack import slices_at_once
from gpurecon.volume.choice import StreamJob
from gpurecon.volume.in_passes import Passes
from gpurecon.volume.memory import PROGRAM_BYTES, size_text
from gpurecon.volume.slabs import Slabs

_SIDE = 96
_VIEWS = 16
_PLAIN_SECONDS = 6e-8  # on the NumPy backend, which is too slow to time


def _layout(geometry: Geometry, grid: Grid, channels: int) -> Layout:
    return Layout(geometry=geometry, grid=grid, channels=channels, sizes=Sizes.in_memory(grid))


def _seconds_for_unit(backend: str, threads: int | None, *, is_cone: bool, channels: int) -> float:
    """Of the work that passes/work.py counts, timed here on a small problem."""
    engine = get_backend(backend, threads=threads)
    if engine.name == "numpy":
        return _PLAIN_SECONDS
    fan = FanBeam(
        angles_deg=np.arange(_VIEWS) * 29.0,
        detectors=_SIDE,
        pitch=1.5,
        source_to_axis=600,
        source_to_detector=900,
    )
    geometry = ConeBeam(**vars(fan), rows=_SIDE) if is_cone else fan
    grid = Grid(size=_SIDE, pixel=1.0, slices=_SIDE if is_cone else 1)
    layout = _layout(geometry, grid, min(channels, 8))
    with engine.active():
        rays = engine.rays(geometry, grid)
        image = engine.xp.ones(layout.image_shape, np.float32)
        times = []
        for _ in range(3):
            began = time.perf_counter()
            to_host(engine.back_project(engine.project(image, rays), rays)[0, 0])
            times.append(time.perf_counter() - began)
    return min(times) / (2 * work.projecting(layout))


def _said(seconds: float, memory: float) -> str:
    if seconds < 100:
        duration = f"{max(1, round(seconds))} s"
    elif seconds < 6000:
        duration = f"{round(seconds / 60)} min"
    else:
        duration = f"{round(seconds / 3600)} h"
    return f"expected: about {duration}, and up to {size_text(memory)} of memory"


def work_in_memory(method: Method, geometry: Geometry, grid: Grid, channels: int) -> float:
    """For one problem, whose object fills the field of view."""
    plan = method.plan()
    if plan.filter is not None:
        layout = _layout(geometry, grid, channels)
        return work.projecting(layout) + 2 * work.filtering(layout)
    extent = usual_extent(geometry, grid, channels)
    if plan.rounds != 0 and takes_passes(plan, extent):
        layout = layout_of(extent, channels, streamed=False)
        return (
            start_work(layout, orbit_of(extent, layout), plan.rounds) + work.refining(layout) + work.TRAINING
        )
    layout = _layout(extent.geometry, extent.whole, channels)
    pairs = method.view_pairs(geometry.views_per_voxel)
    return work.iterating(layout, pairs) + (work.TRAINING if plan.shortcuts else 0)


def _work_of_stack(
    method: Method, geometry: Geometry, grid: Grid, channels: int, slices: int, together: int
) -> float:
    batch = Grid(size=grid.size, pixel=grid.pixel, slices=together, middle=grid.middle)
    once = work.TRAINING if method.plan().shortcuts else 0
    return once + (work_in_memory(method, geometry, batch, channels) - once) * slices / together


def seconds_in_memory(
    method: Method, geometry: Geometry, shape: tuple[int, ...], grid: Grid, backend: str, threads: int | None
) -> float:
    """`shape` is the scan's (rows, channels, views, detectors)."""
    rows, channels, _, _ = shape
    if geometry.crosses_slices:
        expected = work_in_memory(method, geometry, grid, channels)
    else:
        together = rows if method.plan().volumetric else slices_at_once(method, rows, channels, grid)
        expected = _work_of_stack(method, geometry, grid, channels, rows, together)
    return expected * _seconds_for_unit(backend, threads, is_cone=geometry.crosses_slices, channels=channels)


def say_forecast(
    method: Method,
    geometry: Geometry,
    shape: tuple[int, ...],
    grid: Grid,
    backend: str,
    threads: int | None,
    say: Say,
    runs: int = 1,
) -> None:
    """For so many runs in memory, one after another."""
    rows, channels, views, detectors = shape
    slices = grid.slices or rows
    enclosing, _ = grid.enclosing()
    if geometry.crosses_slices or method.plan().volumetric:
        memory = method.host_bytes(Shapes(grid=(slices, *enclosing.shape), sinogram=shape))
    else:
        together = slices_at_once(method, rows, channels, grid)
        batch = Shapes(grid=(together, *enclosing.shape), sinogram=(together, *shape[1:]))
        whole_stack = 4 * channels * slices * (math.prod(grid.shape) + 2 * views * detectors)
        memory = method.host_bytes(batch) + whole_stack
    say(_said(runs * seconds_in_memory(method, geometry, shape, grid, backend, threads), memory))


def _work_and_memory(job: StreamJob) -> tuple[float, float]:
    if isinstance(job, Passes):
        return job.needs.work, job.needs.memory
    method = job.recipe.method
    geometry = job.steps.geometry
    channels = job.shape[1]
    reading = job.recipe.preparing**2 * work.PREPARING * math.prod(job.shape)
    if isinstance(job, Slabs):
        grids = [job.grid.select_slices(slab.start, slab.stop) for slab in job.some_slabs(job.slab)]
        each = float(np.mean([work_in_memory(method, geometry, grid, channels) for grid in grids]))
        return reading + each * (math.ceil(job.slices / job.slab) + 0.5), job.bytes_needed(job.slab)
    solving = _work_of_stack(method, geometry, job.grid, channels, job.slices + 1, job.slab)
    return reading + solving, job.bytes_needed(job.slab)


def say_stream_forecast(job: StreamJob, threads: int | None, on_cluster: bool, say: Say) -> None:
    if isinstance(job, Slabs):
        say(f"slabs: {math.ceil(job.slices / job.slab)} of {job.slab} slices")
    elif isinstance(job, Passes):
        say(f"passes: over the whole scan, with up to {size_text(job.needs.disk)} on disk")
    expected, memory = _work_and_memory(job)
    backend = "numba" if on_cluster else job.options.backend
    unit = _seconds_for_unit(
        backend, threads, is_cone=job.steps.geometry.crosses_slices, channels=job.shape[1]
    )
    forecast = _said(expected * unit, memory + PROGRAM_BYTES) + " for each worker"
    if on_cluster:
        forecast += "; the time is for this machine's CPU alone"
    say(forecast)
