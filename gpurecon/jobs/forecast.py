"""How long a run should take and how much memory it needs, said before it starts."""

import math
import time

import numpy as np

from gpurecon.arrays import to_host
from gpurecon.backends import get_backend
from gpurecon.geometry import ConeBeam, FanBeam, Geometry, Grid
from gpurecon.jobs.report import Say
from gpurecon.methods import Method
from gpurecon.solver.memory import Shapes, host_bytes
from gpurecon.stacks import slices_at_once
from gpurecon.volume.slabs import Slabs
from gpurecon.volume.stack import Stack

_SIDE, _SLICES, _VIEWS, _MOST_PLANES = 96, 24, 12, 16


def _seconds_for_voxel_pair(backend: str, threads: int | None, cone: bool, planes: int) -> float:
    """To project one voxel into one view and back, timed here on a small problem."""
    engine, timed = get_backend(backend, threads=threads), min(planes, _MOST_PLANES)
    if engine.name == "numpy":
        return (3e-7 if cone else 1e-7) * planes  # too slow to time
    fan: dict = {
        "angles_deg": np.arange(_VIEWS) * 29.0,
        "detectors": 3 * _SIDE // 2,
        "pitch": 1,
        "source_to_axis": 400,
        "source_to_detector": 600,
    }
    geometry, slices = (ConeBeam(**fan, rows=3 * _SLICES // 2), _SLICES) if cone else (FanBeam(**fan), 1)
    with engine.active():
        rays, image = (
            engine.rays(geometry, Grid(_SIDE, 1.0, slices)),
            engine.xp.ones((_SIDE, _SIDE, slices, timed), np.float32),
        )
        times = []
        for _ in range(3):
            began = time.perf_counter()
            to_host(engine.back_project(engine.project(image, rays), rays)[0, 0])
            times.append(time.perf_counter() - began)
    return min(times) / (_SIDE**2 * slices * _VIEWS) * planes / timed


def _views_for_voxel(geometry: Geometry) -> float:
    if not isinstance(geometry, ConeBeam):
        return geometry.views
    return float(geometry.views_that_see(np.array([np.mean(geometry.scanned_heights)]))[0])


def _said(seconds: float, memory: float) -> str:
    scale, unit = (1, "s") if seconds < 100 else (60, "min") if seconds < 6000 else (3600, "h")
    size = f"{memory / 1e9:.1f} GB" if memory >= 1e9 else f"{math.ceil(memory / 1e6)} MB"
    return f"expected: about {max(1, round(seconds / scale))} {unit}, and up to {size} of memory"


def _seconds(
    method: Method,
    geometry: Geometry,
    grid: Grid,
    slices: float,
    channels: int,
    together: int,
    backend: str,
    threads: int | None,
) -> float:
    each = (
        _seconds_for_voxel_pair(backend, threads, isinstance(geometry, ConeBeam), channels * together)
        / together
    )
    return (
        each * slices * math.prod(grid.enclosing()[0].shape) * method.view_pairs(_views_for_voxel(geometry))
    )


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
    whole = isinstance(geometry, ConeBeam) or getattr(method, "volumetric", False)
    slices, together = (
        grid.slices or shape[0],
        1 if whole else slices_at_once(method, shape[0], shape[1], grid),
    )
    solved = (slices, shape[0]) if whole else (together, together)
    memory = host_bytes(method, Shapes((solved[0], *grid.enclosing()[0].shape), (solved[1], *shape[1:])))
    memory += 0 if whole else 4 * shape[1] * slices * (math.prod(grid.shape) + 2 * math.prod(shape[2:]))
    say(_said(_seconds(method, geometry, grid, slices, shape[1], together, backend, threads), memory))


def say_stream_forecast(job: Stack | Slabs, threads: int | None, on_cluster: bool, say: Say) -> None:
    method, geometry, (_, channels, *view) = job.recipe.method, job.steps.geometry, job.shape
    if isinstance(job, Slabs):
        count, solved = (
            math.ceil(job.slices / job.slab),
            [job.solved_slices(slab) for slab in job.some_slabs(job.slab)],
        )
        slices, memory, together = count * float(np.mean(solved)), job.bytes_needed(job.slab), 1
        say(f"slabs: {count} of {job.slab} slices")
    else:
        slices, together = job.slices, job.slab
        memory = host_bytes(method, Shapes((together, *job.grid.shape), (together, channels, *view)))
    seconds = _seconds(
        method,
        geometry,
        job.grid,
        slices,
        channels,
        together,
        "numba" if on_cluster else job.options.backend,
        threads,
    )
    say(
        _said(seconds, memory)
        + " for each worker"
        + "; the time is for this machine's CPU alone" * on_cluster
    )
