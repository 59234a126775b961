"""Keeping faulty readings out of the image: a gain for each cell and view, and no weight for outliers.

They are renewed between runs of the start's iterations. A scan that shows none is left exactly as it is.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends.lazy import assign, computed, lazy, medians, shifted, taken, update
from gpurecon.backends.operands import Subset
from gpurecon.prep.gains import PARTS, GainErrors
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.problem import Problem

MENDED = "mended: "
_CLIFF_REACHES = (1, 3, 9)  # cells; together they span 13 on either side
_ALONE = 6  # times the other channels' residual, which no material reaches


class Misfit(NamedTuple):
    """Of one subset. Each is (views, detectors, rows, channels), and on a device a formula."""

    fitted: Any
    residual: Any  # measured − fitted
    precision: Any  # the inverse variance that the noise model gives


def misfits(data: DataTerm, image: Array, subsets: list[Subset]) -> Iterator[Misfit]:
    for subset in subsets:
        fitted = lazy(data.backend.project(image, subset.rays))
        scale = data.precision * subset.rays.views / data.problem.geometry.views
        yield Misfit(
            fitted, lazy(subset.measured) - fitted, lazy(subset.weights) * data.backend.asarray(scale)
        )


def without_gain_errors(problem: Problem, spare_round: bool) -> tuple[Problem, GainErrors | None]:
    """By what the sinogram alone shows of them."""
    sinogram, views = lazy(problem.sinogram), problem.geometry.views
    if views < 2 * PARTS or problem.geometry.detectors < 16:
        return problem, None
    runs = (sinogram[views * part // PARTS : views * (part + 1) // PARTS] for part in range(PARTS))
    parts = np.stack([to_host(run.mean(axis=0)) for run in runs])
    errors = GainErrors.of(parts, problem.geometry.axis_cell, spare_round)
    if not errors:
        return problem, errors
    return replace(problem, sinogram=computed(sinogram - problem.backend.asarray(errors.values))), errors


class Outliers(NamedTuple):
    """How readings are judged."""

    need_cliff: bool


def _largest_cliff_nearby(residual: Any, steepness: Any) -> Any:
    """The residual's largest step near each reading, beyond what the fit's own edges explain."""
    before, after = shifted(residual, 1, [-1, 1])
    cliffs = computed(np.abs(after - before) - steepness)
    for reach in _CLIFF_REACHES:
        cliffs = computed(functools.reduce(np.maximum, shifted(cliffs, 1, [-reach, 0, reach])))
    return lazy(cliffs)


def _unexplained(misfit: Misfit, lag: int, outliers: Outliers) -> Any:
    """Readings that are further from the fit than noise and the pixel model can put them, if any may be.

    The model errs where the fit is steep. It also blurs a wire, so a dark reading gets more room,
    unless it is dark in only one channel. A fault begins with a cliff. Beam hardening and scatter have
    none, and leaving out the rays that they touch most would draw streaks along those.
    """
    fitted, residual, precision = misfit
    scores = np.abs(residual) * np.sqrt(precision)
    limit = tuning.OUTLIER_SCORE * max(1.0, 1.48 * float(medians(scores[:2].reshape(-1, 1))[0]))
    if not float(scores.max()) > limit:
        return None
    beside = shifted(fitted, 1, [-2 * lag, -lag, lag, 2 * lag])
    beside += shifted(fitted, 2, [-lag, lag]) if fitted.shape[2] > 1 else []
    low, high = functools.reduce(np.minimum, beside), functools.reduce(np.maximum, beside)
    sizes, channels = np.abs(residual), residual.shape[3]
    alone = sizes * (channels - 1) > _ALONE * (sizes.sum(axis=3, keepdims=True) - sizes)
    room = np.where(
        (residual < 0) | alone, 0.5 * (high - low), 2.5 * (np.maximum(high, fitted) - np.minimum(low, fitted))
    )
    excess = sizes - room
    if outliers.need_cliff:
        cliff = _largest_cliff_nearby(residual, 0.5 * (high - low))
        excess = np.where(2 * cliff > sizes, np.minimum(excess, cliff), 0)
    return lazy(computed(excess * np.sqrt(precision) > limit))


class Screened(NamedTuple):
    data: DataTerm
    image: Array
    notes: tuple[str, ...]  # what was changed


class _Findings(NamedTuple):
    """What one image says of the readings."""

    outliers: int
    harm: float  # the squared scores of those that still had weight, over the number of all readings
    cell_means: np.ndarray  # of the residual, in line integrals
    cell_noise: np.ndarray
    view_means: list[np.ndarray]  # for each subset, (views, 1, 1, channels), likewise
    view_scores: float  # their mean square, over that of their noise and of the pixel model's error


def _examined(original: DataTerm, data: DataTerm, image: Array, outliers: Outliers | None) -> _Findings:
    count, harm, view_sums = 0, 0.0, []
    sums, totals = (data.backend.full(data.problem.sinogram.shape[1:], least) for least in (0, 1e-20))
    for now, misfit in zip(data.subsets, misfits(data, image, original.subsets), strict=True):
        weights = misfit.precision
        own = _unexplained(misfit, math.ceil(now.rays.scale), outliers) if outliers else None
        if own is not None and (found := int((own > 0).sum())):
            harm += float(np.where(own & (lazy(now.weights) > 0), misfit.residual**2 * weights, 0).sum())
            count, weights = count + found, np.where(own, 0, weights)
        weighted = weights * misfit.residual
        update(sums, np.add, weighted.sum(axis=0))
        update(totals, np.add, weights.sum(axis=0))
        view_sums.append(
            np.stack([to_host(each.sum(axis=(1, 2), keepdims=True)) for each in (weighted, weights)])
        )
    means, noise = to_host(sums) / to_host(totals) / data.gains, to_host(totals) ** -0.5 / data.gains
    levels, precision = (
        [total / (weight + 1e-20) for total, weight in view_sums],
        np.concatenate(view_sums, axis=1)[1],
    )
    common = np.concatenate(levels).mean(
        axis=0
    )  # which the image and the cells' gains could trade without end
    levels = [each - common for each in levels]
    scores = np.concatenate(levels) ** 2 / (
        1 / (precision + 1e-20) + (tuning.LEAST_FLUX_ERROR * data.gains) ** 2
    )
    return _Findings(
        count,
        harm / data.problem.sinogram.size,
        means,
        noise,
        [each / data.gains for each in levels],
        float(scores.mean()),
    )


def _less(data: DataTerm, changes: list[np.ndarray]) -> DataTerm:
    """With each subset's change, in line integrals, taken from its readings, in place."""
    backend, problem = data.backend, data.problem
    for subset, change in zip(data.subsets, changes, strict=True):
        update(subset.measured, np.subtract, backend.asarray(change * data.gains))
    if problem.polychromatic is None:  # nothing else reads the sinogram from here on
        return data
    sinogram = backend.contiguous(problem.sinogram)
    for views, change in zip(data.views, changes, strict=True):
        sinogram[views] = computed(taken(sinogram, views) - backend.asarray(change))
    return replace(data, problem=replace(problem, sinogram=sinogram))


