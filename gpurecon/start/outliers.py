"""Which readings an image cannot explain."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.lazy import computed, lazy, medians, shifted
from gpurecon.backends.operands import Subset
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm

_CLIFF_REACHES = (1, 3, 9)  # cells; together they span 13 on either side
_ALONE = 6  # times the other channels' residual, which no material reaches
_SPREAD_OVER_MEDIAN = 1.48  # of the sizes of normal noise


class Misfit(NamedTuple):
    """Of one subset. Each array is (views, detectors, rows, channels), and on a device a formula."""

    fitted: Array
    residual: Array  # measured − fitted
    precision: Array  # the inverse variance that the noise model gives
    cells_per_pixel: float


def misfits(data: DataTerm, image: Array, subsets: list[Subset]) -> Iterator[Misfit]:
    for subset in subsets:
        fitted = lazy(data.backend.project(image, subset.rays))
        yield Misfit(
            fitted=fitted,
            residual=lazy(subset.measured) - fitted,
            precision=lazy(subset.weights) * data.precision_in(subset),
            cells_per_pixel=subset.rays.scale,
        )


def _largest_cliff_nearby(residual: Array, steepness: Array) -> Array:
    """The residual's largest step near each reading, beyond what the fit's own edges explain."""
    before, after = shifted(residual, 1, [-1, 1])
    cliffs = computed(np.abs(after - before) - steepness)
    for reach in _CLIFF_REACHES:
        cliffs = computed(functools.reduce(np.maximum, shifted(cliffs, 1, [-reach, 0, reach])))
    return lazy(cliffs)


def _range_nearby(misfit: Misfit) -> tuple[Array, Array]:
    """The fit's lowest and highest value in the pixels round each reading."""
    lag = math.ceil(misfit.cells_per_pixel)
    beside = shifted(misfit.fitted, 1, [-2 * lag, -lag, lag, 2 * lag])
    if misfit.fitted.shape[2] > 1:
        beside += shifted(misfit.fitted, 2, [-lag, lag])
    return functools.reduce(np.minimum, beside), functools.reduce(np.maximum, beside)


def unexplained(misfit: Misfit, *, need_cliff: bool) -> Array | None:
    """Readings that are further from the fit than noise and the pixel model can put them, if any may be.

    The model errs where the fit is steep. It also blurs a wire, so a dark reading gets more room,
    unless it is dark in only one channel. A fault begins with a cliff. Beam hardening and scatter have
    none, and leaving out the rays that they touch most would draw streaks along those.
    """
    fitted, residual, precision, _ = misfit
    scores = np.abs(residual) * np.sqrt(precision)
    spread = _SPREAD_OVER_MEDIAN * float(medians(scores[:2].reshape(-1, 1))[0])
    limit = tuning.OUTLIER_SCORE * max(1.0, spread)
    if not float(scores.max()) > limit:
        return None
    del scores
    low, high = _range_nearby(misfit)
    steepness = 0.5 * (high - low)
    room_for_wire = 2.5 * (np.maximum(high, fitted) - np.minimum(low, fitted))
    sizes = np.abs(residual)
    channels = residual.shape[3]
    alone = sizes * (channels - 1) > _ALONE * (sizes.sum(axis=3, keepdims=True) - sizes)
    excess = sizes - np.where((residual < 0) | alone, steepness, room_for_wire)
    if need_cliff:
        cliff = _largest_cliff_nearby(residual, steepness)
        excess = np.where(2 * cliff > sizes, np.minimum(excess, cliff), 0)
    return lazy(computed(excess * np.sqrt(precision) > limit))
