"""Reconstructing a stack into a volume."""

import functools
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.arrays import to_host
from gpurecon.backends import NAMES
from gpurecon.errors import InputError, InputWarning, check_choice
from gpurecon.geometry import ConeBeam, Geometry, Grid, fitted_grid
from gpurecon.methods import Method
from gpurecon.methods.records import method_as_json, method_digest, method_from_json
from gpurecon.preprocessing import Preprocessing, Readings
from gpurecon.readers.opening import open_source
from gpurecon.readers.source import Sample, Source
from gpurecon.reconstruct import (
    Options,
    check_slices,
    checked_method,
    guide_slice,
    reconstruct,
    reconstructed,
)
from gpurecon.result import Result
from gpurecon.scan import Scan
from gpurecon.solver.loop import Record
from gpurecon.storage.fields import geometry_as_json
from gpurecon.storage.image import Image
from gpurecon.storage.writing import check_distinct
from gpurecon.storage.zarr import Volume, check_volume_output
from gpurecon.volume.run import Reader, run
from gpurecon.volume.workers import Workers, start

_FEW_SLICES = 4


def _each_slice(read: Callable[[slice], Readings], slices: slice) -> list[Readings]:
    readings = read(slices)
    return [readings.select(index) for index in range(len(readings.values))]


def _guide_of(sample: Sample) -> Sample:
    index = guide_slice(sample.scan)
    return Sample(sample.scan.select_slice(index), [sample.slices[index]])


def _reconstruct_guide(
    source: Source | Sample, method: Method, options: dict[str, Any]
) -> tuple[int, Result, list[str]]:
    scan, (index,) = _guide_of(source.sample()) if isinstance(source, Source) else source
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as said:  # on a worker
        result = reconstruct(scan, method, progress=False, **options)
    doubts = [str(each.message) for each in said or () if each.category is InputWarning]
    return index, replace(result, image=Image.of(result).values), doubts


def _make(
    preprocessing: Preprocessing, method: Method, options: dict[str, Any], readings: Readings
) -> np.ndarray:
    running = {name: value for name, value in options.items() if name != "grid"}
    scan = preprocessing.prepare(readings)
    return reconstructed(
        scan, method, options["grid"], Options(progress=False, checked=False, **running)
    ).image


class _Reconstruction:
    def __init__(
        self,
        source: Source | Scan,
        method: Method,
        grid: Grid | None,
        backend: str,
        projector: str,
        sample: Sample | None,
    ) -> None:
        self._source, self._method, self._sample = source, method, sample
        if isinstance(source, Source):
            self._preprocessing, shape = source.preprocessing, source.shape
        else:
            self._preprocessing, shape = (
                Preprocessing(source.geometry, bin_edges_kev=source.bin_edges_kev),
                source.sinogram.shape,
            )
        self.slices, self.bytes_per_slice = shape[0], 4 * int(np.prod(shape[1:]))
        grid, preprocessing = fitted_grid(grid, self._preprocessing.geometry), self._preprocessing
        check_slices(grid, self.slices)
        self._options = {"grid": Grid(grid.size, grid.pixel), "backend": backend, "projector": projector}
        self.identity: dict[str, Any] = {
            "input shape": shape,
            "geometry": geometry_as_json(preprocessing.geometry),
            "preparation": (
                preprocessing.thresholds,
                preprocessing.repair,
                preprocessing.rings,
                preprocessing.binning,
                preprocessing.bin_edges_kev,
            ),
            **({"tilt": preprocessing.tilt} if preprocessing.tilt else {}),
            "grid": {"size": grid.size, "pixel": grid.pixel},
            "method": (method_digest(method), projector),
        }

    def unpack(self, folder: Path) -> None:
        if isinstance(self._source, Source) and self._source.decodes_many_rows and self.slices > _FEW_SLICES:
            folder.mkdir(0o750)
            self._source = self._source.unpacked(folder)

    def reader(self, batch: range) -> Reader:
        part, source = slice(batch.start, batch.stop), self._source
        if isinstance(source, Source):
            return functools.partial(_each_slice, replace(source, rows=source.rows[part]).read)
        weights = None if source.weights is None else to_host(source.weights[part])
        return functools.partial(
            _each_slice, Readings(to_host(source.sinogram[part]), weights=weights).select
        )

    def plan(self, workers: Workers) -> tuple[int, Image, dict[str, Any]]:
        source, options = self._source, self._options | {"threads": workers.threads}
        sample = Sample(source, list(range(self.slices))) if isinstance(source, Scan) else self._sample
        index, result, doubts = workers.call(
            _reconstruct_guide, _guide_of(sample) if sample else source, self._method, options
        )
        for doubt in doubts:
            warnings.warn(doubt, InputWarning, stacklevel=1)
        return (
            index,
            Image.of(result),
            {
                "method": method_as_json(result.method),
                "geometry": self.identity["geometry"],
                "pixel": result.grid.pixel,
                "bin_edges_kev": result.bin_edges_kev,
                "backend": result.backend,
                "history": result.history,
            },
        )

    def maker(self, plan: dict[str, Any], workers: Workers) -> Callable[[Any], np.ndarray]:
        method = method_from_json(plan["method"])
        return functools.partial(
            _make, self._preprocessing, method, self._options | {"threads": workers.threads}
        )


