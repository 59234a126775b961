"""An image as its principal spectral component and the weak ones, and the prior of the weak ones.

An agent's edge is plain in the principal component, and its identity lies in the weak ones. Those are
smoothed hard along the edges of all components and little across them, so a small insert keeps its spectrum.
"""

from dataclasses import dataclass

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.base import Backend
from gpurecon.backends.edges import GuideShape
from gpurecon.backends.lazy import computed, lazy
from gpurecon.backends.operands import Momentum, gradient_axes
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.loop import State
from gpurecon.solver.pace import Pace
from gpurecon.solver.total_variation import momentum_share, spectral_components

_GUIDE = GuideShape(tuning.WEAK_BLUR, tuning.GUIDE_BLUR, tuning.FAINTEST_GUIDE, tuning.LONGEST_GUIDE)


@dataclass(frozen=True)
class Components:
    backend: Backend
    to_principal: Array  # (channels, 1)
    to_weak: Array  # (channels, channels − 1)
    basis: Array  # (components, channels)
    to_edges: tuple[Array, Array]  # to the principal component, and to all; in steps that count as an edge
    aspect: float
    step: Array  # for each voxel, the data's stiffness over its curvature
    weak_weight: float  # in the image's units
    guided: bool
    momentum_share: Array | None
    least: float  # where the image is clipped
    pace: Pace

    def principal(self, image: Array) -> Array:
        return self.backend.mix(image, self.to_principal) if self.to_weak.size else image

    def weak(self, image: Array) -> Array:
        return self.backend.mix(image, self.to_weak) if self.to_weak.size else image[..., :0]

    def start(self, image: Array) -> State:
        """The weak components' part of a solver's state."""
        shape, zeros = (gradient_axes(image.shape), *image.shape[:3]), self.backend.xp.zeros
        if not self.to_weak.size:
            return {}
        return {
            "tv_dual": zeros((*shape, image.shape[3] - 1), np.float32),
            "guide": zeros((*shape, 1), np.float32),
        }

    def advanced(self, principal: Array, weak: Array, state: State, iteration: int) -> State:
        """The image of this principal component and of the weak ones after guided TV; and the next one to
        sweep, in which only the weak ones have momentum. The state's dual is updated in place.
        """
        backend, guide = self.backend, state.get("guide")
        if guide is None:
            image = computed(np.maximum(lazy(principal), self.least))
            return {"image": image, "ahead": image}
        if self.guided and iteration in self.pace.guide_renewals:
            # The weak components guide only once smoothed, or their noise would keep itself.
            guide = backend.edge_guide(state["image"], self.to_edges[iteration > 0], self.aspect, _GUIDE)[
                ..., None
            ]
        threshold = backend.full(weak.shape, lazy(self.step) * self.weak_weight)
        weak = backend.tv_denoise(
            weak, threshold, state["tv_dual"], self.pace.weak_steps, self.aspect, guide[..., 0]
        )
        del threshold
        size = min(tuning.WEAK_MOMENTUM, iteration / (iteration + 2))
        momentum = Momentum(state["image"], size, self.momentum_share)
        image, ahead = backend.recombine(principal, weak, self.basis, self.least, momentum)
        return {"image": image, "ahead": ahead, "guide": guide}


def components_of(data: DataTerm, weak_weight: float, pace: Pace, *, guided: bool) -> Components:
    """`weak_weight` is in multiples of the noise."""
    vectors, step = (
        spectral_components(data),
        data.backend.channel_mean(computed(lazy(data.stiffness) / data.curvature)),
    )
    vectors = vectors * np.copysign(1, vectors[np.abs(vectors).argmax(axis=0), np.arange(len(vectors))])
    weak_edge = tuning.WEAK_EDGE if data.problem.polychromatic is None else tuning.MATERIALS_EDGE
    edges = vectors / (data.noise * np.where(np.arange(len(vectors)), weak_edge, tuning.PRINCIPAL_EDGE))
    to_principal, to_weak, basis, first, every = map(
        data.backend.asarray, (vectors[:, :1], vectors[:, 1:], vectors.T, edges[:, :1], edges)
    )
    return Components(
        data.backend, to_principal, to_weak, basis, (first, every), data.problem.aspect, step,
        weak_weight * data.noise, guided, momentum_share(data), data.least, pace,
    )  # fmt: skip
