"""Launching spectral.cu."""

import math
from collections.abc import Sequence

import cupy
import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.cuda.launch import kernel
from gpurecon.backends.edges import GuideShape, gaussian
from gpurecon.backends.operands import Momentum, Pull, gradient_axes


def mix(image: Array, matrix: Array) -> Array:
    out = cupy.empty((*image.shape[:3], matrix.shape[1]), np.float32)
    kernel("spectral", "mix").over(out.size, image, matrix, *matrix.shape, out.size, out)
    return out


def recombine(
    principal: Array | None, weak: Array, basis: Array, least: float, momentum: Momentum
) -> tuple[Array, Array]:
    previous, size, share = momentum
    voxels = math.prod(weak.shape[:3])
    image = cupy.empty_like(previous)
    ahead = cupy.empty_like(previous)
    kernel("spectral", "recombine").over(
        voxels,
        principal is not None,
        weak if principal is None else principal,
        weak,
        basis,
        len(basis),
        least,
        previous,
        size,
        share is not None,
        weak if share is None else share,
        voxels,
        image,
        ahead,
    )
    return image, ahead


def pulled(values: Array, pulls: Sequence[Pull]) -> Array:
    out = cupy.empty_like(values)
    kernel("spectral", "pulled").over(out.size, values, *pulls[0], *pulls[1], *pulls[2], out.size, out)
    return out


def _blurred(values: Array, width: float, aspect: float, spared: int) -> Array:
    for axis, own in enumerate((width, width, width * aspect)):
        if (radius := len(gaussian(own)) - 1) and values.shape[axis] > 1:
            out = cupy.empty_like(values)
            stride = math.prod(values.shape[axis + 1 :])
            kernel("spectral", "blur").over(
                out.size, values, values.shape[axis], stride, own, radius, spared, out.size, out
            )
            values = out
    return values


def _structure_tensor(parts: Array, aspect: float) -> Array:
    tensor = cupy.empty((*parts.shape[:3], 6), np.float32)
    kernel("spectral", "structure_tensor").over(tensor.size // 6, parts, *parts.shape, aspect, tensor)
    return tensor


def edge_guide(image: Array, mixing: Array, aspect: float, shape: GuideShape) -> Array:
    sides = image.shape[:3]
    count = mixing.shape[1]
    # In one expression, so that each array is freed once the next is made.
    tensor = _blurred(
        _structure_tensor(_blurred(mix(image, mixing), shape.weak_blur, aspect, count), aspect),
        shape.blur,
        aspect,
        0,
    )
    guide = cupy.empty((gradient_axes(sides), *sides), np.float32)
    kernel("spectral", "edge_guide").over(math.prod(sides), tensor, *sides, shape.least, shape.most, guide)
    return guide


def decompose(image: Array, to_evidence: np.ndarray, solvers: np.ndarray, lengths: np.ndarray) -> Array:
    """From (slices, channels, pixels) to (slices, materials, pixels)."""
    slices, channels, pixels = image.shape
    tables = (to_evidence, solvers, lengths)
    maps = cupy.empty((slices, len(lengths), pixels), np.float32)
    kernel("spectral", "decompose").over(
        slices * pixels,
        image,
        *(cupy.asarray(np.ascontiguousarray(each, np.float64)) for each in tables),
        channels,
        len(lengths),
        pixels,
        slices * pixels,
        maps,
    )
    return maps
