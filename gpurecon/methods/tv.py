"""Total variation, alone and with a low-rank prior across channels."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from gpurecon.arrays import Array
from gpurecon.errors import check_flag, check_number
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.loop import Solver
from gpurecon.solver.settings import Regularised, setting
from gpurecon.solver.total_variation import proximal_gradient, total_variation


@dataclass(frozen=True, kw_only=True)
class TV(Regularised):
    """Isotropic total variation. It has the settings of every regularised method, and these.

    weight: in multiples of the noise; more is smoother.
    principal: whether the variation is that of the scan's principal spectral components, or of each channel.
    """

    name: ClassVar[str] = "tv"
    weight: float | None = setting(check_number, above=0)
    principal: bool = setting(check_flag, False)

    def solver(self: Any, problem: DataTerm) -> Solver:
        return total_variation(problem, self.strength * self.weight, self.principal).solver()


@dataclass(frozen=True, kw_only=True)
class TVLowRank(TV):
    """TV plus the nuclear norm of the voxels × channels matrix. It has TV's settings, and this.

    rank_weight: the nuclear norm's weight, in multiples of the noise.
    """

    name: ClassVar[str] = "tv-lr"
    rank_weight: float | None = setting(check_number, least=0)

    def solver(self: Any, problem: DataTerm) -> Solver:
        prior = total_variation(problem, self.strength * self.weight, self.principal)
        # Noise of one in every voxel has singular values near the root of their number.
        unit = problem.noise * math.sqrt(math.prod(problem.problem.image_shape[:3]))
        threshold = self.strength * self.rank_weight * unit

        def denoise(image: Array, dual: Array) -> Array:
            return prior.denoise(problem.backend.shrink_singular_values(image, threshold), dual)

        return proximal_gradient(problem, denoise)
