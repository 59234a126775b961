"""A stack of fans or parallel rows, as a job."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.arrays import to_host
from gpurecon.errors import InputWarning
from gpurecon.geometry import Grid
from gpurecon.methods.memory import Shapes
from gpurecon.methods.records import method_digest
from gpurecon.preprocessing import Preprocessing, Readings
from gpurecon.readers.source import BYTES_TO_PREPARE, Sample, Source
from gpurecon.reconstruct import check_slices
from gpurecon.run.options import Options
from gpurecon.run.stack import guide_slice, slices_at_once
from gpurecon.scan import Scan
from gpurecon.storage.fields import geometry_as_json
from gpurecon.storage.fingerprint import digest
from gpurecon.storage.image import Image
from gpurecon.volume.recipes import Channels, Guide
from gpurecon.volume.run import Maker, Reader
from gpurecon.volume.workers import Workers

_FEW_SLICES = 4


def preprocessing_of(source: Source | Scan) -> Preprocessing:
    if isinstance(source, Source):
        return source.preprocessing
    labels = ("bin_edges_kev", "channel_names", "slice_spacing", "notes", "length_unit")
    return Preprocessing(source.geometry, **{name: getattr(source, name) for name in labels})


class Streamed:
    """What the jobs that read a scan share."""

    def __init__(self, source: Source | Scan, recipe: Channels, grid: Grid, options: Options) -> None:
        self.source = source
        self.recipe = recipe
        self.grid = grid
        self.options = options
        self.steps = steps = preprocessing_of(source)
        self.shape = source.shape if isinstance(source, Source) else source.sinogram.shape
        recipe.check_suits(steps.geometry.rows_for(self.shape[0]), steps.geometry.detectors)
        self.bytes_per_slice = 4 * int(np.prod(self.shape[1:]))
        self.identity: dict[str, Any] = {
            "input shape": self.shape,
            "geometry": geometry_as_json(steps.geometry),
            "preparation": (steps.thresholds, steps.repair, steps.rings, steps.binning, steps.bin_edges_kev),
            "slice spacing": (steps.slice_spacing, steps.length_unit),
            **({"beam hardening": True} if steps.hardening else {}),
            **({"tilt": steps.tilt} if steps.tilt else {}),
            **({"shifts": digest(*steps.moves)} if steps.moves else {}),
            **({} if steps.own_views is None else {"order of channels": digest(steps.own_views)}),
            "grid": {"size": grid.size, "pixel": grid.pixel}
            | ({"middle": grid.middle} if any(grid.middle) else {}),
            "method": (method_digest(recipe.method), options.projector),
            "revision": recipe.method.plan().revision,
            **recipe.identity,
        }

    def unpack(self, folder: Path) -> None:
        if isinstance(self.source, Source) and self.source.is_slow_by_rows and self.shape[0] > _FEW_SLICES:
            folder.mkdir(0o750)
            self.source = self.source.unpacked(folder)

    def planned(self, guide: Guide) -> dict[str, Any]:
        for text in guide.warnings:
            warnings.warn(text, InputWarning, stacklevel=1)
        return guide.plan | {"geometry": self.identity["geometry"], "middle": self.grid.middle}


def _each_slice(read: Callable[[slice], Readings], slices: slice) -> list[Readings]:
    readings = read(slices)
    return [readings.select(index) for index in range(len(readings.values))]


def _guide_of(sample: Sample) -> Sample:
    index = guide_slice(sample.scan)
    return Sample(sample.scan.select_slice(index), [sample.slices[index]])


def _guide(source: Source | Sample, recipe: Channels, grid: Grid, options: Options) -> tuple[int, Guide]:
    scan, (index,) = _guide_of(source.sample()) if isinstance(source, Source) else source
    return index, recipe.for_rows(range(index, index + 1)).guide(scan, grid, options)


def _stacked(scans: list[Scan]) -> Scan:
    weights = None
    if any(scan.weights is not None for scan in scans):
        weights = [
            np.exp(-np.clip(each.sinogram, -12, 12)) if each.weights is None else each.weights
            for each in scans
        ]
    return scans[0].replace(sinogram=[scan.sinogram for scan in scans], weights=weights)


def _make(
    steps: Preprocessing,
    recipe: Channels,
    grid: Grid,
    options: Options,
    guide: int | None,
    batch: range,
    readings: Sequence[Readings],
    wanted: Sequence[int],
) -> dict[int, np.ndarray]:
    """The guide slice is always made by itself, as it first was."""
    scans = [steps.prepare(each) for each in readings]
    images = {}
    if set(wanted) != {guide}:
        images = dict(zip(batch, recipe.for_rows(batch).make(_stacked(scans), grid, options), strict=True))
    if guide is not None and guide in wanted:
        images[guide] = recipe.for_rows(range(guide, guide + 1)).make(
            scans[batch.index(guide)], grid, options
        )
    return images


class Stack(Streamed):
    separable = True

    def __init__(
        self, source: Source | Scan, recipe: Channels, grid: Grid, options: Options, sample: Sample | None
    ) -> None:
        super().__init__(source, recipe, grid.in_plane(), options)
        self.slices = self.shape[0]
        self._sample = sample
        check_slices(grid, self.slices)
        self.slab = slices_at_once(recipe.method, self.slices, self.shape[1], grid)

    def bytes_needed(self, slices: int) -> int:
        """For so many as one problem."""
        geometry = self.steps.geometry
        sinogram = (slices, self.shape[1], geometry.views, geometry.detectors)
        solving = self.recipe.method.host_bytes(Shapes(grid=(slices, *self.grid.shape), sinogram=sinogram))
        return max(solving, BYTES_TO_PREPARE * math.prod(self.shape[1:])) + 3 * slices * self.bytes_per_slice

    def fit_into(self, memory: float) -> None:
        while self.slab > 1 and self.bytes_needed(self.slab) > memory:
            self.slab //= 2

    def reader(self, batch: range) -> Reader:
        part = slice(batch.start, batch.stop)
        source = self.source
        if isinstance(source, Source):
            return functools.partial(_each_slice, replace(source, rows=source.rows[part]).read)
        weights = None if source.weights is None else to_host(source.weights[part])
        return functools.partial(
            _each_slice, Readings(to_host(source.sinogram[part]), weights=weights).select
        )

    def plan(self, workers: Workers) -> tuple[int, Image, dict[str, Any]]:
        source = self.source
        options = self.options._replace(threads=workers.threads)
        sample = Sample(source, list(range(self.slices))) if isinstance(source, Scan) else self._sample
        index, guide = workers.call(
            _guide, _guide_of(sample) if sample else source, self.recipe, self.grid, options
        )
        return index, guide.image, self.planned(guide) | {"guide": index}

    def maker(self, plan: dict[str, Any], workers: Workers) -> Maker:
        options = self.options._replace(threads=workers.threads, checked=False, piece=True)
        recipe = self.recipe.following(plan)
        usual = slices_at_once(recipe.method, self.slices, self.shape[1], self.grid)  # 1 for an older run
        self.slab = min(self.slab, usual)
        return functools.partial(_make, self.steps, recipe, self.grid, options, plan.get("guide"))
