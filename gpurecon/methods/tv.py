"""Total variation, alone and with a low-rank prior across channels."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.errors import check_flag, check_number
from gpurecon.methods.base import Regularised, Solver, State, setting
from gpurecon.methods.data_term import DataTerm
from gpurecon.methods.problem import Problem
from gpurecon.prep.noise import smoothed

TV_STEPS = 8  # on the dual, which starts warm from the last iteration
_MOMENTUM = 0.85
_MINOR_COMPONENTS = 1.1  # times the weight of the principal one


@dataclass(frozen=True, kw_only=True)
class TV(Regularised):
    """Isotropic total variation of each channel. `weight` is in multiples of that channel's noise.

    With `principal`, the variation is that of the scan's principal spectral components instead.
    """

    name: ClassVar[str] = "tv"
    weight: float | None = setting(check_number, above=0)
    principal: bool = setting(check_flag, False)

    def solver(self, problem: Problem) -> Solver:
        return TVSolver(self, DataTerm(problem, self))


@dataclass(frozen=True, kw_only=True)
class TVLowRank(TV):
    """TV plus the nuclear norm of the pixels × channels matrix. `rank_weight` is in units of the noise."""

    name: ClassVar[str] = "tv-lr"
    rank_weight: float | None = setting(check_number, least=0)

    def solver(self, problem: Problem) -> Solver:
        return _LowRankSolver(self.filled(weight=0.45, rank_weight=0.3), DataTerm(problem, self))


def _spectral_components(sinogram: Array) -> np.ndarray:
    """Orthonormal columns, by how much of the sinogram's edges each explains."""
    smooth = smoothed(sinogram)
    lag = min(5, smooth.shape[1] - 1)
    edges = (
        (smooth[:, lag:] - smooth[:, : smooth.shape[1] - lag]).reshape(-1, smooth.shape[2]).astype(np.float64)
    )
    return np.linalg.eigh(to_host(edges.T @ edges))[1][:, ::-1]


class TVSolver(Solver):
    """A sweep over the subsets, then the prior's proximal step, with Nesterov's momentum."""

    most_iterations = 100

    def __init__(self, method: TV, data: DataTerm) -> None:
        self.problem, self._data = data.problem, data
        backend, channels = self.problem.backend, self.problem.channels
        # The more channels share the principal component, the further its edges stand above the noise.
        weight = float(np.interp(channels, (1, 3, 8), (0.45, 0.78, 0.88))) if method.principal else 0.7
        self.method = method.filled(**data.chosen, weight=weight)
        # With few views, a small change still leaves the image far from where it is heading.
        sampling = float(np.clip(2 * self.problem.geometry.views / max(self.problem.grid.shape), 0.4, 1))
        self.settled_below = 0.07 * data.noise * math.sqrt(data.clarity) * sampling

        reach, noise, self._basis = data.stiffness / data.curvature, data.sweep_noise, None
        if method.principal:
            basis = _spectral_components(self.problem.sinogram)
            self._basis = backend.asarray(basis), backend.asarray(basis.T)
            reach = reach.mean(axis=2, keepdims=True)
            noise = np.sqrt(noise**2 @ basis**2) * np.where(np.arange(channels), _MINOR_COMPONENTS, 1)
        self._reach = reach * backend.asarray(method.strength * self.method.weight * noise)

    def start(self) -> State:
        image = self._data.first_guess
        return {
            "image": image,
            "ahead": image,
            "tv_dual": self.problem.backend.xp.zeros((2, *image.shape), np.float32),
        }

    def _denoise(self, image: Array, dual: Array) -> Array:
        backend = self.problem.backend
        if self._basis is None:
            return backend.tv_denoise(image, self._reach, dual, TV_STEPS)
        components = (image.reshape(-1, image.shape[2]) @ self._basis[0]).reshape(image.shape)
        components = backend.tv_denoise(components, self._reach, dual, TV_STEPS)
        return (components.reshape(-1, image.shape[2]) @ self._basis[1]).reshape(image.shape)

    def step(self, state: State, iteration: int) -> State:
        dual = state["tv_dual"].copy()
        image = self.problem.backend.xp.maximum(self._denoise(self._data.full_sweep(state["ahead"]), dual), 0)
        momentum = min(_MOMENTUM, iteration / (iteration + 2))
        return {"image": image, "ahead": image + momentum * (image - state["image"]), "tv_dual": dual}

    def attenuation(self, state: State) -> Array:
        return self._data.attenuation(state["image"])


class _LowRankSolver(TVSolver):
    def _denoise(self, image: Array, dual: Array) -> Array:
        # Noise of one in every pixel has singular values near the root of their number.
        unit = self._data.noise * math.sqrt(math.prod(self.problem.grid.shape))
        threshold = self.method.strength * self.method.rank_weight * unit
        return super()._denoise(self.problem.backend.shrink_singular_values(image, threshold), dual)
