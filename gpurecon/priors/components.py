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

_GUIDE = GuideShape(
    weak_blur=tuning.WEAK_BLUR,
    blur=tuning.GUIDE_BLUR,
    least=tuning.FAINTEST_GUIDE,
    most=tuning.LONGEST_GUIDE,
)


@dataclass(frozen=True, kw_only=True)
class Components:
    backend: Backend
    to_principal: Array  # (channels, 1)
    to_weak: Array  # (channels, channels − 1)
    basis: Array  # (components, channels)
    to_principal_edges: Array  # the same, in steps that count as an edge
    to_all_edges: Array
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
        if not self.to_weak.size:
            return {}
        shape = (gradient_axes(image.shape), *image.shape[:3])
        return {
            "tv_dual": self.backend.xp.zeros((*shape, image.shape[3] - 1), np.float32),
            "guide": self.backend.xp.zeros((*shape, 1), np.float32),
        }

    def advanced(self, principal: Array, weak: Array, state: State, iteration: int) -> State:
        """The image of this principal component and of the weak ones after guided TV; and the next one to
        sweep, in which only the weak ones have momentum. The state's dual is updated in place.
        """
        if not self.to_weak.size:
            image = computed(np.maximum(lazy(principal), self.least))
            return {"image": image, "ahead": image}
        backend = self.backend
        guide = self._guide(state, iteration)
        threshold = backend.full(weak.shape, lazy(self.step) * self.weak_weight)
        weak = backend.tv_denoise(
            weak, threshold, state["tv_dual"], self.pace.weak_steps, self.aspect, guide[..., 0]
        )
        del threshold
        size = min(tuning.WEAK_MOMENTUM, iteration / (iteration + 2))
        momentum = Momentum(previous=state["image"], size=size, share=self.momentum_share)
        image, ahead = backend.recombine(principal, weak, self.basis, self.least, momentum)
        return {"image": image, "ahead": ahead, "guide": guide}

    def _guide(self, state: State, iteration: int) -> Array:
        if not self.guided or iteration not in self.pace.guide_renewals:
            return state["guide"]
        # The weak components guide only once smoothed, or their noise would keep itself.
        to_edges = self.to_all_edges if iteration else self.to_principal_edges
        return self.backend.edge_guide(state["image"], to_edges, self.aspect, _GUIDE)[..., None]


def components_of(data: DataTerm, weak_weight: float, pace: Pace, *, guided: bool) -> Components:
    """`weak_weight` is in multiples of the noise."""
    backend = data.backend
    vectors = data.spectral_components()
    order = np.arange(len(vectors))
    largest_entries = vectors[np.abs(vectors).argmax(axis=0), order]
    vectors = vectors * np.copysign(1, largest_entries)
    weak_edge = tuning.MATERIALS_EDGE if data.problem.for_maps else tuning.WEAK_EDGE
    edges = vectors / (data.noise * np.where(order == 0, tuning.PRINCIPAL_EDGE, weak_edge))
    return Components(
        backend=backend,
        to_principal=backend.asarray(vectors[:, :1]),
        to_weak=backend.asarray(vectors[:, 1:]),
        basis=backend.asarray(vectors.T),
        to_principal_edges=backend.asarray(edges[:, :1]),
        to_all_edges=backend.asarray(edges),
        aspect=data.problem.aspect,
        step=backend.channel_mean(computed(lazy(data.stiffness) / data.curvature)),
        weak_weight=weak_weight * data.weak_noise,
        guided=guided,
        momentum_share=data.seen_share(),
        least=data.least,
        pace=pace,
    )
