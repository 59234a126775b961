"""Noticing that an iteration diverges, from its fit to a few of the views."""

from dataclasses import dataclass, field

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.lazy import lazy
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm

# Looks at a descent, before which its momentum may still be building up.
_FOCUSED_LOOKS, _EVEN_LOOKS = 5, 12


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


@dataclass
class Course:
    """What a descent has shown since it began, or since it last fell back."""

    least_misfit: float
    settled_below: float
    focused: bool
    speeds: list[float] = field(default_factory=list)

    def diverges(self, misfit: float) -> bool:
        if len(self.speeds) == 1:  # the prior has only just begun to act on the fit
            return has_risen(misfit / tuning.FIRST_RISE, self.least_misfit)
        return is_diverging(misfit, self.least_misfit, change=self.speeds[-1], earlier_change=self.speeds[-2])

    def circles(self) -> bool:
        """Steps that are a little too long neither settle nor grow. They leave streaks all the same."""
        if self.focused:
            return self._is_stuck(_FOCUSED_LOOKS, tuning.CIRCLING_SPEED, tuning.SHRINKING_STEPS)
        return self._is_stuck(_EVEN_LOOKS, tuning.UNSETTLED_SPEED, 1.0)

    def _is_stuck(self, looks: int, least_speed: float, shrinking: float) -> bool:
        if len(self.speeds) < looks:
            return False
        return self.speeds[-1] > max(least_speed * self.settled_below, shrinking * self.speeds[-3])


def unsettled(name: str) -> dict[str, str]:
    return {
        "unsettled": f"{name} did not settle, so the image may have streaks; compare it "
        "with FBP, and check the geometry and any settings that were given"
    }
