"""ℓ0TDL: the tensor dictionary together with the ℓ0 norm of the image gradient."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from gpurecon.backends.operands import Pull
from gpurecon.dictionary import Dictionary
from gpurecon.errors import check_flag, check_number
from gpurecon.methods.base import Solver, State, setting
from gpurecon.methods.problem import Problem
from gpurecon.methods.table_one import row_for
from gpurecon.methods.tdl import TDL, TDLSolver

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
        """The paper's algorithm with a row of its Table 1. `photons=None` picks the measured mouse's rows."""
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

    def solver(self, problem: Problem) -> Solver:
        return _L0TDLSolver(self, problem)


class _L0TDLSolver(TDLSolver):
    def __init__(self, method: L0TDL, problem: Problem) -> None:
        super().__init__(method, problem)
        self.method = self.method.filled(
            smoothing_weight=3.0 * self.method.dictionary.patch**2,
            edge_penalty=(0.52 * self.data.noise * self.data.clarity**0.25 / self.data.pixel) ** 2,
        )
        problem.backend.prepare_smoothing(problem.image_shape)
        self._beta = self.method.smoothing_weight * self.rho
        self._penalty = (method.strength * self.data.pixel) ** 2 * self.method.edge_penalty

    def start(self) -> State:
        image = super().start()["image"]
        return {"image": image, "smooth": image, "dual": self.problem.backend.xp.zeros_like(image)}

    def step(self, state: State, iteration: int) -> State:
        """Algorithm II."""
        backend, method, dual = self.problem.backend, self.method, state["dual"]
        image, gradient = self.data.sweep(state["image"])
        pulls = [self.patch_pull(image, iteration), Pull(self._beta, state["smooth"] + dual)]
        image = backend.surrogate(image, gradient, self.data.curvature, pulls)  # Eq. 15
        smooth = backend.l0_smooth(image - dual, self._penalty, method.schedule, joint=method.joint_edges)
        dual = dual + smooth - image  # Eq. 14
        return {"image": backend.xp.maximum(image, 0), "smooth": smooth, "dual": dual}
