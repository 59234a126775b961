"""The tuned CPU backend: threads and vector instructions, compiled on first use and cached on disk."""

import collections
import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends import edges
from gpurecon.backends.base import Backend
from gpurecon.backends.numba import (
    coding,
    cone_back,
    cone_forward,
    l0,
    patches,
    projector,
    spectral,
    surrogate,
    tv,
)
from gpurecon.backends.numba.pool import SINGLE_THREADED_BLAS, ThreadPool, aligned
from gpurecon.backends.numba.warp import warped
from gpurecon.backends.operands import (
    Atoms,
    Codes,
    Lattice,
    Moments,
    Momentum,
    Pull,
    Rays,
    Subset,
    Warp,
    gradient_axes,
)

_RUN_VALUES = 2**17  # stay in a core's cache, and outweigh the interpreter's share


class NumbaBackend(Backend):
    name = "numba"

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or numba.config.NUMBA_NUM_THREADS
        self._pool = ThreadPool(self.threads)

    def active(self) -> contextlib.AbstractContextManager[Any]:
        return SINGLE_THREADED_BLAS

    def share(self, work: Callable[[slice], Any], count: int, size: int) -> None:
        runs = min(count, 2 * max(1, round(count * size / _RUN_VALUES / 2)))
        waiting = iter([slice(count * run // runs, count * (run + 1) // runs) for run in range(runs)])
        self._pool.run(lambda *_: collections.deque(map(work, waiting), 0), runs)

    def atoms(self, *factors: np.ndarray) -> Atoms:
        return coding.padded(super().atoms(*factors))

    def project(self, image: Array, rays: Rays) -> Array:
        if rays.cone:
            return self._on_real(cone_forward.project(self._pool, image, rays, rays.cone), rays)
        return projector.project(self._pool, image, rays)

    def back_project(self, sinogram: Array, rays: Rays, *, fbp: bool = False) -> Array:
        if rays.cone:
            return cone_back.back_project(self._pool, self._on_upright(sinogram, rays), rays, rays.cone, fbp)
        return projector.back_project(self._pool, sinogram, rays, fbp)

    def warped(self, sinogram: Array, warp: Warp, *, adjoint: bool = False) -> Array:
        return warped(self._pool, sinogram, warp, adjoint)

    def sweep(
        self, image: Array, steps: Sequence[tuple[Subset, float]], curvature: Array, floor: float
    ) -> Array:
        if not steps[0][0].rays.cone:
            return projector.sweep(self._pool, image, steps, curvature, float(floor))
        for index, (subset, gain) in enumerate(steps):
            rays = subset.rays
            residual = self._on_upright(self.residual(image, *subset, gain), rays)
            assert rays.cone is not None
            descent = cone_back.Descent(start=image, curvature=curvature, floor=float(floor))
            image = cone_back.back_project(self._pool, residual, rays, rays.cone, False, descent, index > 0)
        return image

    def curvatures(self, need: Array, steps: Sequence[tuple[Subset, float]]) -> tuple[Array, Array]:
        return (
            super().curvatures(need, steps)
            if steps[0][0].rays.cone
            else projector.curvatures(self._pool, need, steps)
        )

    def surrogate(self, image: Array, gradient: Array, curvature: Array, pulls: Sequence[Pull]) -> Array:
        return surrogate.surrogate(self._pool, image, gradient, curvature, pulls)

    def mix(self, image: Array, matrix: Array) -> Array:
        if image.shape[3] == 1:  # which BLAS does slowly
            return image * matrix[0]
        voxels, out = image.reshape(-1, image.shape[3]), aligned(*image.shape[:3], matrix.shape[1])
        rows = out.reshape(len(voxels), -1)
        self.share(lambda run: np.matmul(voxels[run], matrix, out=rows[run]), *voxels.shape)
        return out

    def recombine(
        self, principal: Array | None, weak: Array, basis: Array, least: float, momentum: Momentum
    ) -> tuple[Array, Array]:
        if principal is None and basis.size == 1:
            image, ahead = aligned(*weak.shape), aligned(*weak.shape)

            def work(run: slice) -> None:
                np.maximum(weak[run] * basis[0, 0], least, out=image[run])
                size = momentum.size if momentum.share is None else momentum.size * momentum.share[run]
                np.add(image[run], size * (image[run] - momentum.previous[run]), out=ahead[run])

            self.share(work, len(weak), weak[0].size)
            return image, ahead
        return spectral.recombine(self._pool, principal, weak, basis, least, momentum)

    def pulled(self, values: Array, pulls: Sequence[Pull]) -> Array:
        out = aligned(*values.shape)

        def work(run: slice) -> None:
            own = [Pull(weight[run], target[run], scale) for weight, target, scale in pulls]
            out[run] = Backend.pulled(self, values[run], own)

        self.share(work, len(values), values[0].size)
        return out

    def edge_guide(self, image: Array, mixing: Array, aspect: float, shape: edges.GuideShape) -> Array:
        out = aligned(gradient_axes(image.shape), *image.shape[:3])
        halo = sum(len(edges.gaussian(width)) for width in (shape.weak_blur, shape.blur))  # rows

        def work(run: slice) -> None:
            top = max(0, run.start - halo)
            guide = edges.edge_guide(image[top : run.stop + halo], mixing, aspect, shape)
            out[:, run] = guide[:, run.start - top : run.stop - top]

        self.share(work, len(image), min(image[0, ..., 0].size, _RUN_VALUES // 64))
        return out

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
