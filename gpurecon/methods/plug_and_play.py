"""A user's denoiser as the prior."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpurecon.arrays import Array, as_float32, device_of
from gpurecon.backends.lazy import assign, lazy
from gpurecon.errors import InputError, brief
from gpurecon.methods.base import Regularised
from gpurecon.methods.memory import Footprint, Shapes
from gpurecon.priors.proximal import Denoiser, ProximalGradient
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.loop import Solver, State

Denoise = Callable[[Array, np.ndarray], Array]


@dataclass(frozen=True)
class PlugAndPlay(Regularised):
    """The iteration of `TV`, with your denoiser in place of TV's. It has every regularised method's settings.

    denoiser: `f(image, noise)` returns the denoised image. A subclass may override `denoise` instead.
        `image` is (channels, rows, columns) in 1/mm, on the backend's device; where the prior is
        `volumetric`, as for a cone, slices come in front. `noise` is a NumPy array of (channels,): the
        standard deviation of that image's noise in 1/mm, times `strength`.
    """

    name: ClassVar[str] = "plug-and-play"
    denoiser: Denoise | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        has_own = self.denoiser is None and type(self).denoise is not PlugAndPlay.denoise
        if not has_own and not callable(self.denoiser):
            raise InputError(
                "denoiser must be a function f(image, noise) that returns the denoised image, "
                f"got {brief(self.denoiser)}"
            )

    def denoise(self, image: Array, noise: np.ndarray) -> Array:
        assert self.denoiser is not None
        return self.denoiser(image, noise)

    def footprint(self, shapes: Shapes) -> Footprint:
        """What the denoiser itself allocates, beyond its result, is not known."""
        return super().footprint(shapes)._replace(device=8 * shapes.image + (shapes.axes - 2) * shapes.voxels)

    def solver(self, problem: DataTerm) -> Solver:
        prior = _UsersDenoiser(
            data=problem,
            function=self.denoise,
            noise=self.strength * problem.sweep_noise / problem.image_scale,
            scale=problem.backend.asarray(problem.image_scale[:, None, None]),
        )
        return ProximalGradient(prior)


@dataclass(frozen=True, kw_only=True)
class _UsersDenoiser(Denoiser):
    """Converts to the user's axes and units, and back."""

    function: Denoise
    noise: np.ndarray  # 1/mm
    scale: Array  # (channels, 1, 1), from 1/mm to the solver's units

    def denoise(self, image: Array, state: State) -> Array:
        """`image` is the sweep's own, so it is written over."""
        volume = image.transpose(2, 3, 0, 1)
        for part in [volume] if self.data.problem.volumetric else volume:
            attenuation = self.data.backend.full(part.shape, lazy(part) / self.scale)
            denoised = self.function(attenuation, self.noise.astype(np.float32))
            assign(part, lazy(self._checked(denoised, part.shape)) * self.scale)
        return image

    def _checked(self, denoised: object, shape: tuple[int, ...]) -> Array:
        if denoised is None:
            raise InputError("the denoiser returned None; it must return the denoised image")
        array = as_float32("the denoiser's result", denoised)
        if array.shape != shape:
            raise InputError(f"the denoiser was given an image of shape {shape}, and returned {array.shape}")
        on_gpu = self.data.backend.asynchronous and device_of(array) is not None
        return array if on_gpu else self.data.backend.asarray(array)
