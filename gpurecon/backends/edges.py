"""Where an image's edges are, and which way they face: the guide for the weak spectral components."""

from typing import Any, NamedTuple

import numpy as np

from gpurecon.arrays import Array, mixed_channels, module_of
from gpurecon.backends.lazy import shifted
from gpurecon.backends.operands import gradient_axes


def gaussian(width: float) -> list[float]:
    """The weights from the middle outwards."""
    weights = np.exp(-((np.arange(round(2.2 * width) + 1) / max(width, 1e-9)) ** 2) / 2)
    return list(map(float, weights / (2 * weights.sum() - 1)))


def blurred(values: Array, widths: tuple[float, ...]) -> Array:
    """By a Gaussian of these standard deviations along the first axes. The ends are repeated."""
    for axis, width in enumerate(widths):
        if (radius := len(weights := gaussian(width)) - 1) and values.shape[axis] > 1:
            beside = shifted(values, axis, range(-radius, radius + 1))
            values = beside[radius] * weights[0]
            for lag in range(1, radius + 1):
                values += (beside[radius + lag] + beside[radius - lag]) * weights[lag]
    return values


def difference(values: Array, axis: int) -> Array:
    """To the next voxel; zero in the last."""
    return shifted(values, axis, [1])[0] - values


def _dominant_direction(tensor: list[list[Array]]) -> list[Array]:
    """For each voxel, a symmetric tensor's largest eigenvector, times the root of its eigenvalue."""
    xp = module_of(tensor[0][0])
    axes = range(len(tensor))

    def times(vector: list[Array]) -> list[Any]:
        return [sum(tensor[i][j] * vector[j] for j in axes) for i in axes]

    vector = tensor[0]  # the row with the largest diagonal cannot miss it
    largest = tensor[0][0]
    for i in axes[1:]:
        vector = [xp.where(tensor[i][i] > largest, tensor[i][j], vector[j]) for j in axes]
        largest = xp.maximum(largest, tensor[i][i])
    for _ in range(4):
        length = xp.sqrt(sum(part * part for part in vector)) + 1e-12
        vector = times([part / length for part in vector])
    length = xp.sqrt(xp.sqrt(sum(part * part for part in vector))) + 1e-6
    return [part / length for part in vector]


class GuideShape(NamedTuple):
    weak_blur: float  # pixels, of all components but the first
    blur: float  # pixels, of the structure tensor
    least: float  # the guide's length fades below this
    most: float  # and stays under this


def edge_guide(image: Array, mixing: Array, aspect: float, shape: GuideShape) -> Array:
    """The dominant direction of the components' structure tensor. A step of 1 in a component is an edge."""
    xp = module_of(image)
    count = gradient_axes(image.shape)
    weak_blur, blur, least, most = shape
    products: dict[tuple[int, int], Any] = {(i, j): 0 for i in range(count) for j in range(i + 1)}
    for index in range(mixing.shape[1]):
        component = mixed_channels(image, mixing[:, index : index + 1])[..., 0]
        if index:
            component = blurred(component, (weak_blur, weak_blur, weak_blur * aspect))
        gradient = [difference(component, axis) * (1, 1, aspect)[axis] for axis in range(count)]
        for i, j in products:
            products[i, j] = products[i, j] + gradient[i] * gradient[j]
    for pair in products:
        products[pair] = blurred(products[pair], (blur, blur, blur * aspect))
    vector = _dominant_direction(
        [[products[max(i, j), min(i, j)] for j in range(count)] for i in range(count)]
    )
    squared = sum(part * part for part in vector)
    kept = squared / (squared + least**2)
    guide = xp.stack(vector) * (kept / xp.sqrt(1 + kept * kept * squared / most**2))
    for axis in range(count):
        guide[(axis, *(slice(None),) * axis, -1)] = 0
    return guide
