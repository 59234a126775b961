"""The first pass of a streamed cone: bands of detector rows are read, prepared and stored.

Repairs need all views of a row, and the later passes all rows of a view.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import Array
from gpurecon.errors import InputError
from gpurecon.geometry import Geometry, Grid
from gpurecon.passes.boxes import Box, even_size, index_of, split, with_halo
from gpurecon.passes.setting import sampled_rays
from gpurecon.passes.workspace import Bench, Found, Stored
from gpurecon.readers.source import BYTES_TO_PREPARE
from gpurecon.run.options import Options
from gpurecon.solver.bands import Bands, in_bands
from gpurecon.solver.problem import Problem
from gpurecon.storage.fingerprint import digest
from gpurecon.volume.pieces import Piece
from gpurecon.volume.recipes import Channels

_HALO = 2  # rows on each side, from which dead ones are filled
_VALUES_FOR_AREA = 20  # times the cells in a row, squared
_FEWEST_ROWS = 4
_BAND_VALUES = (2**22, 2**25)  # as recorded
_TURNS = 2  # of a helix, in a band


class Band(NamedTuple):
    box: Box  # of the stored sinogram
    around: Box  # what is read for it
    piece: Piece


@dataclass(frozen=True, kw_only=True)
class Intake:
    geometry: Geometry  # of the rays that are used
    channels: int
    binning: int
    recipe: Channels
    keeps_counts: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.geometry.views, self.geometry.detectors, self.geometry.rows_for(1), self.channels

    @property
    def _chunk(self) -> tuple[int, ...]:
        views, cells, rows, _ = self.shape
        if self.geometry.is_helical:
            views = even_size(views, 2 * round(_TURNS * 360 / self.geometry.angle_step_deg))
        # Wide scans get larger bands, or most of what is read would be their halos.
        values = np.clip(_VALUES_FOR_AREA * (cells * self.binning) ** 2, *_BAND_VALUES)
        height = max(values // self._row_values(views) - 2 * _HALO, _FEWEST_ROWS)
        return views, cells, even_size(rows, int(height))

    def _row_values(self, views: int) -> int:
        return views * self.geometry.detectors * self.channels * self.binning**2

    @property
    def lines(self) -> Stored:
        return Stored("lines", self.shape, self._chunk)

    @property
    def counts(self) -> Stored:
        return Stored("counts", self.shape, self._chunk)

    @property
    def bytes_for_band(self) -> int:
        views, _, rows = self._chunk
        values = self._row_values(views) * min(rows + 2 * _HALO, self.shape[2])
        return math.ceil(self.recipe.preparing * BYTES_TO_PREPARE * values)

    def boxes(self) -> list[tuple[Box, Box]]:
        """Each band, and what is read for it."""
        return [
            (box, (*box[:2], with_halo(box, _HALO, self.shape)[2])) for box in split(self.shape, self._chunk)
        ]

    def fingerprint(self, _bench: Bench, band: Band) -> str:
        return digest(*band.piece.read()[:4])

    def take(self, options: Options, bench: Bench, band: Band) -> Found:
        """A band with no signal, as behind a slit, is masked. Its fault is handed back."""
        readings = band.piece.read()
        found = {"input": np.array(digest(*readings[:4])), "fault": np.array("")}
        rows = readings.rows
        try:
            scan = readings.scan()
        except InputError as error:
            if readings.flat is None and np.isfinite(readings.values).any():
                raise
            found["fault"] = np.array(str(error))
            lines = counts = np.zeros((*map(len, band.around), self.channels), np.float32)
        else:
            del readings
            scan = self.recipe.for_rows(rows).linear(scan, options)
            lines = scan.filled_sinogram().transpose(2, 3, 0, 1)
            counts = (
                np.exp(-lines.clip(-12, 12)) if scan.weights is None else scan.weights.transpose(2, 3, 0, 1)
            )
        own = index_of(band.box, band.around)
        bench.store.write(self.lines, band.box, lines[own])
        if self.keeps_counts:
            bench.store.write(self.counts, band.box, counts[own])
        return found

    def take_sample(self, bench: Bench, _item: None) -> Found:
        views, runs = sampled_rays(self.geometry, self.shape[2], self.channels)
        boxes = [(views, range(self.shape[1]), rows) for rows in runs]
        arrays = [self.lines, self.counts] if self.keeps_counts else [self.lines]
        return {
            each.name: np.concatenate([bench.store.read(each, box) for box in boxes], axis=2)
            for each in arrays
        }

    def sampled_problem(self, sample: Found, bench: Bench, grid: Grid) -> Problem:
        views, _ = sampled_rays(self.geometry, self.shape[2], self.channels)
        return Problem(
            backend=bench.backend,
            geometry=self.geometry.select_views(np.asarray(views)).select_rows(
                range(sample["lines"].shape[2])
            ),
            grid=grid,
            sinogram=sample["lines"],
            weights=sample.get("counts"),
            progress=False,
            for_maps=self.recipe.for_maps,
        )

    def _of_views(self, views: range) -> Box:
        return views, range(self.shape[1]), range(self.shape[2])

    def lines_of(self, bench: Bench, views: range) -> Array:
        return bench.read(self.lines, self._of_views(views))

    def readings_of(self, bands: Bands | None, bench: Bench, views: range) -> tuple[Array, Array | None]:
        lines = self.lines_of(bench, views)
        counts = bench.read(self.counts, self._of_views(views))
        if bands is None:
            return lines, counts
        problem = Problem(
            backend=bench.backend, geometry=self.geometry, grid=Grid(), sinogram=lines, weights=counts
        )
        banded = in_bands(problem, bands)
        return bench.backend.asarray(banded.sinogram), bench.backend.asarray(banded.weights)
