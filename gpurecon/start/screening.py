"""Keeping faulty readings out of the image: a gain for each cell and view, and no weight for outliers.

They are renewed between runs of the start's iterations. A scan that shows none is left exactly as it is.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends.lazy import assign, computed, lazy, update
from gpurecon.prep.gains import PARTS, GainErrors
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.problem import Problem
from gpurecon.start.outliers import misfits, unexplained

MENDED = "mended: "


def find_gain_errors(problem: Problem, *, spare_round: bool) -> GainErrors | None:
    """What the sinogram alone shows of the cells' gains. None if it is too small to tell."""
    views = problem.geometry.views
    if views < 2 * PARTS or problem.geometry.detectors < 16:
        return None
    sinogram = lazy(problem.sinogram)
    runs = (sinogram[views * part // PARTS : views * (part + 1) // PARTS] for part in range(PARTS))
    means = np.stack([to_host(run.mean(axis=0)) for run in runs])
    return GainErrors.of(means, problem.geometry.axis_cell, spare_round)


def without_gain_errors(problem: Problem, errors: GainErrors) -> Problem:
    sinogram = computed(lazy(problem.sinogram) - problem.backend.asarray(errors.values))
    return replace(problem, sinogram=sinogram)


class _Findings(NamedTuple):
    """What one image says of the readings."""

    outliers: int
    harm: float  # the squared scores of those that still had weight, over the number of all readings
    cell_means: np.ndarray  # of the residual, in line integrals
    cell_noise: np.ndarray
    view_means: list[np.ndarray]  # for each subset, (views, 1, 1, channels), likewise
    view_scores: float  # their mean square, over that of their noise and of the pixel model's error


def _view_levels(
    sums: list[np.ndarray], weights: list[np.ndarray], gains: np.ndarray
) -> tuple[list[np.ndarray], float]:
    """The findings' `view_means` and `view_scores`, from each subset's weighted residuals and weights."""
    levels = [total / (weight + 1e-20) for total, weight in zip(sums, weights, strict=True)]
    common = np.concatenate(levels).mean(
        axis=0
    )  # which the image and the cells' gains could trade without end
    levels = [each - common for each in levels]
    variances = 1 / (np.concatenate(weights) + 1e-20) + (tuning.LEAST_FLUX_ERROR * gains) ** 2
    scores = np.concatenate(levels) ** 2 / variances
    return [each / gains for each in levels], float(scores.mean())


class Screening:
    """Revises `data` by what each image that it is shown says. Gains are fitted if `errors` are given."""

    def __init__(
        self, data: DataTerm, errors: GainErrors | None, *, reject_outliers: bool, need_cliff: bool
    ) -> None:
        self.data = data
        self._original = data  # whose weights stay as they were
        self._errors = errors
        self._reject_outliers = reject_outliers
        self._need_cliff = need_cliff
        self._rejections: list[int] = []
        self._fitted_flux = False

    @property
    def notes(self) -> tuple[str, ...]:
        """What was changed."""
        notes = []
        if self._errors:
            notes.append("the detector cells' gains were fitted, to remove rings")
        if self._fitted_flux:
            notes.append("each view's flux was fitted, since it does not match the flat")
        if self._rejections:
            notes.append(
                f"{self._rejections[-1]} readings that the image cannot explain were given no weight"
            )
        return tuple(MENDED + note for note in notes)

    def revise(self, image: Array) -> int:
        """Returns the iterations that the image needs to follow the change; 0 if there is none."""
        if not self._reject_outliers and self._errors is None:
            return 0
        found = self._examined(image)
        iterations = 0
        if self._reject_outliers and found.harm > tuning.LEAST_HARM:
            self._rejections.append(found.outliers)
            self._reject(image)
            is_early = len(self._rejections) <= tuning.OUTLIER_ROUNDS
            iterations = tuning.OUTLIER_ITERATIONS if is_early else tuning.GAIN_ITERATIONS
        if self._errors is None:
            return iterations
        if found.view_scores > tuning.FLUX_SCORE:
            self._subtract(found.view_means)
            self._fitted_flux = True
            iterations = iterations or tuning.GAIN_ITERATIONS
        if iterations < tuning.OUTLIER_ITERATIONS:  # or the image still has the outliers' streaks
            refined = self._errors.refined(found.cell_means, found.cell_noise)
            change = refined.values - self._errors.values
            if np.mean((change / found.cell_noise) ** 2) > tuning.LEAST_GAIN_CHANGE:
                self._subtract([change] * len(self.data.subsets))
                self._errors = refined
                iterations = tuning.GAIN_ITERATIONS
        return iterations

    def _examined(self, image: Array) -> _Findings:
        data = self.data
        count = 0
        harm = 0.0
        view_sums = []
        view_weights = []
        cell_sums = data.backend.full(data.problem.sinogram.shape[1:], 0)
        cell_weights = data.backend.full(data.problem.sinogram.shape[1:], 1e-20)
        for subset, misfit in zip(data.subsets, misfits(data, image, self._original.subsets), strict=True):
            weights = misfit.precision
            outliers = unexplained(misfit, need_cliff=self._need_cliff) if self._reject_outliers else None
            found = 0 if outliers is None else int((outliers > 0).sum())
            if outliers is not None and found:
                count += found
                still_weighted = outliers & (lazy(subset.weights) > 0)
                harm += float(np.where(still_weighted, misfit.residual**2 * weights, 0).sum())
                weights = np.where(outliers, 0, weights)
            weighted = weights * misfit.residual
            update(cell_sums, np.add, weighted.sum(axis=0))
            update(cell_weights, np.add, weights.sum(axis=0))
            view_sums.append(to_host(weighted.sum(axis=(1, 2), keepdims=True)))
            view_weights.append(to_host(weights.sum(axis=(1, 2), keepdims=True)))
        view_means, view_scores = _view_levels(view_sums, view_weights, data.gains)
        cell_weights = to_host(cell_weights)
        return _Findings(
            outliers=count,
            harm=harm / data.problem.sinogram.size,
            cell_means=to_host(cell_sums) / cell_weights / data.gains,
            cell_noise=cell_weights**-0.5 / data.gains,
            view_means=view_means,
            view_scores=view_scores,
        )

    def _subtract(self, changes: list[np.ndarray]) -> None:
        """Take each subset's change, in line integrals, from its readings."""
        data = self.data
        backend = data.backend
        for subset, change in zip(data.subsets, changes, strict=True):
            update(subset.measured, np.subtract, backend.asarray(change * data.gains))

    def _reject(self, image: Array) -> None:
        """The outliers are found again here, since keeping them would take a sinogram of memory."""
        originals = self._original.subsets
        subsets = []
        for subset, original, misfit in zip(
            self.data.subsets, originals, misfits(self.data, image, originals), strict=True
        ):
            outliers = unexplained(misfit, need_cliff=self._need_cliff)
            weights = original.weights.copy() if subset.weights is original.weights else subset.weights
            assign(weights, original.weights if outliers is None else np.where(outliers, 0, original.weights))
            subsets.append(subset._replace(weights=weights))
        self.data = replace(self.data, subsets=subsets)
