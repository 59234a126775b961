"""How much memory a run needs. Counts are of float32 values, for the step that holds the most at once."""

import math
from typing import Any, NamedTuple

from gpurecon.backends.cuda.small_slices import is_small_slice
from gpurecon.backends.operands import MOST_CORRELATIONS
from gpurecon.solver import tuning
from gpurecon.solver.filtering import views_at_once
from gpurecon.solver.filtering_memory import usual_filter_values
from gpurecon.solver.hardening import values_to_harden
from gpurecon.solver.problem import Polychromatic

_MARGIN, _SMALL_ARRAYS = 1.05, 1000  # on the counts; and bytes
# NumPy's temporaries count on the host: images while a method iterates, and sinograms before it does.
_HOST_IMAGES = {"fbp": 2.2, "sart": 5.3, "tv-tdl": 13.5}
_HOST_SINOGRAMS = {"fbp": 2.5, "sart": 7.0}


class Shapes(NamedTuple):
    grid: tuple[int, ...]  # ([slices,] rows, columns)
    sinogram: tuple[int, ...]  # ([rows,] channels, views, detectors)

    @property
    def channels(self) -> int:
        return self.sinogram[-3]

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
        return 2 + (self.slices > 1)


class Surroundings(NamedTuple):
    """What the shapes do not say."""

    held: float  # throughout: the scan, and a user's start
    filtering: float  # by the FBP that the run makes, with its images
    output: float  # the result
    checkpointed: bool = False
    banding: float = 0  # more, while channels are joined into bands; those then take the scan's place
    polychromatic: Polychromatic | None = None


def _is_principal(method: Any) -> bool:
    principal = getattr(method, "principal", False)
    return method.start_iterations != 0 if principal is None else principal


class _Patches(NamedTuple):
    kept: float  # each lattice's coverage, and the atoms
    codes: float  # with the patches' means
    correlations: float
    training: float


def _patches(method: Any, shapes: Shapes) -> _Patches:
    channels, plane, slices, principal = (
        shapes.channels,
        math.prod(shapes.grid[-2:]),
        shapes.slices,
        _is_principal(method),
    )
    if dictionary := method.dictionary:
        side, depth, atoms = dictionary.patch, dictionary.depth, dictionary.atoms
    else:
        side, depth = tuning.PATCH, 1 if method.volumetric is False else min(slices, tuning.PATCH_DEPTH)
        atoms = method.pace.lone_atoms if principal and channels == 1 else tuning.ATOMS
    stride = method.pace.stride if principal and depth == 1 and side >= tuning.PATCH else tuning.STRIDE
    sparsity = tuning.PRINCIPAL_SPARSITY if principal else tuning.SPARSITY
    sparsity = tuning.LARGE_PATCH_SPARSITY if side > tuning.PATCH else sparsity
    stride, sparsity = method.stride or stride, method.sparsity or sparsity

    def patches(apart: int) -> int:
        spans = [(size - side, apart) for size in shapes.grid[-2:]] + [(slices - depth, min(apart, depth))]
        return math.prod(
            math.ceil((max(last, 0) + step - 1) / step) + 1 if last else 1 for last, step in spans
        )

    table, dense = atoms * (atoms + 2 * side + channels + depth), patches(1 if slices == 1 else tuning.STRIDE)
    # The codes of two passes, and a sample of the residuals or else the correlations.
    training = (
        table + dense * (channels + 6 + 4 * tuning.TRAINING_SPARSITY) + 2 * min(dense, tuning.VOLUME_EXAMPLES)
    )
    training += max(min(dense * atoms, MOST_CORRELATIONS), 4 * atoms * side**2 * depth * channels)
    return _Patches(
        table + (stride**2 + 1) * plane, patches(stride) * (channels + 2 * sparsity + 4),
        min(patches(stride) * atoms, MOST_CORRELATIONS), 0 if dictionary else training,
    )  # fmt: skip


def _smoothing(method: Any, shapes: Shapes) -> tuple[float, float]:
    """For each value that Algorithm I smooths: what it keeps, as in cuFFT's plans, and what a call adds."""
    planes = (shapes.slices, shapes.channels)
    if _is_principal(method):
        planes = (1, shapes.slices) if method.volumetric is False else (shapes.slices, 1)
    return (0.6, 6.1) if is_small_slice((*shapes.grid[-2:], *planes)) else (4.7, 5.1)


