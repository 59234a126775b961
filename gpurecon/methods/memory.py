"""How much memory a run needs: its method's footprint, and what every run of its plan holds besides.

Counts are of float32 values, for the step that holds the most at once.
"""

import math
from typing import NamedTuple

from gpurecon.fbp.back_projection import views_at_once
from gpurecon.fbp.memory import usual_filter_values
from gpurecon.methods.plan import FirstImage, Plan
from gpurecon.solver.subsets import usual_subsets

_MARGIN = 1.05
_SMALL_ARRAYS = 1000  # bytes


class Shapes(NamedTuple):
    grid: tuple[int, ...]  # ([slices,] rows, columns)
    sinogram: tuple[int, ...]  # ([rows,] channels, views, detectors)

    @property
    def channels(self) -> int:
        return self.sinogram[-3]

    @property
    def views(self) -> int:
        return self.sinogram[-2]

    @property
    def readings(self) -> int:
        return math.prod(self.sinogram)

    @property
    def plane(self) -> tuple[int, int]:
        return self.grid[-2], self.grid[-1]

    @property
    def voxels(self) -> int:
        return math.prod(self.grid)

    @property
    def image(self) -> int:
        return self.channels * self.voxels

    @property
    def slices(self) -> int:
        return math.prod(self.grid[:-2])

    @property
    def axes(self) -> int:
        """Of a gradient."""
        return 3 if self.slices > 1 else 2


class Footprint(NamedTuple):
    """The most that a method's own steps hold at once, apart from sinograms."""

    device: float  # values on a GPU
    host_images: float  # on the host, where NumPy's temporaries count
    host_others: float = 0.0  # values besides those images


class OtherMemory(NamedTuple):
    """What the shapes do not say."""

    held: float  # throughout: the scan, and a user's start
    filtering: float  # by the FBP that the run makes, with its images
    output: float  # the result
    checkpointed: bool = False
    banding: float = 0  # more, while channels are joined into bands; those then take the scan's place


def makes_fbp(plan: Plan, *, cone: bool) -> bool:
    """Only a plain iteration on slices starts from nothing."""
    return plan.filter is not None or plan.regularised or cone


def usual_other_memory(plan: Plan, shapes: Shapes) -> OtherMemory:
    """A scan with weights comes from the host, and the grid spans its field of view."""
    filtering = 0.0
    if makes_fbp(plan, cone=shapes.slices > 1):
        filtering = usual_filter_values(shapes.image, shapes.sinogram)
    return OtherMemory(held=2 * shapes.readings, filtering=filtering, output=shapes.image)


def _iteration_steps(plan: Plan, footprint: Footprint, shapes: Shapes, other: OtherMemory) -> list[float]:
    image = shapes.image
    sinogram = shapes.readings
    subsets = plan.subsets or usual_subsets(shapes.views)
    subset = sinogram / shapes.views * math.ceil(shapes.views / subsets)
    images = footprint.device
    if other.checkpointed:
        images += (2 + shapes.axes) * image
    ending = 0.8 * images + 2 * max(other.output - image, 0)
    iterating = 2 * sinogram + 2 * subset + max(images, ending)
    if not plan.regularised:
        return [iterating]
    measuring_noise = 3.6 * sinogram + 5 * image
    first_fbp = 3 * sinogram + 2 * image + other.filtering
    if plan.first_image is FirstImage.SMOOTH_FBP:
        return [iterating, measuring_noise, first_fbp]
    starting = 3 * sinogram + max(7 * subset + 3 * image, subset + images)  # screening copies the weights
    return [iterating, measuring_noise, first_fbp, starting]


def bytes_on_device(plan: Plan, footprint: Footprint, shapes: Shapes, other: OtherMemory) -> int:
    output_copies = 1 if other.output == shapes.image else 2
    steps = [other.filtering, other.banding, shapes.image + output_copies * other.output]
    if plan.filter is None:
        steps += _iteration_steps(plan, footprint, shapes, other)
    return 4 * math.ceil(_MARGIN * (other.held + max(steps) + 8 * shapes.views)) + _SMALL_ARRAYS


def _host_sinograms(plan: Plan) -> tuple[float, float]:
    """Those that are kept; and the most at once before the first image."""
    if plan.filter is not None:
        return 2.5, 2.5
    return 5.5, (10.2 if plan.regularised else 7.0)


def bytes_on_host(plan: Plan, footprint: Footprint, shapes: Shapes) -> int:
    """A looser bound, for any backend."""
    image = shapes.image
    sinogram = shapes.readings
    kept, preparing = _host_sinograms(plan)
    filtered_views = min(shapes.views, views_at_once(sinogram // shapes.views))
    padded_lines = 13 * filtered_views * sinogram / shapes.views  # with their spectra
    steps = [
        footprint.host_images * image + kept * sinogram + footprint.host_others,
        min(footprint.host_images, 4) * image + kept * sinogram + padded_lines,
        2 * image + preparing * sinogram,
    ]
    on_device = bytes_on_device(plan, footprint, shapes, usual_other_memory(plan, shapes))
    return max(4 * math.ceil(max(steps)), on_device)
