"""ℓ0TDL: the tensor dictionary together with the ℓ0 norm of the image gradient."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from gpurecon.arrays import Array
from gpurecon.backends.operands import Pull
from gpurecon.dictionary import Dictionary
from gpurecon.errors import check_flag, check_number
from gpurecon.methods.table_one import row_for
from gpurecon.methods.tdl import TDL, TDLSolver
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.loop import Solver, State
from gpurecon.solver.settings import setting

TAU_MAX = 1e5


@dataclass(frozen=True, kw_only=True)
class L0TDL(TDL):
    """The default method. It has TDL's settings, and these.

    smoothing_weight: σ, the pull of the ℓ0-smoothed image.
    edge_penalty: λ*, the cost of a pixel with a gradient, in 1/mm².
    tau_start, tau_growth: Algorithm I's τ starts here, and grows by this factor until it passes 1e5.
    joint_edges: whether all channels share one set of edges.
    """

    name: ClassVar[str] = "l0tdl"
    smoothing_weight: float | None = setting(check_number, least=0)
    edge_penalty: float | None = setting(check_number, above=0)
    tau_start: float = setting(check_number, 0.05, above=0)
    tau_growth: float = setting(check_number, 3.0, least=1.01)
    joint_edges: bool = setting(check_flag, True)

    @classmethod
    def paper(
        cls, dictionary: Dictionary, views: int = 80, photons: float | None = 5000, iterations: int = 200
    ) -> Self:
        """The paper's algorithm, with the row of its Table 1 for so many `views` and `photons` in a ray.

        `photons=None` picks the rows of its measured mouse. Returns settings for `gr.reconstruct`.
        """
        row = row_for(views, photons)
        return replace(
            super().paper(dictionary, views, photons, iterations),
            smoothing_weight=row.smoothing_weight, edge_penalty=row.edge_penalty,
            tau_start=2 * row.edge_penalty, tau_growth=1.1, joint_edges=False,
        )  # fmt: skip

    @property
    def schedule(self) -> list[float]:
        """The τ of each step of Algorithm I."""
        steps = math.floor(math.log(TAU_MAX / self.tau_start, self.tau_growth)) + 1
        return [self.tau_start * self.tau_growth**step for step in range(max(steps, 1))]

    def solver(self: Any, problem: DataTerm) -> Solver:
        problem.backend.prepare_smoothing(problem.problem.image_shape, problem.problem.aspect)
        patches, penalty = (
            self._patch_prior(problem),
            (self.strength * problem.pixel) ** 2 * self.edge_penalty,
        )
        smooth = functools.partial(
            problem.backend.l0_smooth, penalty=penalty, schedule=self.schedule, joint=self.joint_edges,
            aspect=problem.problem.aspect,
        )  # fmt: skip
        return L0TDLSolver(problem, patches, self.smoothing_weight, smooth)


@dataclass(frozen=True)
class L0TDLSolver(TDLSolver):
    smoothing_weight: float
    l0_smooth: Callable[[Array], Array]

    def start(self, image: Array) -> State:
        return {"image": image, "smooth": image, "dual": self.data.backend.xp.zeros_like(image)}

    def step(self, state: State, iteration: int) -> State:
        """Algorithm II."""
        data, dual = self.data, state.pop("dual")
        image, gradient = data.sweep(state["image"])
        flat = Pull(self.patches.rho, state.pop("smooth") + dual, self.smoothing_weight)
        image = data.backend.surrogate(
            image, gradient, data.curvature, [self.patches.pull(image, iteration), flat]
        )
        smooth = self.l0_smooth(image - dual)
        dual = dual + smooth - image  # Eq. 14
        return {"image": data.backend.xp.maximum(image, 0), "smooth": smooth, "dual": dual}
