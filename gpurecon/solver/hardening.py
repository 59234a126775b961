"""The polychromatic model inside the iteration.

With B the materials' attenuation at a typical path, F the model and p the projected maps, the data term gets
y + B·p − F(p) in place of y. Where the iteration settles, F(p) fits y.
"""

from dataclasses import dataclass

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.lazy import assign, computed, lazy, taken, update
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.loop import Solver, State
from gpurecon.solver.problem import Polychromatic

_RAYS_FOR_CACHE = 2**12
_RAYS_FOR_GPU = 2**19


@dataclass(frozen=True, kw_only=True)
class Relinearised(Solver):
    solver: Solver
    data: DataTerm
    views: list[Array]  # each subset's, where the backend can read them
    to_maps: Array  # (channels, materials), from an image in the solver's units
    exponents: Array  # (materials, energies): minus the attenuation
    spectra: Array  # (energies, channels)
    basis: Array  # (materials, channels)
    gains: Array

    def start(self, image: Array) -> State:
        return self.solver.start(image)

    def step(self, state: State, iteration: int) -> State:
        if iteration % tuning.RELINEARISE_EVERY == 0:
            self._renew(self.data.backend.mix(state["image"], self.to_maps))
        return self.solver.step(state, iteration)

    def attenuation(self, image: Array) -> Array:
        return self.solver.attenuation(image)

    def _renew(self, maps: Array) -> None:
        backend = self.data.backend
        count = _RAYS_FOR_GPU if backend.asynchronous else _RAYS_FOR_CACHE
        for subset, views in zip(self.data.subsets, self.views, strict=True):
            paths = backend.project(maps, subset.rays).reshape(-1, maps.shape[3])
            correction = paths @ self.basis
            for first in range(0, len(paths), count):
                rays = slice(first, first + count)
                passed = computed(np.exp(np.clip(lazy(paths[rays] @ self.exponents), -60, 5))) @ self.spectra
                update(correction[rays], np.add, np.log(lazy(passed)))
            lines = taken(self.data.problem.sinogram, views) + correction.reshape(subset.measured.shape)
            assign(subset.measured, lines * self.gains)


def values_to_harden(model: Polychromatic, rays: float, voxels: int) -> float:
    """What a renewal holds on a GPU, for subsets of so many rays."""
    channels, energies = model.spectra.shape
    materials = len(model.attenuation)
    return (
        voxels * materials
        + rays * (materials + channels)
        + min(rays, _RAYS_FOR_GPU) * (2 * energies + channels)
    )


def with_hardening(solver: Solver, data: DataTerm) -> Solver:
    """`solver`, which also renews the data term's values if the problem has a polychromatic model."""
    model = data.problem.polychromatic
    if model is None:
        return solver
    backend = data.backend
    return Relinearised(
        solver=solver,
        data=data,
        views=[backend.xp.asarray(views) for views in data.views],
        to_maps=backend.asarray(np.linalg.pinv(model.basis * data.gains[:, None], rcond=1e-6).T),
        exponents=backend.asarray(-model.attenuation),
        spectra=backend.asarray(model.spectra.T),
        basis=backend.asarray(model.basis.T),
        gains=backend.asarray(data.gains),
    )
