"""CuPy arrays that stay on one device, and the kernels that work on them."""

import contextlib
from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np

from gpurecon.arrays import Array, device_of
from gpurecon.backends.base import Backend
from gpurecon.backends.cuda import cone, patches, projector, spectral
from gpurecon.backends.cuda.device import free_bytes, using
from gpurecon.backends.cuda.l0 import Smoother
from gpurecon.backends.cuda.launch import blocks, kernel
from gpurecon.backends.edges import GuideShape
from gpurecon.backends.numpy import NumpyBackend
from gpurecon.backends.operands import (
    MOST_CORRELATIONS,
    Atoms,
    Codes,
    Lattice,
    Moments,
    Momentum,
    Pull,
    Rays,
    tv_rate,
)
from gpurecon.errors import DeviceMemoryError


class CudaBackend(Backend):
    name = "cuda"
    xp = cupy
    asynchronous = True

    def __init__(self, device: int) -> None:
        self.device = device
        self._smoothers: dict[tuple[Any, ...], Smoother] = {}
        self.require_memory(0)

    def active(self) -> contextlib.AbstractContextManager[Any]:
        return using(self.device)

    @property
    def fft(self) -> Any:
        return cupy.fft

    def release(self) -> None:
        self._smoothers = {}
        with self.active():
            cupy.fft.config.get_plan_cache().clear()
            cupy.get_default_memory_pool().free_all_blocks()

    def free_memory(self) -> int:
        with self.active():
            return free_bytes()

    def require_memory(self, needed: int) -> None:
        if needed > (free := self.free_memory()):
            raise DeviceMemoryError(
                f"this grid needs {needed:,} bytes on GPU {self.device}, and {free:,} are free; "
                'use a smaller grid, stream it in slabs to a .zarr output, or use backend="numba"'
            )
        self._chunk_bytes = min(max((free - needed) // 2, needed // 16), 4 * MOST_CORRELATIONS)

    def asarray(self, values: Array) -> Array:
        if device_of(values) is None:
            return cupy.asarray(super().asarray(values))
        return cupy.ascontiguousarray(values, dtype=np.float32)

    def prepare_smoothing(self, shape: tuple[int, ...], aspect: float) -> None:
        if (shape, aspect) not in self._smoothers:
            self._smoothers = {(shape, aspect): Smoother(shape, aspect)}

    def atoms(self, *factors: np.ndarray) -> Atoms:
        """Here each factor is (atoms, length), so that a thread finds its atom's values together."""
        *lengthwise, gram = NumpyBackend().atoms(*factors)
        return Atoms._make([*(self.asarray(factor.T) for factor in lengthwise), self.asarray(gram)])

    def project(self, image: Array, rays: Rays) -> Array:
        return cone.project(image, rays, rays.cone) if rays.cone else projector.project(image, rays)

    def residual(self, image: Array, rays: Rays, measured: Array, weights: Array, gain: float = 1.0) -> Array:
        if rays.cone:
            return cone.project(image, rays, rays.cone, (gain, measured, weights))
        return projector.project(image, rays, (gain, measured, weights))

    def back_project(self, sinogram: Array, rays: Rays, *, fbp: bool = False) -> Array:
        if rays.cone:
            return cone.back_project(sinogram, rays, rays.cone, fbp)
        return projector.back_project(sinogram, rays, fbp)

    def descend(self, image: Array, residual: Array, rays: Rays, curvature: Array, floor: float) -> Array:
        if rays.cone:
            return cone.back_project(residual, rays, rays.cone, False, (image, curvature, floor))
        return projector.back_project(residual, rays, False, (image, curvature, floor))

    def surrogate(self, image: Array, gradient: Array, curvature: Array, pulls: Sequence[Pull]) -> Array:
        kernel("surrogate", "surrogate")(
            (blocks(image.size, 256),), (256,),
            image, curvature, *pulls[0], *pulls[-1], len(pulls), image.size, gradient,
        )  # fmt: skip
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

    def extract_patches(
        self, image: Array, lattice: Lattice, means: Array, at: tuple[np.ndarray, ...]
    ) -> np.ndarray:
        return patches.extract_patches(image, lattice, means, at, self._chunk_bytes)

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
        self.prepare_smoothing(image.shape, aspect)
        return self._smoothers[image.shape, aspect](image, penalty, schedule, joint)

    def tv_denoise(
        self,
        image: Array,
        threshold: Array,
        dual: Array,
        steps: int,
        aspect: float = 1.0,
        guide: Array | None = None,
    ) -> Array:
        launch = (blocks(image[0].size, 256), len(image)), (256,)
        layout, now, spare = (*image.shape, aspect if len(dual) == 3 else 0), dual, cupy.empty_like(dual)
        guidance = tv_rate(image.shape, aspect), guide is not None, image if guide is None else guide
        for _ in range(steps):
            kernel("tv", "tv_step")(*launch, image, threshold, now, *layout, *guidance, spare)
            now, spare = spare, now
        if now is not dual:
            dual[...] = now
        del now, spare
        smooth = cupy.empty_like(image)
        kernel("tv", "tv_primal")(*launch, image, threshold, dual, *layout, smooth)
        return smooth