def _dictionary_images(method: Any, shapes: Shapes) -> float:
    """While it trains or iterates."""
    image, voxels, axes, patches = shapes.image, shapes.voxels, shapes.axes, _patches(method, shapes)
    plans, smoothing = _smoothing(method, shapes)
    if method.name == "l0tdl" and _is_principal(method):
        weak, guided = image - voxels, axes * voxels * (image > voxels)
        kept = 3 * image + (5 + axes + plans) * voxels + axes * weak + 2 * guided
        steps = [
            image + patches.codes + max(patches.correlations, 2 * image),
            image + (1 + smoothing) * voxels,
        ]
        steps += [
            (3 + axes) * weak + 3 * voxels,
            2 * image + weak + 2 * voxels,
            weak + max(14 * voxels, image + 8 * voxels) * (weak > 0),
        ]
    else:
        kept, steps = 7 * image, [patches.codes + max(patches.correlations, 2 * image), 3 * image]
        if method.name == "tv-tdl":
            kept, steps = kept + axes * image, [*steps, (3 + axes) * image]
        elif method.name == "l0tdl":
            kept, steps = kept + (2 + plans) * image, [*steps, (smoothing - 1) * image]
    return max(kept + patches.kept + max(steps), 3.3 * image + patches.training)


def _images(method: Any, shapes: Shapes) -> float:
    image, axes = shapes.image, shapes.axes
    if method.name == "sart":
        return (2 + axes) * image
    variation = (7 + 2 * axes) * image + (axes - 2) * shapes.voxels
    if not hasattr(method, "dictionary"):
        return variation + image * (method.name == "tv-lr")
    # The start also holds a coarser image and its own steps, or the image that screening goes on from.
    return max(_dictionary_images(method, shapes), (variation + 1.4 * image) * (method.start_iterations != 0))


def device_bytes(method: Any, shapes: Shapes, around: Surroundings | None = None) -> int:
    """On a GPU. By default a scan with weights comes from the host, and the grid spans its field of view."""
    image, sinogram, views = shapes.image, math.prod(shapes.sinogram), shapes.sinogram[-2]
    if around is None:
        filters = method.name != "sart" or shapes.axes == 3
        around = Surroundings(
            2 * sinogram, filters * usual_filter_values(shapes.image, shapes.sinogram), image
        )
    steps = [around.filtering, around.banding, image + around.output * (1 + (around.output != image))]
    if method.name != "fbp":
        subsets = method.subsets or min(max(views // tuning.VIEWS_IN_SUBSET, 1), tuning.SUBSETS)
        subset = sinogram / views * math.ceil(views / subsets)
        images = _images(method, shapes) + around.checkpointed * (2 + shapes.axes) * image
        if around.polychromatic:  # between two steps, when about four images are not there
            images += max(
                0, values_to_harden(around.polychromatic, subset / shapes.channels, shapes.voxels) - 4 * image
            )
        ending = 0.8 * images + 2 * max(around.output - image, 0)
        steps.append(2 * sinogram + 2 * subset + max(images, ending))
    if method.name not in ("fbp", "sart"):
        # Measuring the noise; the start's FBP; and screening, which may give the readings other weights.
        steps += [3.6 * sinogram + 5 * image, 3 * sinogram + 2 * image + around.filtering]
        steps += [3 * sinogram + max(7 * subset + 3 * image, subset + images)] * hasattr(method, "dictionary")
    return 4 * math.ceil(_MARGIN * (around.held + max(steps) + 8 * views)) + _SMALL_ARRAYS


def host_bytes(method: Any, shapes: Shapes) -> int:
    """A looser bound, for any backend."""
    image, sinogram, views = shapes.image, math.prod(shapes.sinogram), shapes.sinogram[-2]
    images = _HOST_IMAGES.get(method.name, 11.5)
    images += 2 * (shapes.slices > 1 and method.name not in _HOST_SINOGRAMS)
    kept, others = (2.5 if method.name == "fbp" else 5.5) * sinogram, 0.0
    if hasattr(method, "dictionary"):
        others = sum(_patches(method, shapes)[:3])
        others += (method.name == "l0tdl") * (6 * shapes.voxels if _is_principal(method) else 9 * image)
    # The padded lines and their spectra.
    filtering = 13 * min(views, views_at_once(sinogram // views)) * sinogram / views
    steps = (
        images * image + kept + others,
        min(images, 4) * image + kept + filtering,
        2 * image + _HOST_SINOGRAMS.get(method.name, 10.2) * sinogram,
    )
    return max(4 * math.ceil(max(steps)), device_bytes(method, shapes))
