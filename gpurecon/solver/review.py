"""Whether an image explains its data as well as their noise allows and, if not, the likely cause."""

import math

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends.edges import difference
from gpurecon.backends.lazy import lazy, shifted
from gpurecon.prep.noise import smoothed
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.screening import misfits

_MOST_VALUES = 2**18
_EDGE_ERROR = 0.15  # of the step between cells
_ROW_ERROR = 0.3  # of the step between a cone's rows, which is shared by a whole run of cells
_CAUSES = {
    "views": "Whole views are too bright or too dark: the flux changed, or the flat does not fit",
    "cells": "Single detector cells are off in all views, which makes rings; the flat may not fit",
    "strays": "A few readings are far off, as from stray hits or dead cells",
    "shifts": "The views are shifted against the image: check the axis's offset and tilt, and the direction",
    "rest": "Check the angles, their direction and the axis; or the object moved, or the beam hardened",
}


def _sample(data: DataTerm, image: Array) -> tuple[np.ndarray, ...]:
    """The fit, the residual, its precision and a cone's steps between rows, in two subsets.

    They are on the host, as means over the channels.
    """
    rays = math.prod(data.subsets[0].measured.shape[:3])
    some = np.s_[:, :, :: math.ceil(rays / _MOST_VALUES)]  # the same rows in both, whatever their views
    parts = []
    for fitted, residual, precision in misfits(data, image, data.subsets[:2]):
        total = precision[some].sum(axis=3)
        level = lazy(fitted).mean(axis=3)
        rises = np.abs(difference(level, 2)) * float(data.subsets[0].rays.cone is not None)
        rises = np.maximum(rises, shifted(rises, 2, [-1])[0])
        means = (
            level[some],
            (precision[some] * residual[some]).sum(axis=3) / (total + 1e-30),
            total,
            rises[some],
        )
        parts.append(np.stack([to_host(each) for each in means]))
    return tuple(np.concatenate(parts, axis=1))


def _likely_cause(fitted: np.ndarray, residual: np.ndarray, weights: np.ndarray) -> str:
    def explained(pattern: np.ndarray, axes: tuple[int, ...]) -> float:
        fits = (weights * pattern * residual).sum(axis=axes) ** 2 / (
            (weights * pattern**2).sum(axis=axes) + 1e-30
        )
        return float(fits.sum())

    squares = np.sort((weights * residual**2).ravel())
    shares = {
        "views": explained(np.ones(1), (1, 2)),
        "cells": explained(np.ones(1), (0,)) - squares.sum() / len(residual),
        "shifts": explained(np.gradient(fitted, axis=1), (1,)),
        "strays": (squares[-len(squares) // 200 :].sum() - 0.3 * squares.sum()) / 0.7,
        "rest": 0.25 * squares.sum(),
    }
    return _CAUSES[max(shares, key=shares.__getitem__)]


def misfit_of(data: DataTerm, image: Array) -> tuple[float, float, str]:
    """The residual over the noise; what is beyond the noise, over the signal; and its likely cause."""
    from scipy.ndimage import maximum_filter1d

    fitted, residual, weights, rises = _sample(data, image)
    if fitted.shape[1] < 8 or not (weights > 0).any():
        return 0.0, 0.0, ""
    # Pixels cannot follow a sharp edge within a few cells. So the residual is judged on runs of five, and
    # counts less beside an edge.
    steps = maximum_filter1d(np.abs(np.diff(fitted, axis=1, prepend=fitted[:, :1])), 5, axis=1)
    weights = weights / (1 + weights * ((_EDGE_ERROR * steps) ** 2 + (_ROW_ERROR * rises) ** 2))
    totals = 5 * smoothed(weights)
    scores = (5 * smoothed(weights * residual)) ** 2 / (totals + 1e-30)
    score = float(scores[totals > 0].mean())
    beyond = np.sqrt(max(score - 1, 0) * (totals > 0).sum() / ((totals * fitted**2).sum() + 1e-30))
    return np.sqrt(score), float(beyond), _likely_cause(fitted, residual, weights)


def doubts_about_fit(data: DataTerm, image: Array) -> dict[str, str]:
    ratio, share, cause = misfit_of(data, image)
    if ratio < tuning.WORST_FIT or share < tuning.WORST_UNEXPLAINED:
        return {}
    return {
        "fit": f"the image does not explain the data: the residual is {ratio:.1f} times the noise. {cause}"
    }
