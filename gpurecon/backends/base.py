"""The operations that every backend gives, and against which every method is written.

Images are (rows, columns, slices, channels) and sinograms (views, detectors, detector rows, channels), as
contiguous float32. A slice is a volume of one slice. `aspect` is the pixel size over the slice spacing, and
weighs differences along z. No operation changes its arguments unless it says so.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpurecon.arrays import Array, host_memory, mixed_channels, to_host
from gpurecon.backends import edges
from gpurecon.backends.examples import Examples, HostExamples
from gpurecon.backends.lazy import assign, channel_products, computed, lazy, update
from gpurecon.backends.operands import Atoms, Codes, Lattice, Moments, Momentum, Pull, Rays, Subset, Warp
from gpurecon.errors import InputError
from gpurecon.geometry import Geometry, Grid


class Backend(ABC):
    name: str
    xp: Any = np
    threads = 1
    """How many may call it at once with gain."""
    asynchronous = False
    """Whether reading a value makes the host wait for queued work."""

    def active(self) -> contextlib.AbstractContextManager[Any]:
        """The context in which operations must be called."""
        return contextlib.nullcontext()

    def free_memory(self) -> float:
        return host_memory()

    def require_memory(self, needed: int, free: float | None = None) -> None:
        """Refuse a job whose arrays cannot fit. A job that has begun gives what was `free` before it did."""
        if needed > (memory := self.free_memory() if free is None else free):
            raise InputError(
                f"this grid needs {needed:,} bytes of memory, and this machine has {memory:,}; use a smaller "
                "size, larger pixels, fewer slices or binning, or stream it to a .zarr output"
            )

    def reclaim_memory(self) -> bool:
        """Take what other libraries keep for reuse. Returns whether there was any."""
        return False

    def release(self) -> None:  # noqa: B027
        """Give back memory that is kept for reuse, so that other libraries can have it."""

    def prepare_smoothing(self, shape: tuple[int, ...], aspect: float, schedule: Sequence[float]) -> None:  # noqa: B027
        """Do before the first iteration whatever `l0_smooth` would otherwise set up on its first call."""

    def share(self, work: Callable[[slice], Any], count: int, size: int) -> None:
        """Call `work` on runs that cover `count` separate items of `size` values, perhaps on threads."""
        work(slice(0, count))

    def convolution(self, response: np.ndarray) -> Callable[[Array], Array]:
        """Filters sinograms along the detector, padded with zeros to the period of the real `response`."""
        import scipy.fft

        size = 2 * (len(response) - 1)
        factors = self.asarray(response[:, None, None])

        def convolved(sinogram: Array) -> Array:
            spectrum = scipy.fft.rfft(sinogram, size, axis=1)
            spectrum *= factors
            return scipy.fft.irfft(spectrum, size, axis=1)

        return convolved

    def asarray(self, values: Array) -> Array:
        return np.ascontiguousarray(to_host(values), dtype=np.float32)

    def full(self, shape: Sequence[int], values: Any) -> Array:
        """A new array, of a number or of what broadcasts to the shape."""
        assign(out := self.xp.empty(tuple(shape), np.float32), values)
        return out

    def contiguous(self, values: Array) -> Array:
        """A copy of a transposed array, in the order of its axes."""
        out = self.xp.empty(values.shape, np.float32)
        axis = int(np.argmax(np.array(values.shape) > 1))

        def work(run: slice) -> None:
            out[(*[0] * axis, run)] = values[(*[0] * axis, run)]

        self.share(work, values.shape[axis], values.size // values.shape[axis])
        return out

    def rays(self, geometry: Geometry, grid: Grid) -> Rays:
        rays = Rays.of(geometry, grid).mapped(self.asarray)
        return replace(rays, cone=rays.cone and replace(rays.cone, secants=self.asarray(rays.cone.secants)))

    def atoms(self, *factors: np.ndarray) -> Atoms:
        """Take up a dictionary's factors, each (atoms, length). Without an axial one, atoms are flat."""
        a, b, c, *others = (self.asarray(factor.T) for factor in factors)
        gram = a.T @ a.copy()  # the copy steers NumPy past its slower symmetric product
        for factor in (b, c, *others):
            gram *= factor.T @ factor.copy()
        return Atoms(a, b, c, others[0] if others else np.ones_like(a[:1]), gram)

    @abstractmethod
    def project(self, image: Array, rays: Rays) -> Array:
        """A·x: each voxel's shadow, a trapezoid across and a box along z, averaged over each cell."""

    @abstractmethod
    def back_project(self, sinogram: Array, rays: Rays, *, fbp: bool = False) -> Array:
        """Aᵀ·y. With `fbp`: the mean over each pixel's shadow, at least a cell wide, over distance²."""

    def add_back_projection(self, image: Array, sinogram: Array, rays: Rays, *, fbp: bool = False) -> None:
        image += self.back_project(sinogram, rays, fbp=fbp)

    @abstractmethod
    def warped(self, sinogram: Array, warp: Warp, *, adjoint: bool = False) -> Array:
        """Each view resampled onto another detector."""

    def _on_real(self, upright: Array, rays: Rays) -> Array:
        return self.warped(upright, rays.warp) if rays.warp else upright

    def _on_upright(self, sinogram: Array, rays: Rays) -> Array:
        """The adjoint of `_on_real`."""
        return self.warped(sinogram, rays.warp, adjoint=True) if rays.warp else sinogram

    def residual(self, image: Array, rays: Rays, measured: Array, weights: Array, gain: float = 1.0) -> Array:
        """gain·weights·(A·x − measured)."""
        residual = self.project(image, rays)
        residual -= measured
        residual *= weights
        if gain != 1:
            residual *= gain
        return residual

    def sweep(
        self, image: Array, steps: Sequence[tuple[Subset, float]], curvature: Array, floor: float
    ) -> Array:
        """For each subset in turn, with its gain: max(floor, x − Aᵀ·residual / curvature)."""
        for subset, gain in steps:
            gradient = self.back_project(self.residual(image, *subset, gain), subset.rays)
            image = self.xp.maximum(image - 1 / curvature * gradient, floor)
        return image

    def curvatures(self, need: Array, steps: Sequence[tuple[Subset, float]]) -> tuple[Array, Array]:
        """The mean by views, and the largest, of the steps' Aᵀ·gain·weights·A·need. `need` is one channel."""
        mean, largest = (
            self.xp.zeros((*need.shape[:3], steps[0][0].weights.shape[3]), np.float32) for _ in range(2)
        )
        views = sum(subset.rays.views for subset, _ in steps)
        for (rays, _, weights), gain in steps:
            own = self.back_project(computed(lazy(self.project(need, rays)) * gain * weights), rays)
            update(largest, np.maximum, own)
            own = lazy(own)
            own *= rays.views / views
            update(mean, np.add, own)
        return mean, largest

    def surrogate(self, image: Array, gradient: Array, curvature: Array, pulls: Sequence[Pull]) -> Array:
        """Eq. 15, with one or two pulls. It may write the result over `gradient`."""
        slope = gradient + sum(pull.scale * pull.weight * (image - pull.target) for pull in pulls)
        return image - slope / (curvature + sum(pull.scale * pull.weight for pull in pulls))

    def mix(self, image: Array, matrix: Array) -> Array:
        """Each voxel's channels times a matrix."""
        return mixed_channels(image, matrix)

    def channel_mean(self, image: Array) -> Array:
        """As an image of one channel. NumPy's own mean is slow along so short an axis."""
        return self.mix(image, self.full((image.shape[3], 1), 1 / image.shape[3]))

    def recombine(
        self, principal: Array | None, weak: Array, basis: Array, least: float, momentum: Momentum
    ) -> tuple[Array, Array]:
        """The image of these components, at least `least`; and that image moved on by the momentum.

        `basis` is (components, channels). A `principal` component that is given apart gets no momentum.
        """
        parts = weak if principal is None else self.xp.concatenate([principal, weak], axis=3)
        image = self.xp.maximum(mixed_channels(parts, basis), least)
        change = image - momentum.previous
        if principal is not None:
            change -= mixed_channels(change, basis[:1].T) * basis[0]
        return image, image + change * (
            momentum.size if momentum.share is None else momentum.size * momentum.share
        )

    def pulled(self, values: Array, pulls: Sequence[Pull]) -> Array:
        """The minimum of ‖x − values‖² plus three pulls."""
        weights = [pull.scale * pull.weight for pull in pulls]
        total = values + sum(weight * pull.target for weight, pull in zip(weights, pulls, strict=True))
        return total / (1 + sum(weights))

    def edge_guide(self, image: Array, mixing: Array, aspect: float, shape: edges.GuideShape) -> Array:
        """A `guide` for `tv_denoise`, from the edges of the components that `mixing`'s columns give."""
        return edges.edge_guide(image, mixing, aspect, shape)

    def shrink_singular_values(self, image: Array, threshold: float) -> Array:
        """Lower each singular value of the voxels × channels matrix by `threshold`, at most to zero."""
        return self.mix(image, self._shrinking_matrix(channel_products(image), threshold))

    def _shrinking_matrix(self, gram: Array, threshold: float) -> Array:
        squares, vectors = np.linalg.eigh(gram)
        kept = np.maximum(1 - threshold / np.sqrt(np.maximum(squares, 1e-300)), 0)
        return ((vectors * kept) @ vectors.T).astype(np.float32)

    @abstractmethod
    def patch_moments(self, image: Array, lattice: Lattice) -> Moments:
        """Eq. 9b."""

    def examples(
        self, image: Array, lattice: Lattice, means: Array, at: tuple[np.ndarray, ...], norm: float
    ) -> Examples:
        """The patches at these lattice indices, less their means, and over `norm` to keep squares small."""
        return HostExamples(lattice.cut(image, at) - means[at][:, None, None, None], at, norm)

    @abstractmethod
    def code_patches(
        self, image: Array, lattice: Lattice, moments: Moments, atoms: Atoms, sparsity: int, limit: float
    ) -> Codes:
        """Eq. 9c by MOMP: add atoms to each patch until its squared residual is at most `limit`."""

    @abstractmethod
    def rebuild_patches(
        self, lattice: Lattice, means: Array, codes: Codes, atoms: Atoms, trust: Array
    ) -> Pull:
        """At each voxel, the summed `trust` of the patches over it, and their coded values averaged by it."""

    @abstractmethod
    def l0_smooth(
        self, image: Array, penalty: float, schedule: Sequence[float], *, joint: bool, aspect: float = 1.0
    ) -> Array:
        """Algorithm I, with λ* = `penalty` and one step for each τ in `schedule`.

        `joint` compares the mean over channels of the squared gradient, so that all share their edges.
        """

    @abstractmethod
    def tv_denoise(
        self,
        image: Array,
        threshold: Array,
        dual: Array,
        steps: int,
        aspect: float = 1.0,
        guide: Array | None = None,
    ) -> Array:
        """Approach the minimum of Σ (x − image)²/(2·threshold) + TV(x) by projected steps on the dual.

        `dual` is (gradient_axes, *image.shape). It is updated in place, to start the next call
        warm. With a `guide` v of (gradient_axes, rows, columns, slices), the variation is ‖(I + v·vᵀ)^−½ ∇x‖,
        so a step along v costs less. Along each axis, v must be zero in the last voxel.
        """
