"""The tensor dictionary together with total variation."""

from dataclasses import dataclass
from typing import Any, ClassVar

from gpurecon.arrays import Array
from gpurecon.backends.lazy import computed, lazy
from gpurecon.errors import check_number
from gpurecon.methods.tdl import TDL, TDLSolver
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.loop import Solver, State
from gpurecon.solver.settings import setting
from gpurecon.solver.total_variation import zero_dual


@dataclass(frozen=True, kw_only=True)
class TVTDL(TDL):
    """TDL with total variation where ℓ0TDL has the ℓ0 norm. It has TDL's settings, and this.

    tv_weight: in multiples of the noise.
    """

    name: ClassVar[str] = "tv-tdl"
    tv_weight: float | None = setting(check_number, above=0)

    def solver(self: Any, problem: DataTerm) -> Solver:
        weights = problem.backend.asarray(self.strength * self.tv_weight * problem.sweep_noise)
        return TVTDLSolver(problem, self._patch_prior(problem), weights)


@dataclass(frozen=True)
class TVTDLSolver(TDLSolver):
    tv_weights: Array  # for each channel

    def start(self, image: Array) -> State:
        return {"image": image, "tv_dual": zero_dual(self.data)}

    def step(self, state: State, iteration: int) -> State:
        data, dual = self.data, state["tv_dual"]
        image, gradient = data.sweep(state["image"])
        patches = self.patches.pull(image, iteration)
        image = data.backend.surrogate(image, gradient, data.curvature, [patches])
        threshold = computed(lazy(data.stiffness) * self.tv_weights / (lazy(data.curvature) + patches.weight))
        image = data.backend.tv_denoise(image, threshold, dual, tuning.TV_STEPS, data.problem.aspect)
        return {"image": data.clipped(image), "tv_dual": dual}
