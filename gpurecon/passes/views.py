"""The tasks that work on views: weighing them, projecting, examining the residual, and filtering it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends.lazy import assign, computed, lazy, update
from gpurecon.passes.boxes import index_of, with_halo
from gpurecon.passes.projection import add_projection
from gpurecon.passes.setting import Setting
from gpurecon.passes.workspace import Bench, Found, Stored
from gpurecon.prep.filling import fill_masked
from gpurecon.prep.gains import PARTS
from gpurecon.solver import tuning
from gpurecon.start.outliers import Misfit, unexplained
from gpurecon.start.screening import Tally

_NEIGHBOURS = 2  # views on each side, against which a ray's weight is capped

Readings = Callable[[Bench, range], tuple[Array, Array | None]]
"""Gives some views' line integrals, and their counts if there are any."""


class Corrections(NamedTuple):
    """What screening has found so far, in line integrals."""

    cells: Stored | None = None
    views: np.ndarray | None = None  # (views, 1, 1, channels)
    rejects: bool = False  # whether outliers lose their weight
    fills: bool = False  # whether they are filled in instead, which takes their streaks out of the image


@dataclass(frozen=True)
class Views:
    setting: Setting

    @property
    def measured(self) -> Stored:
        return self.setting.layout.sinogram("measured")

    @property
    def weights(self) -> Stored:
        return self.setting.layout.sinogram("weights")

    def fitted(self, turn: int) -> Stored:
        return self.setting.layout.sinogram(f"fitted {turn}")

    def filtered(self, turn: int) -> Stored:
        return self.setting.layout.sinogram(f"filtered {turn}")

    def weigh(self, readings: Readings, bench: Bench, group: Sequence[range]) -> Found:
        """Stores the views with their gains, and their weights. Returns the sums of the runs of `PARTS`."""
        setting = self.setting
        layout = setting.layout
        count = layout.geometry.views
        sums: Found = {}
        for views in group:
            box = layout.of_views(views)
            around = with_halo(box, _NEIGHBOURS, layout.sinogram_shape)
            lines, counts = readings(bench, around[0])
            own = index_of(box, around)
            bench.store.write(self.weights, box, setting.weigh(lines, counts)[own])
            lines = lazy(lines[own])
            bench.store.write(self.measured, box, computed(lines * bench.backend.asarray(setting.gains)))
            for part in range(PARTS):
                first, end = (count * each // PARTS - views.start for each in (part, part + 1))
                if end > max(first, 0) and first < len(views):
                    total = to_host(lines[max(first, 0) : end].sum(axis=0))
                    sums[str(part)] = sums.get(str(part), 0) + total
        return sums

    def corrected(self, corrections: Corrections, bench: Bench, views: range) -> Array:
        layout = self.setting.layout
        lines = lazy(bench.read(self.measured, layout.of_views(views)))
        gains = bench.backend.asarray(self.setting.gains)
        if corrections.cells is not None:
            lines = lines - lazy(bench.read(corrections.cells, layout.of_views(range(1)))) * gains
        if corrections.views is not None:
            lines = lines - lazy(bench.backend.asarray(corrections.views[views.start : views.stop])) * gains
        return computed(lines)

    def project(
        self, turn: int, image: Stored | None, outside: Stored | None, bench: Bench, batches: Sequence[range]
    ) -> None:
        layout = self.setting.layout
        sinograms = [bench.backend.full((len(views), *layout.sinogram_shape[1:]), 0) for views in batches]
        if image:
            add_projection(bench, layout, image, batches, sinograms)
        if outside and self.setting.outside:
            add_projection(bench, self.setting.outside, outside, batches, sinograms)
        for views, sinogram in zip(batches, sinograms, strict=True):
            bench.store.write(self.fitted(turn), layout.of_views(views), sinogram)

    def misfit(self, turn: int, corrections: Corrections, bench: Bench, views: range) -> Misfit:
        box = self.setting.layout.of_views(views)
        fitted = lazy(bench.read(self.fitted(turn), box))
        return Misfit(
            fitted=fitted,
            residual=lazy(self.corrected(corrections, bench, views)) - fitted,
            precision=lazy(bench.read(self.weights, box)) * np.float32(self.setting.ray_noise**-2),
            cells_per_pixel=self.setting.orbit.cells_per_pixel,
        )

    def examine(self, turn: int, corrections: Corrections, bench: Bench, group: Sequence[range]) -> Found:
        tally = Tally(bench.backend, self.setting.layout.sinogram_shape)
        for views in group:
            misfit = self.misfit(turn, corrections, bench, views)
            outliers = unexplained(misfit, need_cliff=True) if self.setting.plan.reject_outliers else None
            tally.add(misfit, outliers, still_weighted=not corrections.rejects)
        return tally.as_arrays()

    def trust(self, weights: Array) -> Array:
        """The share of its residual that a ray passes on. Only one that is noisier than most holds back."""
        return np.minimum(weights * np.float32(1 / tuning.TRUSTED_WEIGHT), 1)

    def filter(
        self, turn: int, corrections: Corrections, response: np.ndarray, bench: Bench, views: range
    ) -> None:
        """The trust comes before the filter only. After it, its noise would shift the image's level."""
        backend = bench.backend
        setting = self.setting
        misfit = self.misfit(turn, corrections, bench, views)
        residual = misfit.residual
        outliers = unexplained(misfit, need_cliff=True) if corrections.rejects else None
        if outliers is not None and corrections.fills:
            residual = lazy(_filled(computed(residual + misfit.fitted), computed(outliers))) - misfit.fitted
        elif outliers is not None:
            residual = np.where(outliers, 0, residual)
        roots = backend.asarray(
            np.sqrt(setting.orbit.shares[views.start : views.stop] / setting.orbit.density)
        )
        weighted = self.trust(misfit.precision * np.float32(setting.ray_noise**2)) * residual * roots
        del misfit, residual
        filtered = backend.xp.empty(weighted.shape, np.float32)
        assign(filtered, backend.convolution(response)(weighted)[:, : filtered.shape[1]])
        update(filtered, np.multiply, roots)
        bench.store.write(self.filtered(turn), setting.layout.of_views(views), filtered)


def _filled(lines: Array, masked: Array) -> Array:
    along_rows = (0, 3, 2, 1)
    filled = fill_masked(lines.transpose(along_rows).copy(), masked.transpose(along_rows).copy() > 0)
    return filled.transpose(along_rows).copy()
