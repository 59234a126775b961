"""A data term without rays, so that the priors can work on a tile by itself.

A round's step leads to a target image, in which the noise is about even over the frequencies. Near the
present image, the data act as a pull towards that target.
"""

from dataclasses import dataclass

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.base import Backend
from gpurecon.backends.lazy import computed, lazy
from gpurecon.geometry import Grid
from gpurecon.passes.setting import Setting
from gpurecon.priors.finish import blurred_by_axes
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.problem import Problem


@dataclass(frozen=True, kw_only=True)
class LocalData(DataTerm):
    target: Array
    seen: Array  # the image that the data show at a lesion's scale
    pull: float  # the share of the way that a sweep takes the principal component; the weak ones go all of it
    vectors: np.ndarray

    def full_sweep(self, image: Array, parts: int = 1, turn: int = 0) -> Array:
        if self.pull == 1:
            return self.target
        behind = computed(lazy(image) - self.target)
        principal = self.vectors[:, :1] @ self.vectors[:, :1].T
        still_behind = self.backend.mix(behind, self.backend.asarray(principal * (1 - self.pull)))
        return computed(lazy(still_behind) + self.target)

    @property
    def weak_noise(self) -> float:
        for_maps = tuning.ROUND_MATERIALS_WEIGHT if self.problem.for_maps else 1.0
        return for_maps * super().weak_noise / self.pull

    def spectral_components(self) -> np.ndarray:
        return self.vectors

    def residual_image(self, image: Array, width: float) -> Array:
        return blurred_by_axes(computed(lazy(self.seen) - image), width, 0)

    def seen_share(self) -> Array | None:
        if not self.problem.geometry.crosses_slices:
            return None
        spread = 1 / lazy(self.stiffness[..., :1])
        return computed(np.minimum((spread - tuning.LEAST_SPREAD) / tuning.WELL_SEEN, 1))


def local_data(
    setting: Setting,
    backend: Backend,
    grid: Grid,
    *,
    target: Array,
    spread: Array,
    noise: float,
    pull: float = 1.0,
    seen: Array | None = None,
) -> LocalData:
    """The target's noise is `noise` times the `spread` of each voxel."""
    layout = setting.layout
    stiffness = backend.full(target.shape, 1 / lazy(spread))
    problem = Problem(
        backend=backend,
        geometry=layout.geometry,
        grid=grid,
        sinogram=np.empty((0, 0, 0, layout.channels), np.float32),
        weights=None,
        progress=False,
        volumetric=setting.volumetric,
        for_maps=setting.for_maps,
        weak_noise=setting.weak_noise,
    )
    least = 0.0 if setting.plan.non_negative else -np.inf
    return LocalData(
        backend=backend,
        subsets=[],
        curvature=computed(lazy(stiffness) * stiffness),
        floor=least,
        problem=problem,
        views=[],
        pixel=setting.pixel,
        gains=setting.gains,
        rms_gains=setting.rms_gains,
        stiffness=stiffness,
        sweep_noise=np.full(layout.channels, pull * noise),
        precision=np.ones(layout.channels),
        least=least,
        parts=1,
        target=target,
        seen=target if seen is None else seen,
        pull=pull,
        vectors=setting.components,
    )
