"""The accelerated proximal iteration, for any prior that can be written as a denoiser."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.operands import Momentum
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.loop import Solver, State
from gpurecon.solver.pace import start_parts


@dataclass(frozen=True, kw_only=True)
class Denoiser(ABC):
    """A prior's proximal step."""

    data: DataTerm

    def start(self) -> State:
        """The arrays that it keeps from one iteration to the next, and updates in place."""
        return {}

    @abstractmethod
    def denoise(self, image: Array, state: State) -> Array: ...

    def to_channels(self) -> Array:
        """(components, channels), for a `denoise` that gives other components than the channels."""
        return self.data.backend.asarray(np.eye(self.data.problem.channels))


class ProximalGradient(Solver):
    """A sweep over the subsets, then the prior's proximal step, with Nesterov's momentum."""

    def __init__(self, prior: Denoiser) -> None:
        self._prior = prior
        self._data = prior.data
        self._to_channels = prior.to_channels()
        self._momentum_share = prior.data.seen_share()  # no data damp it outside a cone's beam

    def start(self, image: Array) -> State:
        return {"image": image, "ahead": image} | self._prior.start()

    def step(self, state: State, iteration: int) -> State:
        data = self._data
        parts = start_parts(data.parts, iteration)
        # Not named, so that the denoiser can free it.
        denoised = self._prior.denoise(data.full_sweep(state.pop("ahead"), parts, iteration), state)
        size = min(tuning.MOMENTUM, iteration / (iteration + 2))
        momentum = Momentum(previous=state["image"], size=size, share=self._momentum_share)
        image, ahead = data.backend.recombine(None, denoised, self._to_channels, data.least, momentum)
        return state | {"image": image, "ahead": ahead}

    def attenuation(self, image: Array) -> Array:
        return self._data.attenuation(image)
