"""Keeping faulty readings out of the image: a gain for each cell and view, and no weight for outliers.

They are renewed between runs of the start's iterations. A scan that shows none is left exactly as it is.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends.base import Backend
from gpurecon.backends.lazy import assign, computed, lazy, update
from gpurecon.geometry import Geometry
from gpurecon.prep.gains import PARTS, GainErrors
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.problem import Problem
from gpurecon.start.outliers import Misfit, misfits, unexplained

MENDED = "mended: "


def can_tell_gains(geometry: Geometry) -> bool:
    return geometry.views >= 2 * PARTS and geometry.detectors >= 16


def find_gain_errors(problem: Problem, *, spare_round: bool) -> GainErrors | None:
    """What the sinogram alone shows of the cells' gains. None if it is too small to tell."""
    if not can_tell_gains(problem.geometry):
        return None
    views = problem.geometry.views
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
    view_means: np.ndarray  # (views, 1, 1, channels), likewise
    view_scores: float  # their mean square, over that of their noise and of the pixel model's error


def _view_levels(sums: np.ndarray, weights: np.ndarray, gains: np.ndarray) -> tuple[np.ndarray, float]:
    """The findings' `view_means` and `view_scores`, from each view's weighted residuals and weights."""
    levels = sums / (weights + 1e-20)
    levels = levels - levels.mean(axis=0)  # which the image and the cells' gains could trade without end
    variances = 1 / (weights + 1e-20) + (tuning.LEAST_FLUX_ERROR * gains) ** 2
    return levels / gains, float((levels**2 / variances).mean())


class Tally:
    """Adds up what the misfits of some views show."""

    def __init__(self, backend: Backend, sinogram_shape: tuple[int, ...]) -> None:
        self._outliers = 0
        self._harm = 0.0
        self._view_sums: list[np.ndarray] = []
        self._view_weights: list[np.ndarray] = []
        self._cell_sums = backend.full(sinogram_shape[1:], 0)
        self._cell_weights = backend.full(sinogram_shape[1:], 1e-20)

    def add(self, misfit: Misfit, outliers: Array | None, *, still_weighted: Array | bool) -> None:
        weights = misfit.precision
        found = 0 if outliers is None else int((outliers > 0).sum())
        if outliers is not None and found:
            self._outliers += found
            if still_weighted is not False:
                harmful = outliers if still_weighted is True else outliers & (lazy(still_weighted) > 0)
                self._harm += float(np.where(harmful, misfit.residual**2 * weights, 0).sum())
            weights = np.where(outliers, 0, weights)
        weighted = weights * misfit.residual
        update(self._cell_sums, np.add, weighted.sum(axis=0))
        update(self._cell_weights, np.add, weights.sum(axis=0))
        self._view_sums.append(to_host(weighted.sum(axis=(1, 2), keepdims=True)))
        self._view_weights.append(to_host(weights.sum(axis=(1, 2), keepdims=True)))

    def as_arrays(self) -> dict[str, np.ndarray]:
        return {
            "outliers": np.array(self._outliers),
            "harm": np.array(self._harm),
            "cell_sums": to_host(self._cell_sums),
            "cell_weights": to_host(self._cell_weights),
            "view_sums": np.concatenate(self._view_sums),
            "view_weights": np.concatenate(self._view_weights),
        }

    @staticmethod
    def findings_of(tallies: Iterable[dict[str, np.ndarray]], gains: np.ndarray, readings: int) -> _Findings:
        totals: dict[str, np.ndarray] = {}
        view_sums = []
        view_weights = []
        for tally in tallies:
            view_sums.append(tally["view_sums"])
            view_weights.append(tally["view_weights"])
            for name in ("outliers", "harm", "cell_sums", "cell_weights"):
                totals[name] = totals[name] + tally[name] if name in totals else tally[name]
        view_means, view_scores = _view_levels(np.concatenate(view_sums), np.concatenate(view_weights), gains)
        return _Findings(
            outliers=int(totals["outliers"]),
            harm=float(totals["harm"]) / readings,
            cell_means=totals["cell_sums"] / totals["cell_weights"] / gains,
            cell_noise=totals["cell_weights"] ** -0.5 / gains,
            view_means=view_means,
            view_scores=view_scores,
        )


