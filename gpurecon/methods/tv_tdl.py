"""The tensor dictionary together with total variation."""

from dataclasses import dataclass
from typing import ClassVar, Self

from gpurecon.arrays import Array
from gpurecon.backends.lazy import computed, lazy
from gpurecon.errors import check_number
from gpurecon.methods.base import setting
from gpurecon.methods.memory import Footprint, Shapes
from gpurecon.methods.patch_memory import PatchSizes
from gpurecon.methods.plan import Measured, chosen
from gpurecon.methods.tdl import TDL, TDLSolver
from gpurecon.priors.total_variation import zero_dual
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.loop import Solver, State


@dataclass(frozen=True, kw_only=True)
class TVTDL(TDL):
    """TDL with total variation where ℓ0TDL has the ℓ0 norm. It has TDL's settings, and this.

    tv_weight: in multiples of the noise.
    """

    name: ClassVar[str] = "tv-tdl"
    tv_weight: float | None = setting(check_number, above=0)

    def with_defaults(self, measured: Measured) -> Self:
        return super().with_defaults(measured).filled(tv_weight=tuning.TDL_TV_WEIGHT)

    def solver(self, problem: DataTerm) -> Solver:
        weights = problem.backend.asarray(self.strength * chosen(self.tv_weight) * problem.sweep_noise)
        return TVTDLSolver(data=problem, patches=self._patch_prior(problem), tv_weights=weights)

    def _step_footprint(self, shapes: Shapes, patches: PatchSizes) -> Footprint:
        kept = (7 + shapes.axes) * shapes.image
        denoising = (3 + shapes.axes) * shapes.image
        return Footprint(device=kept + max(patches.coding, denoising), host_images=2)


@dataclass(frozen=True, kw_only=True)
class TVTDLSolver(TDLSolver):
    tv_weights: Array  # for each channel

    def start(self, image: Array) -> State:
        return {"image": image, "tv_dual": zero_dual(self.data)}

    def step(self, state: State, iteration: int) -> State:
        data = self.data
        dual = state["tv_dual"]
        image, gradient = data.sweep(state["image"])
        patches = self.patches.pull(image, iteration)
        image = data.backend.surrogate(image, gradient, data.curvature, [patches])
        threshold = computed(lazy(data.stiffness) * self.tv_weights / (lazy(data.curvature) + patches.weight))
        image = data.backend.tv_denoise(image, threshold, dual, tuning.TV_STEPS, data.problem.aspect)
        return {"image": data.clipped(image), "tv_dual": dual}
