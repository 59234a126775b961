"""Noticing that an iteration diverges, from its fit to a few of the views."""

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.lazy import lazy
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm


def probe_misfit(data: DataTerm, image: Array) -> float:
    """The mean squared residual over the noise's variance, in the views that a sweep visits first."""
    whole = data.subsets[0]
    probe, _ = whole.part(0, data.parts)
    residual = lazy(probe.measured) - data.backend.project(image, probe.rays)
    precision = data.backend.asarray(data.precision * whole.rays.views / data.problem.geometry.views)
    with np.errstate(all="ignore"):  # an overflow is a rise
        return float((residual * residual * probe.weights * precision).sum()) / probe.measured.size


def has_risen(misfit: float, least: float) -> bool:
    """A fit that is still within the noise has not, since a prior raises it that far. NaN has."""
    return not misfit <= tuning.DIVERGING_MISFIT * max(least, 1.0)


def is_diverging(misfit: float, least: float, change: float, earlier_change: float) -> bool:
    """A strong prior worsens the fit too, but then the steps shrink."""
    return has_risen(misfit, least) and not change < tuning.SHRINKING_STEPS * earlier_change


def unsettled(name: str) -> dict[str, str]:
    return {
        "unsettled": f"{name} did not settle, so the image may have streaks; compare it "
        "with FBP, and check the geometry and any settings that were given"
    }
