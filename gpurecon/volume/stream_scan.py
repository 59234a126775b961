"""Reconstructing a stack into a volume."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpurecon.backends import NAMES
from gpurecon.errors import InputError, check_choice, check_count
from gpurecon.geometry import Geometry, Grid, fitted_grid
from gpurecon.methods import Method
from gpurecon.methods.records import resumed_method
from gpurecon.readers.opening import open_as_stated, with_findings
from gpurecon.readers.source import Sample, Source
from gpurecon.reconstruct import checked_method
from gpurecon.result import Result
from gpurecon.run.options import Options
from gpurecon.scan import Scan
from gpurecon.solver.loop import Record
from gpurecon.storage.writing import check_distinct
from gpurecon.storage.zarr import Volume, check_volume_output, was_begun_earlier
from gpurecon.threads import obeys_threads
from gpurecon.volume.choice import StreamJob, cone_job, fit_into
from gpurecon.volume.in_passes import Passes
from gpurecon.volume.memory import bytes_of, limit_of
from gpurecon.volume.recipes import Channels
from gpurecon.volume.run import alone, run
from gpurecon.volume.stack import Stack, preprocessing_of
from gpurecon.volume.workers import start


def gathered(volume: Volume, source: Source, asked: Method) -> Result:
    """A finished volume as the result that `gr.reconstruct` would have given in memory."""
    plan = volume.plan
    preprocessing = source.preprocessing
    plane = {
        "size": volume.array.shape[2:],
        "pixel": plan.get("pixel", volume.pixel),
        "middle": plan.get("middle", (0, 0)),
    }
    grid = Grid(**plan.get("grid", plane))
    return Result(
        image=volume[:] if source.stacked else volume[0],
        method=resumed_method(asked, plan["method"]),
        history=[Record(*row) for row in plan["history"]],
        grid=grid,
        geometry=preprocessing.geometry,
        backend=plan["backend"],
        bin_edges_kev=preprocessing.bin_edges_kev,
        channel_names=preprocessing.channel_names,
        slice_spacing=grid.slice_spacing or preprocessing.slice_spacing,
        notes=volume.notes,
        length_unit=preprocessing.length_unit,
    )


def reconstruct_volume(
    source: Any,
    output: str | os.PathLike[str],
    method: Method | None = None,
    *,
    grid: Grid | None = None,
    backend: str = "auto",
    workers: int | None = None,
    scheduler: Any = None,
    threads: int | None = None,
    projector: str = "native",
    overwrite: bool = False,
    progress: bool = True,
    slab: int | None = None,
    memory: str | float | None = None,
) -> Volume:
    """Reconstruct every slice into the OME-Zarr folder `output`, with one dictionary and one set of settings.

    source: paths as for `gr.load`, what `gr.open_source` gives, or a `Scan`.
    workers: how many processes to start on this machine; at most one for each GPU, if there are GPUs.
    scheduler: the address of a Dask scheduler, or a Client. Its workers must see the same paths.
    output: the folder. method, grid, backend, threads, projector, progress: as for `gr.reconstruct`.
    overwrite: replace a volume that is finished, or was begun with another input or other settings. An
        unfinished one of the same run is always resumed.
    slab: reconstruct a cone in slabs of so many slices, which overlap, in place of passes over all of it.
    memory: the most that each process may use, as bytes or as a size such as "700MB". By default its share
        of the machine, its cgroup's limit, or its Dask worker's.

    Returns the volume. If some slices fail, the rest are finished and `VolumeError` names them.
    """
    path = check_volume_output(output)
    method = checked_method(method)
    if not isinstance(source, Source | Scan):
        source = open_as_stated([source], {})
        if was_begun_earlier(path) and not overwrite:
            source = source.as_earlier_releases_read_it()
        source = with_findings(source)
        source.warn_of_assumptions()
    return stream(
        source,
        path,
        Channels(method),
        grid=grid,
        backend=backend,
        workers=workers,
        scheduler=scheduler,
        threads=threads,
        projector=projector,
        overwrite=overwrite,
        progress=progress,
        slab=slab,
        memory=memory,
    )


def check_streamable(geometry: Geometry, method: Method, slab: int | None) -> None:
    if slab is not None:
        check_count("slab", slab)
    if not geometry.crosses_slices and method.plan().volumetric:
        raise InputError(
            "a stack with volumetric=True is reconstructed whole and not slice by slice; "
            "use gr.reconstruct, or a .h5 or .tif output with no workers"
        )


@obeys_threads
def stream(
    source: Source | Scan,
    path: Path,
    recipe: Channels,
    *,
    grid: Grid | None,
    backend: str,
    workers: int | None,
    scheduler: Any,
    threads: int | None,
    overwrite: bool,
    projector: str = "native",
    progress: bool = True,
    sample: Sample | None = None,
    slab: int | None = None,
    memory: str | float | None = None,
    announce: Callable[[StreamJob], Any] = lambda _job: None,
) -> Volume:
    """`reconstruct_volume`, for a caller that may have read the source's sample already."""
    geometry = preprocessing_of(source).geometry
    check_streamable(geometry, recipe.method, slab)
    if isinstance(source, Source):
        check_distinct([path], source.files)
    elif source.slices is None:
        weights = None if source.weights is None else source.weights[None]
        source = source.replace(sinogram=source.sinogram[None], weights=weights)
    grid = fitted_grid(grid, geometry)
    options = Options(backend=check_choice("backend", backend, NAMES), projector=projector, progress=False)
    stated = bytes_of(memory)
    job: StreamJob
    if geometry.crosses_slices:
        job = cone_job(source, recipe, grid, options, path=path, slab=slab)
    else:
        job = Stack(source, recipe, grid, options, sample)
    del sample
    with start(workers, scheduler, backend, threads) as pool:
        pool.check_can_send(f"the method {recipe.method.name}", recipe.method)
        limit = limit_of(stated, pool, local=workers is not None)
        fit_into(job, limit, pool)
        announce(job)
        if not isinstance(job, Passes):
            return run(job, path, pool, overwrite, progress)
        with alone(job, path, overwrite):
            return job.run(path, pool, limit, overwrite, progress)
