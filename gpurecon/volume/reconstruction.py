"""Reconstructing a stack into a volume."""

import functools
import os
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from gpurecon import stored
from gpurecon.arrays import to_host
from gpurecon.backends import NAMES
from gpurecon.errors import check_choice
from gpurecon.files import check_distinct
from gpurecon.geometry import Grid
from gpurecon.io import Image, open_source
from gpurecon.io.source import Source
from gpurecon.methods import Method
from gpurecon.methods.loop import Record
from gpurecon.prep.recipe import Readings, Recipe
from gpurecon.projector import fitted_grid
from gpurecon.reconstruct import checked_method, guide_slice, reconstruct
from gpurecon.result import Result
from gpurecon.scan import Scan
from gpurecon.volume.run import Reader, run
from gpurecon.volume.store import Volume, check_volume_output
from gpurecon.volume.workers import Workers, start


def _each_slice(read: Callable[[slice], Readings], slices: slice) -> list[Readings]:
    readings = read(slices)
    return [readings.select(index) for index in range(len(readings.values))]


def _guide(source: Source | Scan, method: Method, options: dict[str, Any]) -> Result:
    sample = source.sample() if isinstance(source, Source) else source
    chosen = sample if sample.slices is None else sample.select_slice(guide_slice(sample))
    result = reconstruct(chosen, method, progress=False, **options)
    return replace(result, image=Image.of(result).values)


def _make(recipe: Recipe, method: Method, options: dict[str, Any], readings: Readings) -> np.ndarray:
    return reconstruct(recipe.prepare(readings), method, progress=False, **options).image


class _Reconstruction:
    def __init__(
        self, source: Source | Scan, method: Method, grid: Grid | None, backend: str, projector: str
    ) -> None:
        self._source, self._method = source, method
        if isinstance(source, Source):
            self._recipe, shape = source.recipe, source.shape
        else:
            self._recipe, shape = (
                Recipe(source.geometry, bin_edges_kev=source.bin_edges_kev),
                source.sinogram.shape,
            )
        self.slices, self.bytes_per_slice = shape[0], 4 * int(np.prod(shape[1:]))
        grid, recipe = fitted_grid(grid, self._recipe.geometry), self._recipe
        self._options = {"grid": grid, "backend": backend, "projector": projector}
        self.identity: dict[str, Any] = {
            "input shape": shape,
            "geometry": stored.geometry_as_json(recipe.geometry),
            "preparation": (
                recipe.thresholds,
                recipe.repair,
                recipe.rings,
                recipe.binning,
                recipe.bin_edges_kev,
            ),
            "grid": asdict(grid),
            "method": (stored.method_digest(method), projector),
        }

    def reader(self, batch: range) -> Reader:
        part, source = slice(batch.start, batch.stop), self._source
        if isinstance(source, Source):
            return functools.partial(_each_slice, replace(source, rows=source.rows[part]).read)
        weights = None if source.weights is None else to_host(source.weights[part])
        return functools.partial(
            _each_slice, Readings(to_host(source.sinogram[part]), weights=weights).select
        )

    def plan(self, workers: Workers) -> tuple[Image, dict[str, Any]]:
        source = self._source
        sent = source if isinstance(source, Source) else source.select_slice(guide_slice(source))
        result = workers.call(_guide, sent, self._method, self._options | {"threads": workers.threads})
        return Image.of(result), {
            "method": stored.method_as_json(result.method),
            "geometry": self.identity["geometry"],
            "bin_edges_kev": result.bin_edges_kev,
            "backend": result.backend,
            "history": result.history,
        }

    def maker(self, plan: dict[str, Any], workers: Workers) -> Callable[[Any], np.ndarray]:
        method = stored.method_from_json(plan["method"])
        return functools.partial(_make, self._recipe, method, self._options | {"threads": workers.threads})


def gathered(volume: Volume, source: Source) -> Result:
    """A finished volume as the result that `gr.reconstruct` would have given in memory."""
    plan, recipe = volume.plan, source.recipe
    return Result(
        volume[:] if source.stacked else volume[0], stored.method_from_json(plan["method"]),
        [Record(*row) for row in plan["history"]], Grid(volume.array.shape[2:], volume.pixel),
        recipe.geometry, plan["backend"], recipe.bin_edges_kev, recipe.channel_names, recipe.slice_spacing,
    )  # fmt: skip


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
    overwrite: start again. Otherwise only the slices that `output` lacks are made.

    If some slices fail, the rest are finished and `VolumeError` names them.
    """
    path, method = check_volume_output(output), checked_method(method)
    if not isinstance(source, Source | Scan):
        source = open_source(source)
        source.warn_of_assumptions()
    if isinstance(source, Scan) and source.slices is None:
        source = source.replace(
            sinogram=source.sinogram[None], weights=None if source.weights is None else source.weights[None]
        )
    if isinstance(source, Source):
        check_distinct([path], source.files)
    job = _Reconstruction(source, method, grid, check_choice("backend", backend, NAMES), projector)
    with start(workers, scheduler, backend, threads) as team:
        return run(job, path, team, overwrite, progress)
