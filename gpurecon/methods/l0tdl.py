"""ℓ0TDL: the tensor dictionary together with the ℓ0 norm of the image gradient."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from gpurecon.arrays import Array
from gpurecon.backends.lazy import computed, lazy
from gpurecon.backends.operands import Pull
from gpurecon.dictionary import Dictionary
from gpurecon.errors import InputError, check_count, check_flag, check_number
from gpurecon.methods.base import MAX_ITERATIONS, setting
from gpurecon.methods.memory import Footprint, Shapes
from gpurecon.methods.patch_memory import PatchSizes
from gpurecon.methods.plan import Measured, Plan, chosen
from gpurecon.methods.table_one import row_for
from gpurecon.methods.tdl import TDL, TDLSolver
from gpurecon.priors.components import Components, components_of
from gpurecon.priors.l0 import HELD_WHILE_SMOOTHING, KEPT_TO_SMOOTH, L0Smoother, l0_smoother
from gpurecon.priors.total_variation import principal_weight
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.loop import Solver, State, Stopping
from gpurecon.solver.pace import IN_PASSES, Pace, principal_parts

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
    rounds: of a start that is made in a few passes over the data, as FBP, TV, and then so many rounds of
        both on the residual; `subsets` and `start_iterations` then play no part. 0 makes it by subsets.
        By default large scans with many views take passes, as
        do large cones that are streamed.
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
    rounds: int | None = setting(check_count, least=0, most=MAX_ITERATIONS, earlier=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rounds and not self._suits_passes:
            raise InputError(
                "rounds needs the default's weights, shortcuts, TV start, principal component and revision; "
                "leave it out, or the setting that changes those"
            )

    @property
    def _suits_passes(self) -> bool:
        """A subclass's own step may need the rays."""
        has_usual_step = self.principal is not False and type(self).solver is L0TDL.solver
        finishes = super().plan().constants.finishes
        return has_usual_step and finishes and self._takes_shortcuts

    @property
    def pace(self) -> Pace:
        return IN_PASSES if self.rounds else super().pace

    def plan(self) -> Plan:
        is_open = self._suits_passes and self.subsets is None and self.start_iterations is None
        return replace(super().plan(), rounds=self.rounds if self.rounds or is_open else 0)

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
            smoothing_weight=row.sigma,
            edge_penalty=row.lambda_star,
            tau_start=2 * row.lambda_star,
            tau_growth=1.1,
            joint_edges=False,
            principal=False,
        )

    @property
    def schedule(self) -> list[float]:
        """The τ of each step of Algorithm I."""
        steps = math.floor(math.log(TAU_MAX / self.tau_start, self.tau_growth)) + 1
        return [self.tau_start * self.tau_growth**step for step in range(max(steps, 1))]

    def with_defaults(self, measured: Measured) -> Self:
        method = self.filled(
            principal=self._has_tv_start,
            weak_weight=self._usual_weak_weight(measured),
            anchor_weight=tuning.ANCHOR_WEIGHT,
        )
        depth = self._depth(measured)
        if method.principal:
            method = method.filled(
                dictionary_weight=tuning.PRINCIPAL_DICTIONARY_WEIGHT,
                stride=self.pace.stride if self._patch >= tuning.PATCH and depth == 1 else None,
                sparsity=tuning.PRINCIPAL_SPARSITY if self._patch <= tuning.PATCH else None,
            )
        smoothing = tuning.PRINCIPAL_SMOOTHING_WEIGHT if method.principal else tuning.SMOOTHING_WEIGHT
        edge_height = tuning.PRINCIPAL_EDGE_HEIGHT if method.principal else tuning.EDGE_HEIGHT
        method = method.filled(
            smoothing_weight=smoothing * self._patch**2 * depth,
            edge_penalty=(edge_height * measured.noise_per_mm * measured.contrast**tuning.EDGE_POWER) ** 2,
        )
        return TDL.with_defaults(method, measured)

    def _usual_weak_weight(self, measured: Measured) -> float:
        weight = tuning.GUIDED_WEIGHT if self.joint_edges else tuning.MINOR_COMPONENT_WEIGHT
        if measured.for_maps:
            weight *= tuning.VOLUME_MATERIALS_WEIGHT if measured.prior_slices > 1 else tuning.MATERIALS_WEIGHT
        return weight * principal_weight(measured.channels)

    def _atoms(self, channels: int) -> int:
        if self.dictionary is None and self.principal and channels == 1:
            return self.pace.lone_atoms
        return super()._atoms(channels)

    def solver(self, problem: DataTerm) -> Solver:
        data = problem
        smoother = l0_smoother(
            data,
            channels=1 if self.principal else data.problem.channels,
            penalty=(self.strength * data.pixel) ** 2 * chosen(self.edge_penalty),
            schedule=self.schedule,
            joint=self.joint_edges,
            slices_apart=bool(self.principal) and not data.problem.volumetric,
        )
        if not self.principal:
            return L0TDLSolver(
                data=data,
                patches=self._patch_prior(data),
                smoothing_weight=chosen(self.smoothing_weight),
                l0_smooth=smoother,
            )
        weak_weight = self.strength * chosen(self.weak_weight)
        components = components_of(data, weak_weight, self.pace, guided=self.joint_edges)
        data = replace(data, stiffness=components.step)
        return PrincipalL0TDLSolver(
            data=data,
            patches=self._patch_prior(data, tuning.PRINCIPAL_ROBUST_POWER),
            smoothing_weight=chosen(self.smoothing_weight),
            l0_smooth=smoother,
            anchor_weight=chosen(self.anchor_weight),
            components=components,
            last=(self.iterations or self.pace.iterations_for(data.problem.channels))
            if self.rounds
            else None,
        )

    def stopping(self, measured: Measured) -> Stopping:
        if not self.principal:
            return super().stopping(measured)
        return Stopping(iterations=self.iterations, most=self.pace.iterations_for(measured.channels))

    def _step_footprint(self, shapes: Shapes, patches: PatchSizes) -> Footprint:
        if not self.principal:
            return L0TDLSolver.footprint(shapes, patches)
        return PrincipalL0TDLSolver.footprint(shapes, patches)


