"""The total-variation prior, and the accelerated proximal iteration that it is used in."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends.lazy import channel_products, computed, joined, lazy
from gpurecon.backends.operands import Momentum, gradient_axes
from gpurecon.prep.noise import smoothed
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.loop import Solver, State
from gpurecon.solver.pace import start_parts

_EDGE_LAG = 5  # cells
_VALUES_AT_ONCE = 2**17


def spectral_components(data: DataTerm) -> np.ndarray:
    """Orthonormal columns, by how much of the sinogram's edges each explains."""
    if data.problem.channels == 1:
        return np.ones((1, 1))
    lag, scatter = min(_EDGE_LAG, data.problem.geometry.detectors - 1), np.zeros((1, 1))
    count = max(1, _VALUES_AT_ONCE // data.subsets[0].measured.size)
    for first in range(0, len(data.subsets), count):
        smooth = smoothed(joined([each.measured for each in data.subsets[first : first + count]]))
        scatter = scatter + to_host(channel_products(smooth[:, lag:] - smooth[:, : smooth.shape[1] - lag]))
    return np.linalg.eigh(scatter)[1][:, ::-1]


def zero_dual(data: DataTerm) -> Array:
    shape = data.problem.image_shape
    return data.backend.xp.zeros((gradient_axes(shape), *shape), np.float32)


@dataclass(frozen=True)
class TotalVariation:
    data: DataTerm
    threshold: Array
    basis: tuple[Array, Array] | None  # from channels to the components whose variation counts, and back
    steps: int

    def denoised_components(self, image: Array, dual: Array) -> Array:
        """The proximal step. `dual` is updated in place."""
        backend = self.data.backend
        if self.basis:
            image = backend.mix(image, self.basis[0])
        return backend.tv_denoise(image, self.threshold, dual, self.steps, self.data.problem.aspect)

    def denoise(self, image: Array, dual: Array) -> Array:
        image = self.denoised_components(image, dual)
        return self.data.backend.mix(image, self.basis[1]) if self.basis else image

    def solver(self) -> Solver:
        return proximal_gradient(self.data, self.denoised_components, self.basis and self.basis[1])


def total_variation(
    data: DataTerm, weight: float, principal: bool, steps: int = tuning.TV_STEPS
) -> TotalVariation:
    """Of each channel, or of the `principal` spectral components. `weight` is in multiples of the noise."""
    backend, step, noise, basis = data.backend, lazy(data.stiffness) / data.curvature, data.sweep_noise, None
    if principal and data.problem.channels > 1:
        vectors = spectral_components(data)
        basis, step = (
            (backend.asarray(vectors), backend.asarray(vectors.T)),
            lazy(backend.channel_mean(computed(step))),
        )
        noise = np.sqrt(noise**2 @ vectors**2)
        noise[1:] *= tuning.MINOR_COMPONENT_WEIGHT
    return TotalVariation(data, computed(step * backend.asarray(weight * noise)), basis, steps)


@dataclass(frozen=True)
class ProximalGradient(Solver):
    """A sweep over the subsets, then the prior's proximal step, with Nesterov's momentum."""

    data: DataTerm
    denoise: Callable[[Array, Array], Array]
    basis: Array  # from what `denoise` gives to channels
    seen: Array | None  # for each voxel, its share of the momentum

    def start(self, image: Array) -> State:
        return {"image": image, "ahead": image, "tv_dual": zero_dual(self.data)}

    def step(self, state: State, iteration: int) -> State:
        data, dual = self.data, state["tv_dual"]
        smooth = self.denoise(
            data.full_sweep(state.pop("ahead"), start_parts(data.parts, iteration), iteration), dual
        )
        momentum = Momentum(state["image"], min(tuning.MOMENTUM, iteration / (iteration + 2)), self.seen)
        image, ahead = data.backend.recombine(None, smooth, self.basis, data.least, momentum)
        return {"image": image, "ahead": ahead, "tv_dual": dual}

    def attenuation(self, image: Array) -> Array:
        return self.data.attenuation(image)


def momentum_share(data: DataTerm) -> Array | None:
    """For each voxel of a cone. Above and below the beam no data damp the momentum, so it is left out."""
    if not data.subsets[0].rays.cone:
        return None
    excess = lazy(data.curvature).max(axis=3, keepdims=True) - tuning.LEAST_CONE_CURVATURE
    return computed(np.minimum(excess / tuning.WELL_SEEN, 1))


def proximal_gradient(
    data: DataTerm, denoise: Callable[[Array, Array], Array], basis: Array | None = None
) -> ProximalGradient:
    basis = data.backend.asarray(np.eye(data.problem.channels)) if basis is None else basis
    return ProximalGradient(data, denoise, basis, momentum_share(data))
