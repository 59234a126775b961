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
from gpurecon.backends.operands import Subset
from gpurecon.prep.gains import PARTS, GainErrors
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.problem import Problem

MENDED = "mended: "
_ALONE = 6  # times the other channels' residual, which no material reaches


class Misfit(NamedTuple):
    """Of one subset. Each is (views, detectors, rows, channels)."""

    fitted: Array
    residual: Array  # measured − fitted
    precision: Array  # the inverse variance that the noise model gives


def misfits(data: DataTerm, image: Array, subsets: list[Subset]) -> Iterator[Misfit]:
    for subset in subsets:
        fitted = data.backend.project(image, subset.rays)
        scale = data.precision * subset.rays.views / data.problem.geometry.views
        yield Misfit(fitted, subset.measured - fitted, subset.weights * data.backend.asarray(scale))


def without_gain_errors(problem: Problem) -> tuple[Problem, GainErrors | None]:
    """By what the sinogram alone shows of them."""
    xp, views = problem.backend.xp, problem.geometry.views
    if views < 2 * PARTS or problem.geometry.detectors < 16:
        return problem, None
    runs = (problem.sinogram[views * part // PARTS : views * (part + 1) // PARTS] for part in range(PARTS))
    errors = GainErrors.of(to_host(xp.stack([run.mean(axis=0) for run in runs])), problem.geometry.axis_cell)
    if not errors:
        return problem, errors
    return replace(problem, sinogram=problem.sinogram - problem.backend.asarray(errors.values)), errors


def _shifted(values: Array, lag: int, axis: int, xp: Any) -> Array:
    index = np.clip(np.arange(values.shape[axis]) + lag, 0, values.shape[axis] - 1)
    return xp.take(values, xp.asarray(index), axis=axis)


def _unexplained(misfit: Misfit, lag: int, xp: Any) -> Array:
    """Readings that are further from the fit than noise and the pixel model can put them.

    The model errs where the fit is steep. It also blurs a wire, so a dark reading gets more room,
    unless it is dark in only one channel.
    """
    fitted, residual, precision = misfit
    scores = xp.abs(residual) * xp.sqrt(precision)
    limit = tuning.OUTLIER_SCORE * max(1.0, 1.48 * float(xp.median(scores[:2].copy())))
    if not bool((scores > limit).any()):
        return scores > limit
    beside = [_shifted(fitted, step * lag, 1, xp) for step in (-2, -1, 1, 2)]
    beside += [_shifted(fitted, step * lag, 2, xp) for step in (-1, 1) if fitted.shape[2] > 1]
    low, high = functools.reduce(xp.minimum, beside), functools.reduce(xp.maximum, beside)
    sizes, channels = xp.abs(residual), residual.shape[3]
    alone = sizes * (channels - 1) > _ALONE * (sizes.sum(axis=3, keepdims=True) - sizes)
    room = xp.where(
        (residual < 0) | alone, 0.5 * (high - low), 2.5 * (xp.maximum(high, fitted) - xp.minimum(low, fitted))
    )
    return (xp.abs(residual) - room) * xp.sqrt(precision) > limit


class Screened(NamedTuple):
    data: DataTerm
    image: Array
    notes: tuple[str, ...]  # what was changed


class _Findings(NamedTuple):
    """What one image says of the readings."""

    rejected: list[Array]  # for each subset
    outliers: int
    harm: float  # the squared scores of those that still had weight, over the number of all readings
    cell_means: np.ndarray  # of the residual, in line integrals
    cell_noise: np.ndarray
    view_means: list[np.ndarray]  # for each subset, (views, 1, 1, channels), likewise
    view_scores: float  # their mean square, over that of their noise and of the pixel model's error


def _examined(original: DataTerm, data: DataTerm, image: Array, outliers: bool) -> _Findings:
    xp, rejected, count, harm, sums, totals = data.backend.xp, [], 0, 0.0, 0.0, 1e-20
    view_sums = []
    subsets = [
        now._replace(weights=first.weights) for now, first in zip(data.subsets, original.subsets, strict=True)
    ]
    for now, misfit in zip(data.subsets, misfits(data, image, subsets), strict=True):
        weights = misfit.precision
        if outliers:
            rejected.append(own := _unexplained(misfit, math.ceil(now.rays.scale), xp))
            if found := int(own.sum()):
                harm += float(xp.where(own & (now.weights > 0), misfit.residual**2 * weights, 0).sum())
                count, weights = count + found, xp.where(own, 0, weights)
        weighted = weights * misfit.residual
        sums, totals = sums + weighted.sum(axis=0), totals + weights.sum(axis=0)
        view_sums.append(
            to_host(xp.stack([each.sum(axis=(1, 2), keepdims=True) for each in (weighted, weights)]))
        )
    means, noise = to_host(sums / totals) / data.gains, to_host(totals) ** -0.5 / data.gains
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
        rejected,
        count,
        harm / data.problem.sinogram.size,
        means,
        noise,
        [each / data.gains for each in levels],
        float(scores.mean()),
    )


def _less(data: DataTerm, changes: list[np.ndarray]) -> DataTerm:
    """With each subset's change, in line integrals, taken from its readings."""
    backend, sinogram, subsets = data.backend, data.problem.sinogram.copy(), []
    for subset, views, change in zip(data.subsets, data.views, changes, strict=True):
        sinogram[views] = sinogram[views] - backend.asarray(change)
        subsets.append(subset._replace(measured=subset.measured - backend.asarray(change * data.gains)))
    return replace(data, problem=replace(data.problem, sinogram=sinogram), subsets=subsets)


def _without(rejected: list[Array], original: DataTerm, data: DataTerm) -> DataTerm:
    weights = (
        data.backend.xp.where(own, 0, first.weights)
        for own, first in zip(rejected, original.subsets, strict=True)
    )
    return replace(
        data, subsets=[now._replace(weights=own) for now, own in zip(data.subsets, weights, strict=True)]
    )


def screened(
    data: DataTerm, image: Array, errors: GainErrors | None, outliers: bool,
    go_on: Callable[[DataTerm, Array, int], Array],
) -> Screened:  # fmt: skip
    """`image` is the start so far, and `go_on` takes it further by some iterations."""
    original, rejections, levelled = data, [], False
    for _ in range(tuning.SCREENING_ROUNDS if outliers or errors is not None else 0):
        found, iterations = _examined(original, data, image, outliers), 0
        if found.harm > tuning.LEAST_HARM:
            rejections.append(found.outliers)
            data = _without(found.rejected, original, data)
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
