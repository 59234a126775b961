"""Total variation, alone and with a low-rank prior across channels."""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

from gpurecon.arrays import Array
from gpurecon.errors import check_flag, check_number
from gpurecon.methods.base import Regularised, setting
from gpurecon.methods.memory import Footprint, Shapes
from gpurecon.methods.plan import Measured, chosen
from gpurecon.priors.proximal import Denoiser, ProximalGradient
from gpurecon.priors.total_variation import TotalVariation, principal_weight, total_variation
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.loop import Solver, State


@dataclass(frozen=True, kw_only=True)
class TV(Regularised):
    """Isotropic total variation. It has the settings of every regularised method, and these.

    weight: in multiples of the noise; more is smoother.
    principal: whether the variation is that of the scan's principal spectral components, or of each channel.
    """

    name: ClassVar[str] = "tv"
    weight: float | None = setting(check_number, above=0)
    principal: bool = setting(check_flag, False)

    def with_defaults(self, measured: Measured) -> Self:
        return self.filled(weight=principal_weight(measured.channels) if self.principal else tuning.TV_WEIGHT)

    def solver(self, problem: DataTerm) -> Solver:
        return ProximalGradient(self._variation(problem))

    def _variation(self, data: DataTerm) -> TotalVariation:
        return total_variation(data, self.strength * chosen(self.weight), principal=self.principal)


@dataclass(frozen=True, kw_only=True)
class TVLowRank(TV):
    """TV plus the nuclear norm of the voxels × channels matrix. It has TV's settings, and this.

    rank_weight: the nuclear norm's weight, in multiples of the noise.
    """

    name: ClassVar[str] = "tv-lr"
    rank_weight: float | None = setting(check_number, least=0)

    def with_defaults(self, measured: Measured) -> Self:
        return self.filled(weight=tuning.LOW_RANK_TV_WEIGHT, rank_weight=tuning.RANK_WEIGHT)

    def footprint(self, shapes: Shapes) -> Footprint:
        plain = super().footprint(shapes)
        return plain._replace(device=plain.device + shapes.image)

    def solver(self, problem: DataTerm) -> Solver:
        # Noise of one in every voxel has singular values near the root of their number.
        unit = problem.noise * math.sqrt(math.prod(problem.problem.image_shape[:3]))
        threshold = self.strength * chosen(self.rank_weight) * unit
        prior = _LowRankThenTV(data=problem, threshold=threshold, variation=self._variation(problem))
        return ProximalGradient(prior)


@dataclass(frozen=True, kw_only=True)
class _LowRankThenTV(Denoiser):
    threshold: float  # of the singular values
    variation: TotalVariation

    def start(self) -> State:
        return self.variation.start()

    def denoise(self, image: Array, state: State) -> Array:
        backend = self.data.backend
        smooth = self.variation.denoise(backend.shrink_singular_values(image, self.threshold), state)
        if self.variation.from_components is None:
            return smooth
        return backend.mix(smooth, self.variation.from_components)
