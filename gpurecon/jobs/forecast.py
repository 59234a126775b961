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
from gpurecon.run.stack import slices_at_once
from gpurecon.volume.slabs import Slabs
from gpurecon.volume.stack import Stack

_SIDE = 96
_SLICES = 24
_VIEWS = 12
_MOST_PLANES = 16


def _seconds_for_voxel_pair(backend: str, threads: int | None, cone: bool, planes: int) -> float:
    """To project one voxel into one view and back, timed here on a small problem."""
    engine = get_backend(backend, threads=threads)
    timed = min(planes, _MOST_PLANES)
    if engine.name == "numpy":
        return (3e-7 if cone else 1e-7) * planes  # too slow to time
    fan: dict = {
        "angles_deg": np.arange(_VIEWS) * 29.0,
        "detectors": 3 * _SIDE // 2,
        "pitch": 1,
        "source_to_axis": 400,
        "source_to_detector": 600,
    }
    geometry = ConeBeam(**fan, rows=3 * _SLICES // 2) if cone else FanBeam(**fan)
    slices = _SLICES if cone else 1
    with engine.active():
        rays = engine.rays(geometry, Grid(size=_SIDE, pixel=1.0, slices=slices))
        image = engine.xp.ones((_SIDE, _SIDE, slices, timed), np.float32)
        times = []
        for _ in range(3):
            began = time.perf_counter()
            to_host(engine.back_project(engine.project(image, rays), rays)[0, 0])
            times.append(time.perf_counter() - began)
    return min(times) / (_SIDE**2 * slices * _VIEWS) * planes / timed


def _said(seconds: float, memory: float) -> str:
    if seconds < 100:
        duration = f"{max(1, round(seconds))} s"
    elif seconds < 6000:
        duration = f"{round(seconds / 60)} min"
    else:
        duration = f"{round(seconds / 3600)} h"
    size = f"{memory / 1e9:.1f} GB" if memory >= 1e9 else f"{math.ceil(memory / 1e6)} MB"
    return f"expected: about {duration}, and up to {size} of memory"


def _seconds_for_slice(
    method: Method, geometry: Geometry, grid: Grid, *, planes: int, backend: str, threads: int | None
) -> float:
    """`planes` are the channels of all the slices that share their rays."""
    enclosing, _ = grid.enclosing()
    voxel_pairs = math.prod(enclosing.shape) * method.view_pairs(geometry.views_per_voxel)
    return voxel_pairs * _seconds_for_voxel_pair(backend, threads, geometry.crosses_slices, planes)


def say_forecast(
    method: Method,
    geometry: Geometry,
    shape: tuple[int, ...],
    grid: Grid,
    backend: str,
    threads: int | None,
    say: Say,
) -> None:
    """For a run in memory. `shape` is the scan's (rows, channels, views, detectors)."""
    rows, channels, views, detectors = shape
    slices = grid.slices or rows
    enclosing, _ = grid.enclosing()
    if geometry.crosses_slices or method.plan().volumetric:
        together = 1
        memory = method.host_bytes(Shapes(grid=(slices, *enclosing.shape), sinogram=shape))
    else:
        together = slices_at_once(method, rows, channels, grid)
        batch = Shapes(grid=(together, *enclosing.shape), sinogram=(together, *shape[1:]))
        whole_stack = 4 * channels * slices * (math.prod(grid.shape) + 2 * views * detectors)
        memory = method.host_bytes(batch) + whole_stack
    each = _seconds_for_slice(
        method, geometry, grid, planes=channels * together, backend=backend, threads=threads
    )
    say(_said(each * slices / together, memory))


def say_stream_forecast(job: Stack | Slabs, threads: int | None, on_cluster: bool, say: Say) -> None:
    method = job.recipe.method
    channels = job.shape[1]
    if isinstance(job, Slabs):
        count = math.ceil(job.slices / job.slab)
        slices = count * float(np.mean([job.solved_slices(slab) for slab in job.some_slabs(job.slab)]))
        together = 1
        memory = job.bytes_needed(job.slab)
        say(f"slabs: {count} of {job.slab} slices")
    else:
        slices = job.slices
        together = job.slab
        memory = method.host_bytes(
            Shapes(grid=(together, *job.grid.shape), sinogram=(together, *job.shape[1:]))
        )
    backend = "numba" if on_cluster else job.options.backend
    each = _seconds_for_slice(
        method, job.steps.geometry, job.grid, planes=channels * together, backend=backend, threads=threads
    )
    forecast = _said(each * slices / together, memory) + " for each worker"
    if on_cluster:
        forecast += "; the time is for this machine's CPU alone"
    say(forecast)
