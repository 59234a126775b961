"""ℓ0TDL: the tensor dictionary together with the ℓ0 norm of the image gradient."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from gpurecon.arrays import Array
from gpurecon.backends.lazy import computed, lazy
from gpurecon.backends.operands import Pull
from gpurecon.dictionary import Dictionary
from gpurecon.errors import check_flag, check_number
from gpurecon.methods.table_one import row_for
from gpurecon.methods.tdl import TDL, TDLSolver
from gpurecon.solver import tuning
from gpurecon.solver.components import Components, components_of
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.loop import Solver, State
from gpurecon.solver.pace import principal_parts
from gpurecon.solver.settings import setting

TAU_MAX = 1e5


@dataclass(frozen=True, kw_only=True)
class L0TDL(TDL):
    """The default method. It has TDL's settings, and these.

    smoothing_weight: σ, the pull of the ℓ0-smoothed image.
    edge_penalty: λ*, the cost of a pixel with a gradient, in 1/mm².
    tau_start, tau_growth: Algorithm I's τ starts here, and grows by this factor until it passes 1e5.
    joint_edges: whether all channels share one set of edges.
    principal: whether the dictionary and the ℓ0 norm act on the principal spectral component, and TV on the
        weak ones. Otherwise they act on every channel, as in the paper. By default true, unless the start is
        FBP.
    weak_weight: that TV's weight, in multiples of the noise.
    anchor_weight: the principal component's pull towards the start, which makes the iteration converge.
    """

    name: ClassVar[str] = "l0tdl"
    smoothing_weight: float | None = setting(check_number, least=0)
    edge_penalty: float | None = setting(check_number, above=0)
    tau_start: float = setting(check_number, 0.05, above=0)
    tau_growth: float = setting(check_number, 3.0, least=1.01)
    joint_edges: bool = setting(check_flag, True)
    principal: bool | None = setting(check_flag, earlier=False)
    weak_weight: float | None = setting(check_number, above=0, earlier=1.0)
    anchor_weight: float | None = setting(check_number, least=0, earlier=0.0)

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
            tau_start=2 * row.edge_penalty, tau_growth=1.1, joint_edges=False, principal=False,
        )  # fmt: skip

    @property
    def schedule(self) -> list[float]:
        """The τ of each step of Algorithm I."""
        steps = math.floor(math.log(TAU_MAX / self.tau_start, self.tau_growth)) + 1
        return [self.tau_start * self.tau_growth**step for step in range(max(steps, 1))]

    def _smoother(self: Any, data: DataTerm) -> Callable[[Array], Array]:
        (rows, columns, slices, channels), aspect = data.problem.image_shape, data.problem.aspect
        shape, joint = (rows, columns, slices, 1 if self.principal else channels), self.joint_edges
        if self.principal and not aspect:  # separate slices need no transform along z
            shape, joint = (rows, columns, 1, slices), False
        data.backend.prepare_smoothing(shape, aspect, self.schedule)
        smooth = functools.partial(
            data.backend.l0_smooth, penalty=(self.strength * data.pixel) ** 2 * self.edge_penalty,
            schedule=self.schedule, joint=joint, aspect=aspect,
        )  # fmt: skip
        return lambda image: smooth(image.reshape(shape)).reshape(image.shape)

    def solver(self: Any, problem: DataTerm) -> Solver:
        data, smooth = problem, self._smoother(problem)
        if not self.principal:
            return L0TDLSolver(data, self._patch_prior(data), self.smoothing_weight, smooth)
        components = components_of(data, self.strength * self.weak_weight, self.pace, guided=self.joint_edges)
        data = replace(data, stiffness=components.step)
        patches = self._patch_prior(data, tuning.PRINCIPAL_ROBUST_POWER)
        return PrincipalL0TDLSolver(
            data, patches, self.smoothing_weight, smooth, self.anchor_weight, components
        )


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
        flat = Pull(self.patches.rho, computed(lazy(state.pop("smooth")) + dual), self.smoothing_weight)
        image = data.backend.surrogate(
            image, gradient, data.curvature, [self.patches.pull(image, iteration), flat]
        )
        smooth = self.l0_smooth(computed(lazy(image) - dual))
        dual = computed(lazy(dual) + smooth - image)  # Eq. 14
        return {"image": data.clipped(image), "smooth": smooth, "dual": dual}


@dataclass(frozen=True)
class PrincipalL0TDLSolver(L0TDLSolver):
    anchor_weight: float
    components: Components

    def start(self, image: Array) -> State:
        principal = self.components.principal(image)
        state = {"image": image, "ahead": image, "anchor": principal} | self.components.start(image)
        return state | {"smooth": principal, "dual": self.data.backend.xp.zeros_like(principal)}

    def step(self, state: State, iteration: int) -> State:
        """Algorithm II on the principal component, and guided TV on the weak ones."""
        parts, dual = self.components, state["dual"]
        split = principal_parts(self.data.parts, iteration, self.data.problem.channels)
        image = self.data.full_sweep(state.pop("ahead"), split, iteration)
        principal = self.data.backend.pulled(
            parts.principal(image), self._pulls(image, state, iteration)
        )  # Eq. 15
        smooth = self.l0_smooth(computed(lazy(principal) - dual))
        image = parts.weak(image)  # which frees the rest
        state = state | parts.advanced(principal, image, state, iteration)
        return state | {"smooth": smooth, "dual": computed(lazy(dual) + smooth - principal)}  # Eq. 14

    def _pulls(self, image: Array, state: State, iteration: int) -> list[Pull]:
        weight, coded, _ = self.patches.pull(image, iteration)
        return [
            Pull(weight, self.components.principal(coded)),
            Pull(self.patches.rho, computed(lazy(state["smooth"]) + state["dual"]), self.smoothing_weight),
            Pull(self.components.step, state["anchor"], self.anchor_weight),
        ]
