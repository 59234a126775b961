"""The least-squares term of every regularised method."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends.lazy import computed, lazy, taken, update
from gpurecon.backends.operands import Subset
from gpurecon.dictionary.training import equalising_gains
from gpurecon.geometry import Grid
from gpurecon.solver import tuning
from gpurecon.solver.problem import Problem, WeightedProblem
from gpurecon.solver.ramp import blurred_ramp
from gpurecon.solver.spectra import components_by_edges
from gpurecon.solver.subsets import OrderedSubsets, far_apart, ray_lengths, subset_rays, subset_views

_SAMPLED_VIEWS = 8


@dataclass(frozen=True, kw_only=True)
class DataTerm(OrderedSubsets):
    """Σ weight·(A·x − y)², in pixel units, with each channel of x and y multiplied by its gain.

    Gradients and curvatures are divided by a typical voxel's curvature, so that priors are weighed against 1.
    """

    problem: Problem  # in pixels, without the gains
    views: list[np.ndarray]  # each subset's
    pixel: float  # mm
    gains: np.ndarray
    rms_gains: np.ndarray  # those that would give the channels equal RMS, as in a stored dictionary
    stiffness: Array  # for each voxel, what priors' weights are multiplied by
    sweep_noise: np.ndarray  # for each channel, the noise that one sweep adds to a voxel
    precision: (
        np.ndarray
    )  # for each channel, a ray's inverse variance over its weight, if there is one subset
    least: float  # 0, or −∞ for an image that may be negative
    parts: int  # into which each subset can be split, for a sweep that takes only one

    @property
    def noise(self) -> float:
        """The RMS of `sweep_noise`: the unit of every threshold."""
        return float(np.sqrt(np.mean(self.sweep_noise**2)))

    @property
    def weak_noise(self) -> float:
        """The same in the weak spectral components."""
        return self.noise * self.problem.weak_noise

    @property
    def image_scale(self) -> np.ndarray:
        """For each channel, what an attenuation of 1/mm is in these units."""
        return self.gains * self.pixel

    def precision_in(self, subset: Subset) -> Array:
        """For each channel, what turns the subset's weights into inverse variances."""
        return self.backend.asarray(self.precision * subset.rays.views / self.problem.geometry.views)

    def clipped(self, image: Array) -> Array:
        return computed(np.maximum(lazy(image), self.least))

    def focused(self, need: Array) -> "DataTerm":
        """With steps in proportion to each voxel's `need`: Kim's non-uniform separable surrogate."""
        mean, heaviest = _curvatures(self.problem, self.subsets, self.parts, need)
        least = np.minimum(lazy(self.curvature), tuning.LEAST_CONE_CURVATURE)
        curvature = np.maximum(np.maximum(mean, least), heaviest / tuning.SUBSET_OVERSHOOT)
        return replace(self, curvature=computed(curvature))

    def seen_share(self) -> Array | None:
        """For each voxel of a cone: from 0 above and below the beam, to 1 where the data hold it."""
        if not self.problem.geometry.crosses_slices:
            return None
        excess = lazy(self.curvature).max(axis=3, keepdims=True) - tuning.LEAST_CONE_CURVATURE
        return computed(np.minimum(excess / tuning.WELL_SEEN, 1))

    def spectral_components(self) -> np.ndarray:
        return components_by_edges([each.measured for each in self.subsets])

    def residual_image(self, image: Array, width: float) -> Array:
        """The residual's FBP, blurred by `width` pixels within each slice.

        Each voxel takes the mean of its rays by their weights. That serves any orbit, and leaves out masked
        rays.
        """
        backend = self.backend
        ramp = blurred_ramp(self.problem.geometry.detectors, self.subsets[0].rays.scale, width)
        convolved = backend.convolution(ramp)
        total = backend.full(image.shape, 0)
        weight = backend.full(image.shape, 1e-20)
        for subset in self.subsets:
            excess = backend.residual(image, *subset)
            excess = backend.contiguous(convolved(excess)[:, : excess.shape[1]])
            update(total, np.subtract, backend.back_project(excess, subset.rays))
            update(weight, np.add, backend.back_project(subset.weights, subset.rays))
        if self.problem.geometry.crosses_slices:  # where the beam only grazes a voxel, both are rounding
            least = computed(lazy(weight).max(axis=2, keepdims=True) * tuning.GRAZED_SHARE)
            update(weight, np.maximum, least)
        update(total, np.divide, weight)
        return total

    def with_gains(self) -> Problem:
        sinogram = self.backend.contiguous(self.problem.sinogram)
        update(sinogram, np.multiply, self.backend.asarray(self.gains))
        return replace(self.problem, sinogram=sinogram)

    def attenuation(self, image: Array) -> Array:
        """An image in these units, in 1/mm."""
        return computed(lazy(image) * self.backend.asarray(1 / self.image_scale))


def _mean_chord(problem: Problem, most_views: int) -> float:
    """The length of the ray through a typical voxel."""
    views = problem.geometry.path_order
    if len(views) > most_views:
        views = views[far_apart(len(views), most_views)]
    (rays,) = subset_rays(problem, [views])
    lengths = lazy(ray_lengths(problem, rays))
    return float((lengths * lengths).sum() / lengths.sum())