def gathered(volume: Volume, source: Source) -> Result:
    """A finished volume as the result that `gr.reconstruct` would have given in memory."""
    plan, preprocessing = volume.plan, source.preprocessing
    return Result(
        volume[:] if source.stacked else volume[0],
        method_from_json(plan["method"]),
        [Record(*row) for row in plan["history"]],
        Grid(volume.array.shape[2:], plan.get("pixel", volume.pixel)),
        preprocessing.geometry,
        plan["backend"],
        preprocessing.bin_edges_kev,
        preprocessing.channel_names,
        preprocessing.slice_spacing,
        volume.notes,
        preprocessing.length_unit,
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
) -> Volume:
    """Reconstruct every slice into the OME-Zarr folder `output`, with one dictionary and one set of settings.

    source: paths as for `gr.load`, what `gr.open_source` gives, or a `Scan`.
    workers: how many processes to start on this machine; at most one for each GPU, if there are GPUs.
    scheduler: the address of a Dask scheduler, or a Client. Its workers must see the same paths.
    output: the folder. method, grid, backend, threads, projector, progress: as for `gr.reconstruct`.
    overwrite: replace a volume that is finished, or was begun with another input or other settings. An
        unfinished one of the same run is always resumed.

    Returns the volume. If some slices fail, the rest are finished and `VolumeError` names them.
    """
    path, method = check_volume_output(output), checked_method(method)
    if not isinstance(source, Source | Scan):
        source = open_source(source)
        source.warn_of_assumptions()
    return stream(
        source, path, method, grid=grid, backend=backend, workers=workers, scheduler=scheduler,
        threads=threads, projector=projector, overwrite=overwrite, progress=progress,
    )  # fmt: skip


def check_streamable(geometry: Geometry, method: Method) -> None:
    if isinstance(geometry, ConeBeam) or getattr(method, "volumetric", False):
        raise InputError(
            "a cone, or a stack with volumetric=True, is reconstructed whole and not slice by slice; "
            "use gr.reconstruct, or a .h5 or .tif output with no workers"
        )


def stream(
    source: Source | Scan,
    path: Path,
    method: Method,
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
) -> Volume:
    """`reconstruct_volume`, for a caller that may have read the source's sample already."""
    check_streamable(source.preprocessing.geometry if isinstance(source, Source) else source.geometry, method)
    if isinstance(source, Source):
        check_distinct([path], source.files)
    elif source.slices is None:
        weights = None if source.weights is None else source.weights[None]
        source = source.replace(sinogram=source.sinogram[None], weights=weights)
    job = _Reconstruction(source, method, grid, check_choice("backend", backend, NAMES), projector, sample)
    with start(workers, scheduler, backend, threads) as pool:
        return run(job, path, pool, overwrite, progress)
