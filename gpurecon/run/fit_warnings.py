"""Whether an image explains its data as well as their noise allows and, if not, the likely cause."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import to_host
from gpurecon.backends.edges import difference
from gpurecon.backends.lazy import lazy, shifted
from gpurecon.methods.plan import Plan
from gpurecon.prep.noise import smoothed
from gpurecon.run.options import OnFit
from gpurecon.run.scan_warnings import is_signed
from gpurecon.solver import tuning
from gpurecon.solver.problem import Problem
from gpurecon.start.outliers import Misfit

_MOST_VALUES = 2**18
_EDGE_ERROR = 0.15  # of the step between cells
_ROW_ERROR = 0.3  # of the step between a cone's rows, which is shared by a whole run of cells
_RUN = 5  # cells, as `smoothed` averages them
# A run that was made smooth on purpose, or cut short, is not expected to fit.
_MOST_STRENGTH = 1.5
_FEWEST_ITERATIONS = 15
_CAUSES = {
    "views": "Whole views are too bright or too dark: the flux changed, or the flat does not fit",
    "cells": "Single detector cells are off in all views, which makes rings; the flat may not fit",
    "strays": "A few readings are far off, as from stray hits or dead cells",
    "shifts": "The views are shifted against the image: check the axis's offset and tilt, and the direction. "
    "--shifts auto, or gr.correct_drift, finds drift and jitter",
    "rest": "Check the angles, their direction and the axis; or the object moved, which --shifts auto may "
    "mend, or the beam hardened",
}


class _Sample(NamedTuple):
    """(views, detectors, rows) on the host, as means over the channels."""

    fitted: np.ndarray
    residual: np.ndarray
    precision: np.ndarray
    row_steps: np.ndarray  # of a cone's fit


def _sample(judged: Iterable[Misfit], *, is_cone: bool) -> _Sample:
    parts = []
    some = None
    for misfit in judged:
        if some is None:  # the same rows in all, whatever their views
            rays = math.prod(misfit.fitted.shape[:3])
            some = np.s_[:, :, :: math.ceil(rays / _MOST_VALUES)]
        precision = misfit.precision[some].sum(axis=3)
        fitted = lazy(misfit.fitted).mean(axis=3)
        residual = (misfit.precision[some] * misfit.residual[some]).sum(axis=3) / (precision + 1e-30)
        row_steps = np.abs(difference(fitted, 2)) * float(is_cone)
        row_steps = np.maximum(row_steps, shifted(row_steps, 2, [-1])[0])
        part = _Sample(
            fitted=to_host(fitted[some]),
            residual=to_host(residual),
            precision=to_host(precision),
            row_steps=to_host(row_steps[some]),
        )
        parts.append(np.stack(part))
    return _Sample._make(np.concatenate(parts, axis=1))


def _likely_cause(fitted: np.ndarray, residual: np.ndarray, weights: np.ndarray) -> str:
    def explained(pattern: np.ndarray, axes: tuple[int, ...]) -> float:
        products = (weights * pattern * residual).sum(axis=axes)
        norms = (weights * pattern**2).sum(axis=axes)
        return float((products**2 / (norms + 1e-30)).sum())

    squares = np.sort((weights * residual**2).ravel())
    shares = {
        "views": explained(np.ones(1), (1, 2)),
        "cells": explained(np.ones(1), (0,)) - squares.sum() / len(residual),
        "shifts": explained(np.gradient(fitted, axis=1), (1,)),
        "strays": (squares[-len(squares) // 200 :].sum() - 0.3 * squares.sum()) / 0.7,
        "rest": 0.25 * squares.sum(),
    }
    return _CAUSES[max(shares, key=shares.__getitem__)]


def fit_warnings(judged: Iterable[Misfit], on_fit: OnFit | None, *, is_cone: bool) -> dict[str, str]:
    from scipy.ndimage import maximum_filter1d

    fitted, residual, precision, row_steps = _sample(judged, is_cone=is_cone)
    if fitted.shape[1] < 8 or not (precision > 0).any():
        return {}
    # Pixels cannot follow a sharp edge within a few cells. So the residual is judged on runs of cells, and
    # counts less beside an edge.
    steps = maximum_filter1d(np.abs(np.diff(fitted, axis=1, prepend=fitted[:, :1])), _RUN, axis=1)
    model_variance = (_EDGE_ERROR * steps) ** 2 + (_ROW_ERROR * row_steps) ** 2
    weights = precision / (1 + precision * model_variance)
    totals = _RUN * smoothed(weights)
    scores = (_RUN * smoothed(weights * residual)) ** 2 / (totals + 1e-30)
    score = float(scores[totals > 0].mean())
    over_noise = np.sqrt(score)
    if on_fit:
        on_fit(float(over_noise))
    beyond_noise = max(score - 1, 0) * (totals > 0).sum()
    over_signal = np.sqrt(beyond_noise / ((totals * fitted**2).sum() + 1e-30))
    if over_noise < tuning.WORST_FIT or over_signal < tuning.WORST_UNEXPLAINED:
        return {}
    return {
        "fit": f"the image does not explain the data: the residual is {over_noise:.1f} times the noise. "
        + _likely_cause(fitted, residual, weights)
    }


def run_warnings(
    problem: Problem,
    judged: Iterable[Misfit] | None,
    iterations: int,
    *,
    asked: Plan,
    chosen: Plan,
    on_fit: OnFit | None = None,
) -> dict[str, str]:
    if asked.non_negative is not False and is_signed(problem):
        remedy = "they are cut off; set non_negative=False" if chosen.non_negative else "the image may be too"
        return {
            "sign": f"many line integrals are negative, and {remedy}. If that is not meant, check the flat"
        }
    has_converged = bool(chosen.rounds) or iterations + (chosen.start_iterations or 0) >= _FEWEST_ITERATIONS
    should_fit = chosen.weighted and chosen.strength <= _MOST_STRENGTH and has_converged
    if judged is None or not should_fit:
        return {}
    return fit_warnings(judged, on_fit, is_cone=problem.geometry.crosses_slices)


def unsettled_warning(name: str) -> dict[str, str]:
    return {
        "unsettled": f"{name} did not settle, so the image may have streaks; compare it "
        "with FBP, and check the geometry and any settings that were given"
    }
