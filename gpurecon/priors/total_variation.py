"""The total-variation prior, of each channel or of the principal spectral components."""

from dataclasses import dataclass

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.lazy import computed, lazy
from gpurecon.backends.operands import gradient_axes
from gpurecon.priors.proximal import Denoiser
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.loop import State


def principal_weight(channels: int, weights: dict[int, float] = tuning.PRINCIPAL_TV_WEIGHT) -> float:
    """The more channels share the principal component, the further its edges stand above the noise."""
    return float(np.interp(channels, list(weights), list(weights.values())))


def zero_dual(data: DataTerm) -> Array:
    shape = data.problem.image_shape
    return data.backend.xp.zeros((gradient_axes(shape), *shape), np.float32)


@dataclass(frozen=True, kw_only=True)
class TotalVariation(Denoiser):
    threshold: Array
    steps: int
    to_components: Array | None = None  # from the channels to those whose variation counts
    from_components: Array | None = None

    def start(self) -> State:
        return {"tv_dual": zero_dual(self.data)}

    def denoise(self, image: Array, state: State) -> Array:
        backend = self.data.backend
        if self.to_components is not None:
            image = backend.mix(image, self.to_components)
        return backend.tv_denoise(
            image, self.threshold, state["tv_dual"], self.steps, self.data.problem.aspect
        )

    def to_channels(self) -> Array:
        return super().to_channels() if self.from_components is None else self.from_components


def total_variation(
    data: DataTerm, weight: float, *, principal: bool, steps: int = tuning.TV_STEPS
) -> TotalVariation:
    """Of each channel, or of the `principal` spectral components. `weight` is in multiples of the noise."""
    backend = data.backend
    step = lazy(data.stiffness) / data.curvature
    if not principal or data.problem.channels == 1:
        threshold = computed(step * backend.asarray(weight * data.sweep_noise))
        return TotalVariation(data=data, threshold=threshold, steps=steps)
    vectors = data.spectral_components()
    step = lazy(backend.channel_mean(computed(step)))
    noise = np.sqrt(data.sweep_noise**2 @ vectors**2)
    noise[1:] *= tuning.MINOR_COMPONENT_WEIGHT * data.problem.weak_noise
    return TotalVariation(
        data=data,
        threshold=computed(step * backend.asarray(weight * noise)),
        steps=steps,
        to_components=backend.asarray(vectors),
        from_components=backend.asarray(vectors.T),
    )