def _without_outliers(original: DataTerm, data: DataTerm, image: Array, outliers: Outliers) -> DataTerm:
    """They are found again here, since keeping them from the examination would take a sinogram of memory."""
    subsets = []
    for now, first, misfit in zip(
        data.subsets, original.subsets, misfits(data, image, original.subsets), strict=True
    ):
        own = _unexplained(misfit, math.ceil(now.rays.scale), outliers)
        weights = first.weights.copy() if now.weights is first.weights else now.weights
        assign(weights, first.weights if own is None else np.where(own, 0, first.weights))
        subsets.append(now._replace(weights=weights))
    return replace(data, subsets=subsets)


def screened(
    data: DataTerm, image: Array, errors: GainErrors | None, outliers: Outliers | None,
    go_on: Callable[[DataTerm, Array, int], Array],
) -> Screened:  # fmt: skip
    """`image` is the start so far, and `go_on` takes it further by some iterations."""
    original, rejections, levelled = data, [], False
    for _ in range(tuning.SCREENING_ROUNDS if outliers or errors is not None else 0):
        found, iterations = _examined(original, data, image, outliers), 0
        if outliers and found.harm > tuning.LEAST_HARM:
            rejections.append(found.outliers)
            data = _without_outliers(original, data, image, outliers)
            iterations = (
                tuning.OUTLIER_ITERATIONS
                if len(rejections) <= tuning.OUTLIER_ROUNDS
                else tuning.GAIN_ITERATIONS
            )
        if errors is not None and found.view_scores > tuning.FLUX_SCORE:
            data, levelled, iterations = (
                _less(data, found.view_means),
                True,
                iterations or tuning.GAIN_ITERATIONS,
            )
        if errors is not None and iterations < tuning.OUTLIER_ITERATIONS:
            refined = errors.refined(found.cell_means, found.cell_noise)
            change = refined.values - errors.values
            if np.mean((change / found.cell_noise) ** 2) > tuning.LEAST_GAIN_CHANGE:
                data, errors, iterations = (
                    _less(data, [change] * len(data.subsets)),
                    refined,
                    tuning.GAIN_ITERATIONS,
                )
        if not iterations:
            break
        image = go_on(data, image, iterations)
    notes = ["the detector cells' gains were fitted, to remove rings"] * bool(errors)
    notes += ["each view's flux was fitted, since it does not match the flat"] * levelled
    notes += [
        f"{count} readings that the image cannot explain were given no weight" for count in rejections[-1:]
    ]
    return Screened(data, image, tuple(MENDED + note for note in notes))
