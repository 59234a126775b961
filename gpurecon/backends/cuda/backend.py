"""CuPy arrays that stay on one device, and the kernels that work on them."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import cupy
import numpy as np

from gpurecon.arrays import Array, device_of
from gpurecon.backends.base import Backend
from gpurecon.backends.cuda import cone, l0, patches, projector, spectral
from gpurecon.backends.cuda.codes import RANK
from gpurecon.backends.cuda.convolution import Convolution
from gpurecon.backends.cuda.device import cached_by_torch, empty_torchs_cache, free_bytes, using
from gpurecon.backends.cuda.examples import DeviceExamples
from gpurecon.backends.cuda.formulas import Formula
from gpurecon.backends.cuda.launch import blocks, kernel
from gpurecon.backends.cuda.projector import ADD, DESCEND, WRITE, Ending
from gpurecon.backends.cuda.warp import warped
from gpurecon.backends.edges import GuideShape
from gpurecon.backends.examples import Examples
from gpurecon.backends.lazy import computed, lazy
from gpurecon.backends.operands import (
    MOST_CORRELATIONS,
    Atoms,
    Codes,
    Lattice,
    Moments,
    Momentum,
    Pull,
    Rays,
    Subset,
    Warp,
    tv_rate,
)
from gpurecon.errors import DeviceMemoryError


class CudaBackend(Backend):
    name = "cuda"
    xp = cupy
    asynchronous = True

    def __init__(self, device: int) -> None:
        self.device = device
        self._smoothers: dict[tuple[Any, ...], l0.Smoother] = {}
        self.require_memory(0)

    def active(self) -> contextlib.AbstractContextManager[Any]:
        return using(self.device)

    def convolution(self, response: np.ndarray) -> Callable[[Array], Array]:
        return Convolution(response)

    def release(self) -> None:
        self._smoothers = {}
        with self.active():
            cupy.get_default_memory_pool().free_all_blocks()

    def reclaim_memory(self) -> bool:
        with self.active():
            return empty_torchs_cache()

    def free_memory(self) -> int:
        with self.active():
            return free_bytes()

    def require_memory(self, needed: int, free: float | None = None) -> None:
        planned = free is not None
        free = self.free_memory() if free is None else int(free)
        if needed > free:
            raise DeviceMemoryError(
                f"this grid needs {needed:,} bytes on GPU {self.device}, and {free:,} are free; "
                'use a smaller grid, stream it in slabs to a .zarr output, or use backend="numba"'
            )
        with self.active():
            if needed and needed + 4 * MOST_CORRELATIONS > free - cached_by_torch():
                empty_torchs_cache()
        # A run that has begun has counted its largest chunk.
        spare = 4 * MOST_CORRELATIONS if planned else max((free - needed) // 2, needed // 16)
        self._chunk_bytes = min(spare, 4 * MOST_CORRELATIONS)

    def asarray(self, values: Array) -> Array:
        if device_of(values) is None:
            return cupy.asarray(super().asarray(values))
        if len(values.shape) > RANK:
            return cupy.ascontiguousarray(values, dtype=np.float32)
        return Formula.of(values).astype(np.float32).contiguous()

    def contiguous(self, values: Array) -> Array:
        return Formula.of(values).copy() if values.ndim <= RANK else values.copy()

    def prepare_smoothing(self, shape: tuple[int, ...], aspect: float, schedule: Sequence[float]) -> None:
        if (key := (shape, aspect, *schedule)) not in self._smoothers:
            self._smoothers = {key: l0.Smoother(shape, aspect, schedule)}

    def atoms(self, *factors: np.ndarray) -> Atoms:
        axial = [np.ones((len(factors[0]), 1))] * (len(factors) == 3)
        return patches.atoms([self.asarray(factor) for factor in (*factors, *axial)])

    def project(self, image: Array, rays: Rays) -> Array:
        if rays.cone:
            return self._on_real(cone.project(image, rays, rays.cone), rays)
        return projector.project(image, rays)

    def warped(self, sinogram: Array, warp: Warp, *, adjoint: bool = False) -> Array:
        return warped(sinogram, warp, adjoint)

    def residual(self, image: Array, rays: Rays, measured: Array, weights: Array, gain: float = 1.0) -> Array:
        if rays.warp:
            return computed((lazy(self.project(image, rays)) - measured) * weights * gain)
        if rays.cone:
            return cone.project(image, rays, rays.cone, (gain, measured, weights))
        return projector.project(image, rays, (gain, measured, weights))

    def _back_project(self, sinogram: Array, rays: Rays, fbp: bool, ending: Ending) -> None:
        if rays.cone:
            cone.back_project(self._on_upright(sinogram, rays), rays, rays.cone, fbp, ending)
        else:
            projector.back_project(sinogram, rays, fbp, ending)

    def back_project(self, sinogram: Array, rays: Rays, *, fbp: bool = False) -> Array:
        slices = rays.cone.slices if rays.cone else sinogram.shape[2]
        image = cupy.empty((rays.rows, rays.columns, slices, sinogram.shape[3]), np.float32)
        self._back_project(sinogram, rays, fbp, Ending(WRITE, image))
        return image

    def add_back_projection(self, image: Array, sinogram: Array, rays: Rays, *, fbp: bool = False) -> None:
        self._back_project(sinogram, rays, fbp, Ending(ADD, image))

    def sweep(
        self, image: Array, steps: Sequence[tuple[Subset, float]], curvature: Array, floor: float
    ) -> Array:
        image = self.contiguous(image)
        ending = Ending(DESCEND, image, curvature, floor)
        for (rays, measured, weights), gain in steps:
            if rays.cone and not rays.warp:
                cone.back_project_residual(image, rays, rays.cone, (gain, measured, weights), ending)
            else:
                self._back_project(self.residual(image, rays, measured, weights, gain), rays, False, ending)
        return image

    def surrogate(self, image: Array, gradient: Array, curvature: Array, pulls: Sequence[Pull]) -> Array:
        kernel("surrogate", "surrogate")(
            (blocks(image.size, 256),),
            (256,),
            image,
            curvature,
            *pulls[0],
            *pulls[-1],
            len(pulls),
            image.size,
            gradient,
        )
        return gradient

    def mix(self, image: Array, matrix: Array) -> Array:
        return spectral.mix(image, matrix)

    def recombine(
        self, principal: Array | None, weak: Array, basis: Array, least: float, momentum: Momentum
    ) -> tuple[Array, Array]:
        return spectral.recombine(principal, weak, basis, least, momentum)

    def pulled(self, values: Array, pulls: Sequence[Pull]) -> Array:
        return spectral.pulled(values, pulls)

    def edge_guide(self, image: Array, mixing: Array, aspect: float, shape: GuideShape) -> Array:
        return spectral.edge_guide(image, mixing, aspect, shape)

    def _shrinking_matrix(self, gram: Array, threshold: float) -> Array:
        out = cupy.empty(gram.shape, np.float32)
        kernel("low_rank", "shrinking_matrix", len(gram))(
            (1,), (32,), gram.copy(), cupy.empty(gram.shape, np.float64), threshold, out
        )
        return out

    def patch_moments(self, image: Array, lattice: Lattice) -> Moments:
        return patches.patch_moments(image, lattice)

    def examples(
        self, image: Array, lattice: Lattice, means: Array, at: tuple[np.ndarray, ...], norm: float
    ) -> Examples:
        return DeviceExamples(image, lattice, means, at, norm, self._chunk_bytes)

    def code_patches(
        self, image: Array, lattice: Lattice, moments: Moments, atoms: Atoms, sparsity: int, limit: float
    ) -> Codes:
        return patches.code_patches(image, lattice, moments, atoms, sparsity, limit, self._chunk_bytes)

    def rebuild_patches(
        self, lattice: Lattice, means: Array, codes: Codes, atoms: Atoms, trust: Array
    ) -> Pull:
        return patches.rebuild_patches(lattice, means, codes, atoms, trust)

    def l0_smooth(
        self, image: Array, penalty: float, schedule: Sequence[float], *, joint: bool, aspect: float = 1.0
    ) -> Array:
        self.prepare_smoothing(image.shape, aspect, schedule)
        return self._smoothers[image.shape, aspect, *schedule](image, penalty, joint)

    def tv_denoise(
        self,
        image: Array,
        threshold: Array,
        dual: Array,
        steps: int,
        aspect: float = 1.0,
        guide: Array | None = None,
    ) -> Array:
        smooth = cupy.empty_like(image)
        kernel("tv", "tv_denoise").in_turns(
            steps + 1,
            len(image) * blocks(image.size // len(image), 256),
            256,
            image,
            threshold,
            *image.shape,
            aspect if len(dual) == 3 else 0,
            tv_rate(image.shape, aspect),
            guide is not None,
            image if guide is None else guide,
            steps,
            dual,
            cupy.empty_like(dual),
            smooth,
        )
        return smooth
