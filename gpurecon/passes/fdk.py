"""Filtered back-projection on a circle as two passes: the views are filtered once, for all blocks."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpurecon.arrays import Array
from gpurecon.fbp.back_projection import Filtering
from gpurecon.fbp.filter import Filter
from gpurecon.passes import work
from gpurecon.passes.boxes import Box
from gpurecon.passes.layout import Layout
from gpurecon.passes.projection import back_projected, reader_of
from gpurecon.passes.workspace import Bench, Pass, Stored, Workspace
from gpurecon.solver.problem import Problem

_BYTES_TO_FILTER = 60  # for each value of a chunk

Lines = Callable[[Bench, range], Array]
"""Gives the line integrals of some views."""


@dataclass(frozen=True, kw_only=True)
class Fdk:
    scan: Layout
    filtering: Filtering

    @classmethod
    def of(cls, layout: Layout, ramp: Filter, overhang: int, covering: Layout | None = None) -> Self:
        """The views serve all of `covering`'s grid, if that is given."""
        grid = (covering or layout).grid
        return cls(scan=layout, filtering=Filtering(layout.geometry, grid, ramp, overhang))

    def onto(self, layout: Layout) -> Layout:
        return replace(layout, geometry=self.filtering.filtered_geometry)

    @property
    def filtered(self) -> Stored:
        array = self.onto(self.scan).sinogram("filtered for FBP")
        return array._replace(chunk=(self.scan.views_in_chunk, *array.chunk[1:]))

    def filter(self, workspace: Workspace, lines: Lines) -> None:
        layout = self.scan
        step = Pass(
            name="filter for FBP",
            task=functools.partial(self._filter, lines),
            items=layout.chunks,
            work=work.filtering(layout),
            bytes_each=_BYTES_TO_FILTER * layout.views_in_chunk * layout.view_values,
        )
        workspace.run(step)

    def _filter(self, lines: Lines, bench: Bench, views: range) -> None:
        problem = Problem(
            backend=bench.backend,
            geometry=self.scan.geometry.select_views(np.asarray(views)),
            grid=self.filtering.grid,
            sinogram=lines(bench, views),
            weights=None,
            overhang=self.filtering.overhang,
        )
        filtered = self.filtering.some_views(problem, slice(views.start, views.stop))
        bench.store.write(self.filtered, self.onto(self.scan).of_views(views), filtered)

    def block(self, bench: Bench, layout: Layout, block: Box) -> Array:
        """Of `layout`'s grid, once the views are filtered."""
        layout = self.onto(layout)
        return back_projected(bench, layout, block, reader_of(bench, layout, self.filtered), fbp=True)
