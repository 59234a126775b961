"""The tuned CPU backend: threads and vector instructions, compiled on first use and cached on disk."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.base import Backend
from gpurecon.backends.numba import coding, cone, l0, patches, projector, surrogate, tv
from gpurecon.backends.numba.pool import SINGLE_THREADED_BLAS, ThreadPool
from gpurecon.backends.operands import Atoms, Codes, Lattice, Moments, Pull, Rays


class NumbaBackend(Backend):
    name = "numba"

    def __init__(self, threads: int | None = None) -> None:
        self._pool = ThreadPool(threads or numba.config.NUMBA_NUM_THREADS)

    def active(self) -> contextlib.AbstractContextManager[Any]:
        return SINGLE_THREADED_BLAS

    def atoms(self, *factors: np.ndarray) -> Atoms:
        return coding.padded(super().atoms(*factors))

    def project(self, image: Array, rays: Rays) -> Array:
        if rays.cone:
            return cone.project(self._pool, image, rays, rays.cone)
        return projector.project(self._pool, image, rays)

    def back_project(self, sinogram: Array, rays: Rays, *, fbp: bool = False) -> Array:
        if rays.cone:
            return cone.back_project(self._pool, sinogram, rays, rays.cone, fbp)
        return projector.back_project(self._pool, sinogram, rays, fbp)

    def descend(self, image: Array, residual: Array, rays: Rays, curvature: Array, floor: float) -> Array:
        if rays.cone:
            return cone.back_project(
                self._pool, residual, rays, rays.cone, False, image, curvature, float(floor)
            )
        return projector.back_project(self._pool, residual, rays, False, image, curvature, float(floor))

    def surrogate(self, image: Array, gradient: Array, curvature: Array, pulls: Sequence[Pull]) -> Array:
        return surrogate.surrogate(self._pool, image, gradient, curvature, pulls)

    def patch_moments(self, image: Array, lattice: Lattice) -> Moments:
        return patches.patch_moments(self._pool, image, lattice)

    def code_patches(
        self, image: Array, lattice: Lattice, moments: Moments, atoms: Atoms, sparsity: int, limit: float
    ) -> Codes:
        return coding.code_patches(self._pool, image, lattice, moments, atoms, sparsity, float(limit))

    def rebuild_patches(
        self, lattice: Lattice, means: Array, codes: Codes, atoms: Atoms, trust: Array
    ) -> Pull:
        return patches.rebuild_patches(self._pool, lattice, means, codes, atoms, trust)

    def l0_smooth(
        self, image: Array, penalty: float, schedule: Sequence[float], *, joint: bool, aspect: float = 1.0
    ) -> Array:
        return l0.l0_smooth(self._pool, image, float(penalty), schedule, joint, float(aspect))

    def tv_denoise(
        self,
        image: Array,
        threshold: Array,
        dual: Array,
        steps: int,
        aspect: float = 1.0,
        guide: Array | None = None,
    ) -> Array:
        return tv.tv_denoise(self._pool, image, threshold, dual, steps, aspect, guide)