def _weighted_subsets(
    problem: Problem, views: list[np.ndarray], gains: Array, weights: Array, unit: float
) -> list[Subset]:
    """Scaled by its share of the views, each subset's gradient stands for the whole one."""
    backend = problem.backend
    return [
        Subset(
            rays=rays,
            measured=backend.asarray(taken(problem.sinogram, own) * gains),
            weights=backend.asarray(taken(weights, own) / unit * (problem.geometry.views / len(own))),
        )
        for own, rays in zip(views, subset_rays(problem, views), strict=True)
    ]


def _curvatures(problem: Problem, subsets: list[Subset], parts: int, need: Array) -> tuple[Array, Array]:
    """The curvature; and the largest of any part of a subset, since a step must be safe for the heaviest."""
    steps = [whole.part(index, parts) for index in range(parts) for whole in subsets]
    mean, largest = map(lazy, problem.backend.curvatures(need, steps))
    mean /= need
    largest /= need
    return mean, largest


def _parts(problem: Problem, subsets: int, noise: np.ndarray) -> int:
    """As many as have enough views and signal. `noise` is that of all rays through a voxel together."""
    geometry = problem.geometry
    lines = lazy(problem.sinogram[:: max(1, geometry.views // _SAMPLED_VIEWS)])
    signal = to_host((lines * lines).mean(axis=(0, 1, 2)))
    fewest_views = tuning.CONE_VIEWS_IN_PART if geometry.crosses_slices else tuning.VIEWS_IN_PART
    by_views = problem.views_per_voxel / subsets / fewest_views
    by_signal = max(2, np.mean(signal / noise**2) / tuning.PART_SIGNAL**2)
    return max(1, int(min(by_views, by_signal)))


def _in_view(problem: Problem) -> np.ndarray:
    """(rows, columns, 1, 1): the pixels that every view sees."""
    y, x = (np.arange(side) - (side - 1) / 2 for side in problem.grid.shape)
    radii = np.hypot(y[:, None], x) * problem.grid.spacing
    return radii[..., None, None] < problem.geometry.field_of_view / 2


def _ray_weights(problem: Problem, weights: Array | None) -> Array:
    """A channel with no readings counts as a measured zero, or its endless steps would blur the others."""
    if weights is None:
        return problem.backend.full(problem.sinogram.shape, 1)
    rays = (0, 1, 2) if problem.geometry.crosses_slices else (0, 1)
    empty = to_host(lazy(weights).max(axis=rays)) == 0
    if not empty.any():
        return weights
    return computed(lazy(weights) + problem.backend.asarray(empty))


def data_term(
    weighted: WeightedProblem, *, subsets: int, least: float, cropped_grid: Grid | None = None
) -> DataTerm:
    """A `cropped_grid` is a part of the problem's. The image is then on that, and subsets have parts."""
    problem = weighted.problem.in_pixels()
    backend = problem.backend
    noise = weighted.noise
    is_weighted = weighted.weights is not None

    sampled_views = problem.geometry.views if cropped_grid is None else _SAMPLED_VIEWS
    chord = _mean_chord(problem, sampled_views)
    shortening = 1.0  # with which steps and priors stay those of the whole grid
    if cropped_grid is not None and cropped_grid.shape != problem.grid.shape:
        problem = replace(problem, grid=cropped_grid.in_pixels())
        shortening = _mean_chord(problem, sampled_views) / chord

    rms_gains = equalising_gains(problem.sinogram)
    gains = np.exp(np.log(noise).mean()) / noise if is_weighted else rms_gains
    rays = problem.rays()
    rays_per_voxel = rays.density * problem.views_per_voxel
    typical_curvature = chord * rays_per_voxel
    parts = 1 if cropped_grid is None else _parts(problem, subsets, noise / math.sqrt(rays_per_voxel))
    views = subset_views(problem, subsets, parts)
    weights = _ray_weights(problem, weighted.weights)
    ordered = _weighted_subsets(problem, views, backend.asarray(gains), weights, typical_curvature)
    del weights

    curvature, heaviest = _curvatures(problem, ordered, parts, backend.full((*problem.image_shape[:3], 1), 1))
    curvature = np.maximum(curvature, tuning.LEAST_CONE_CURVATURE if rays.cone else tuning.LEAST_CURVATURE)
    if is_weighted:
        stiffness = np.sqrt(curvature / shortening)  # so that the prior meets the same noise everywhere
        curvature = np.maximum(curvature, heaviest / tuning.SUBSET_OVERSHOOT) / shortening
        floor = -math.inf  # clipping each step would lift noisy air above zero
    else:
        stiffness = lazy(backend.full(curvature.shape, curvature.mean()))
        floor = least
    if problem.overhang:
        stiffness = stiffness * backend.asarray(np.where(_in_view(problem), 1, tuning.OUTER_STIFFNESS))

    return DataTerm(
        backend=backend,
        subsets=ordered,
        curvature=computed(curvature),
        floor=floor,
        problem=problem,
        views=views,
        pixel=weighted.problem.grid.spacing,
        gains=gains,
        rms_gains=rms_gains,
        stiffness=computed(stiffness),
        sweep_noise=subsets * noise * gains / (chord * math.sqrt(rays_per_voxel)),
        precision=typical_curvature / (noise * gains) ** 2,
        least=least,
        parts=parts,
    )
