"""An image as its principal spectral component and the weak ones, and the prior of the weak ones.

An agent's edge is plain in the principal component, and its identity lies in the weak ones. Those are
smoothed hard along the edges of all components and little across them, so a small insert keeps its spectrum.
"""

from dataclasses import dataclass

import numpy as np

from gpurecon.arrays import Array, mixed_channels
from gpurecon.backends.base import Backend
from gpurecon.backends.operands import Pull, gradient_axes
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.edges import blurred, edge_guide
from gpurecon.solver.loop import State
from gpurecon.solver.total_variation import momentum_share, spectral_components


def pulled(values: Array, pulls: list[Pull]) -> Array:
    """The minimum of ‖x − values‖² plus the pulls."""
    weights = [pull.scale * pull.weight for pull in pulls]
    total = values + sum(weight * pull.target for weight, pull in zip(weights, pulls, strict=True))
    return total / (1 + sum(weights))


@dataclass(frozen=True)
class Components:
    backend: Backend
    to_principal: Array  # (channels, 1)
    to_weak: Array  # (channels, channels − 1)
    onto_weak: Array  # (channels, channels): drops an image's principal component
    aspect: float
    noise: float  # n
    step: Array  # for each voxel, the data's stiffness over its curvature
    weak_weight: float  # in the image's units
    weak_edge: float  # the same
    guided: bool
    momentum_share: Array | None
    least: float  # where the image is clipped

    def principal(self, image: Array) -> Array:
        return mixed_channels(image, self.to_principal)

    def weak(self, image: Array) -> Array:
        return mixed_channels(image, self.to_weak) if self.to_weak.size else image[..., :0]

    def start(self, image: Array) -> State:
        """The weak components' part of a solver's state."""
        shape, zeros = (gradient_axes(image.shape), *image.shape[:3]), self.backend.xp.zeros
        if not self.to_weak.size:
            return {}
        return {
            "tv_dual": zeros((*shape, image.shape[3] - 1), np.float32),
            "guide": zeros((*shape, 1), np.float32),
        }

    def _guide(self, image: Array, iteration: int) -> Array:
        """The weak components guide only once smoothed and blurred, or their noise would keep itself."""
        blur = tuning.WEAK_BLUR, tuning.WEAK_BLUR, tuning.WEAK_BLUR * self.aspect
        parts = [self.principal(image)[..., 0] / (tuning.PRINCIPAL_EDGE * self.noise)]
        for index in range(image.shape[3] - 1 if iteration else 0):
            weak = mixed_channels(image, self.to_weak[:, index : index + 1])[..., 0]
            parts.append(blurred(weak, blur) / self.weak_edge)
        return edge_guide(parts, self.aspect, tuning.GUIDE_BLUR, tuning.FAINTEST_GUIDE, tuning.LONGEST_GUIDE)[
            ..., None
        ]

    def advanced(self, principal: Array, weak: Array, state: State, iteration: int) -> State:
        """The image of this principal component and of the weak ones after guided TV; and the next one to
        sweep, in which only the weak ones have momentum. The state's dual is updated in place.
        """
        xp, guide = self.backend.xp, state.get("guide")
        if guide is None:
            image = xp.maximum(principal * self.to_principal.T, self.least)
            return {"image": image, "ahead": image}
        if self.guided and iteration in tuning.GUIDE_RENEWALS:
            guide = self._guide(state["image"], iteration)
        threshold = xp.empty_like(weak)
        threshold[...] = self.step * self.weak_weight
        weak = self.backend.tv_denoise(
            weak, threshold, state["tv_dual"], tuning.TV_STEPS, self.aspect, guide[..., 0]
        )
        del threshold
        image = mixed_channels(weak, self.to_weak.T)
        del weak
        image += mixed_channels(principal, self.to_principal.T)
        image = xp.maximum(image, self.least)
        ahead = mixed_channels(
            image - state["image"], self.onto_weak * min(tuning.WEAK_MOMENTUM, iteration / (iteration + 2))
        )
        if self.momentum_share is not None:
            ahead *= self.momentum_share
        ahead += image
        return {"image": image, "ahead": ahead, "guide": guide}


def components_of(data: DataTerm, weak_weight: float, *, guided: bool) -> Components:
    """`weak_weight` is in multiples of the noise."""
    vectors, step = spectral_components(data), (data.stiffness / data.curvature).mean(axis=3, keepdims=True)
    vectors = vectors * np.copysign(1, vectors[np.abs(vectors).argmax(axis=0), np.arange(len(vectors))])
    matrices = vectors[:, :1], vectors[:, 1:], vectors[:, 1:] @ vectors[:, 1:].T
    to_principal, to_weak, onto_weak = map(data.backend.asarray, matrices)
    edge = tuning.WEAK_EDGE if data.problem.polychromatic is None else tuning.MATERIALS_EDGE
    return Components(
        data.backend, to_principal, to_weak, onto_weak, data.problem.aspect, data.noise, step,
        weak_weight * data.noise, edge * data.noise, guided, momentum_share(data), data.least,
    )  # fmt: skip
