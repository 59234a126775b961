"""How a scan is streamed. The way follows from the scan and the method, and then has to fit the memory."""

import contextlib
from pathlib import Path

from gpurecon.backends import get_backend
from gpurecon.errors import InputError
from gpurecon.geometry import Grid
from gpurecon.readers.source import Source
from gpurecon.run.in_passes import takes_passes, usual_extent
from gpurecon.run.options import Options
from gpurecon.scan import Scan
from gpurecon.storage.zarr import Volume
from gpurecon.volume.identity import differences
from gpurecon.volume.in_passes import Passes
from gpurecon.volume.memory import Limit
from gpurecon.volume.recipes import Channels
from gpurecon.volume.slabs import Slabs
from gpurecon.volume.stack import Stack
from gpurecon.volume.workers import Workers

StreamJob = Stack | Slabs | Passes

_SMALL_SLAB = 300_000_000  # bytes; with few views, slabs up to this keep the default's own iteration
_SHARE_OF_DEVICE = 0.7


def _earlier_slab(job: Slabs, path: Path) -> int | None:
    """A run goes on with the slabs that it began with."""
    with contextlib.suppress(InputError, KeyError):
        plan = Volume(path).plan
        if not differences(plan["identity"], job.identity | {"slab": plan["slab"]}):
            return int(plan["slab"])
    return None


def cone_job(
    source: Source | Scan, recipe: Channels, grid: Grid, options: Options, *, path: Path, slab: int | None
) -> Slabs | Passes:
    slabs = Slabs(source, recipe, grid, options)
    geometry = slabs.steps.geometry
    plan = recipe.method.plan()
    if size := slab or _earlier_slab(slabs, path):
        slabs.fix(size)
        return slabs
    if plan.filter is not None:
        return slabs if geometry.is_helical else Passes(source, recipe, grid, options)
    if plan.rounds == 0 or not (plan.rounds or geometry.is_near_plain):
        return slabs
    is_large = slabs.bytes_needed(slabs.usual_slab) > _SMALL_SLAB
    if is_large or takes_passes(plan, usual_extent(geometry, grid, slabs.shape[1])):
        return Passes(source, recipe, grid, options)
    slabs.fix(slabs.usual_slab)
    return slabs


def _free_on_device(backend: str) -> float:
    engine = get_backend(backend)
    return _SHARE_OF_DEVICE * engine.free_memory() if engine.asynchronous else float("inf")


def fit_into(job: StreamJob, limit: Limit, pool: Workers) -> None:
    """Or refuse the job, with what it would need."""
    if isinstance(job, Passes):
        limit.require(job.needs.memory, "this scan", "--binning or fewer workers")
    elif isinstance(job, Stack):
        job.fit_into(limit.spare)
        limit.require(job.bytes_needed(job.slab), "one slice", "--binning, larger pixels or fewer workers")
    else:
        if "slab" not in job.identity:
            job.fix(job.fitting_slab(min(limit.spare, pool.call(_free_on_device, job.options.backend))))
        remedy = (
            "--binning, larger pixels, fewer workers, a thinner --slab, or the default method without one"
        )
        limit.require(job.bytes_needed(job.slab), f"a slab of {job.slab} slices", remedy)