@dataclass(frozen=True, kw_only=True)
class L0TDLSolver(TDLSolver):
    smoothing_weight: float
    l0_smooth: L0Smoother

    def start(self, image: Array) -> State:
        return {"image": image, "smooth": image, "dual": self.data.backend.xp.zeros_like(image)}

    def step(self, state: State, iteration: int) -> State:
        """Algorithm II."""
        data = self.data
        dual = state.pop("dual")
        image, gradient = data.sweep(state["image"])
        flat = self._pull_to_smooth(state.pop("smooth"), dual)
        pulls = [self.patches.pull(image, iteration), flat]
        image = data.backend.surrogate(image, gradient, data.curvature, pulls)  # Eq. 15
        del pulls
        smooth = self.l0_smooth(computed(lazy(image) - dual))
        dual = computed(lazy(dual) + smooth - image)  # Eq. 14
        return {"image": data.clipped(image), "smooth": smooth, "dual": dual}

    def _pull_to_smooth(self, smooth: Array, dual: Array) -> Pull:
        return Pull(
            weight=self.patches.rho, target=computed(lazy(smooth) + dual), scale=self.smoothing_weight
        )

    @staticmethod
    def footprint(shapes: Shapes, patches: PatchSizes) -> Footprint:
        image = shapes.image
        kept = (9 + KEPT_TO_SMOOTH) * image
        step = max(patches.coding, (HELD_WHILE_SMOOTHING - 1) * image)
        return Footprint(device=kept + step, host_images=0, host_others=9 * image)


@dataclass(frozen=True, kw_only=True)
class PrincipalL0TDLSolver(L0TDLSolver):
    anchor_weight: float
    components: Components
    last: int | None = None  # the iteration, counted from 1, whose smoothed image nothing would use

    def start(self, image: Array) -> State:
        principal = self.components.principal(image)
        return self.components.start(image) | {
            "image": image,
            "ahead": image,
            "anchor": principal,
            "smooth": principal,
            "dual": self.data.backend.xp.zeros_like(principal),
        }

    def step(self, state: State, iteration: int) -> State:
        """Algorithm II on the principal component, and guided TV on the weak ones."""
        data = self.data
        components = self.components
        dual = state["dual"]
        parts = principal_parts(data.parts, iteration, data.problem.channels)
        image = data.full_sweep(state.pop("ahead"), parts, iteration)
        principal = components.principal(image)
        principal = data.backend.pulled(principal, self._pulls(image, state, iteration))  # Eq. 15
        is_last = iteration + 1 == self.last
        smooth = principal if is_last else self.l0_smooth(computed(lazy(principal) - dual))
        weak = components.weak(image)
        del image
        state = state | components.advanced(principal, weak, state, iteration)
        return state | {"smooth": smooth, "dual": computed(lazy(dual) + smooth - principal)}  # Eq. 14

    def _pulls(self, image: Array, state: State, iteration: int) -> list[Pull]:
        coded = self.patches.pull(image, iteration)
        return [
            Pull(weight=coded.weight, target=self.components.principal(coded.target)),
            self._pull_to_smooth(state["smooth"], state["dual"]),
            Pull(weight=self.components.step, target=state["anchor"], scale=self.anchor_weight),
        ]

    @staticmethod
    def footprint(shapes: Shapes, patches: PatchSizes) -> Footprint:
        image = shapes.image
        voxels = shapes.voxels
        weak = image - voxels
        guide = shapes.axes * voxels if weak else 0
        kept = 3 * image + (5 + shapes.axes + KEPT_TO_SMOOTH) * voxels + shapes.axes * weak + 2 * guide
        coding = image + patches.coding
        l0_step = image + (1 + HELD_WHILE_SMOOTHING) * voxels
        guiding = weak + max(14 * voxels, image + 8 * voxels) if weak else 0
        tv_step = (3 + shapes.axes) * weak + 3 * voxels
        recombining = 2 * image + weak + 2 * voxels
        step = max(coding, l0_step, guiding, tv_step, recombining)
        return Footprint(device=kept + step, host_images=0, host_others=6 * voxels)