class Screen(ABC):
    """Decides what is mended. Gains are fitted if `errors` are given."""

    def __init__(self, errors: GainErrors | None, *, reject_outliers: bool) -> None:
        self._errors = errors
        self._reject_outliers = reject_outliers
        self._rejections: list[int] = []
        self._fitted_flux = False

    @abstractmethod
    def _reject(self) -> None: ...

    @abstractmethod
    def _subtract_from_views(self, means: np.ndarray) -> None: ...

    @abstractmethod
    def _renew_cells(self, errors: GainErrors, change: np.ndarray) -> None: ...

    @property
    def has_work(self) -> bool:
        return self._reject_outliers or self._errors is not None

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

    def act_on(self, found: _Findings) -> int:
        """Returns the iterations that the image needs to follow the change; 0 if there is none."""
        iterations = 0
        if self._reject_outliers and found.harm > tuning.LEAST_HARM:
            self._rejections.append(found.outliers)
            self._reject()
            is_early = len(self._rejections) <= tuning.OUTLIER_ROUNDS
            iterations = tuning.OUTLIER_ITERATIONS if is_early else tuning.GAIN_ITERATIONS
        if self._errors is None:
            return iterations
        if found.view_scores > tuning.FLUX_SCORE:
            self._subtract_from_views(found.view_means)
            self._fitted_flux = True
            iterations = iterations or tuning.GAIN_ITERATIONS
        if iterations < tuning.OUTLIER_ITERATIONS:  # or the image still has the outliers' streaks
            refined = self._errors.refined(found.cell_means, found.cell_noise)
            change = refined.values - self._errors.values
            if np.mean((change / found.cell_noise) ** 2) > tuning.LEAST_GAIN_CHANGE:
                self._renew_cells(refined, change)
                self._errors = refined
                iterations = tuning.GAIN_ITERATIONS
        return iterations


class Screening(Screen):
    """Revises `data` by what each image that it is shown says."""

    def __init__(
        self, data: DataTerm, errors: GainErrors | None, *, reject_outliers: bool, need_cliff: bool
    ) -> None:
        super().__init__(errors, reject_outliers=reject_outliers)
        self.data = data
        self._original = data  # whose weights stay as they were
        self._need_cliff = need_cliff
        self._image: Array = None  # while it is shown

    def revise(self, image: Array) -> int:
        if not self.has_work:
            return 0
        self._image = image
        iterations = self.act_on(self._examined(image))
        self._image = None
        return iterations

    def _examined(self, image: Array) -> _Findings:
        data = self.data
        tally = Tally(data.backend, data.problem.sinogram.shape)
        for subset, misfit in zip(data.subsets, misfits(data, image, self._original.subsets), strict=True):
            outliers = unexplained(misfit, need_cliff=self._need_cliff) if self._reject_outliers else None
            tally.add(misfit, outliers, still_weighted=subset.weights)
        return Tally.findings_of([tally.as_arrays()], data.gains, data.problem.sinogram.size)

    def _subtract_from_views(self, means: np.ndarray) -> None:
        self._subtract(np.split(means, np.cumsum([len(views) for views in self.data.views])[:-1]))

    def _renew_cells(self, errors: GainErrors, change: np.ndarray) -> None:
        self._subtract([change] * len(self.data.subsets))

    def _subtract(self, changes: list[np.ndarray]) -> None:
        """Take each subset's change, in line integrals, from its readings."""
        data = self.data
        backend = data.backend
        for subset, change in zip(data.subsets, changes, strict=True):
            update(subset.measured, np.subtract, backend.asarray(change * data.gains))

    def _reject(self) -> None:
        """The outliers are found again here, since keeping them would take a sinogram of memory."""
        originals = self._original.subsets
        subsets = []
        for subset, original, misfit in zip(
            self.data.subsets, originals, misfits(self.data, self._image, originals), strict=True
        ):
            outliers = unexplained(misfit, need_cliff=self._need_cliff)
            weights = original.weights.copy() if subset.weights is original.weights else subset.weights
            assign(weights, original.weights if outliers is None else np.where(outliers, 0, original.weights))
            subsets.append(subset._replace(weights=weights))
        self.data = replace(self.data, subsets=subsets)
