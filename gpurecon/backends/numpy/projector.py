"""The fan and parallel projector pair, as one sparse matrix per view that is built, used and dropped."""

import numpy as np
import scipy.sparse

from gpurecon.backends.operands import Rays


def pixel_centres(rays: Rays, view: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pixel: its depth, the tangent of its fan angle, and the cell on which its centre falls."""
    cos, sin = rays.directions[view]
    x = np.arange(rays.columns, dtype=np.float32) + rays.left
    y = rays.top - np.arange(rays.rows, dtype=np.float32)[:, None]
    depth = 1 + rays.bend * (y * cos - x * sin).ravel()
    lateral = (x * cos + y * sin).ravel() / depth
    tangent = rays.bend * lateral
    return (
        depth,
        tangent,
        rays.centre + rays.scale * (np.arctan(tangent) / rays.bend if rays.curved else lateral),
    )


def view_matrix(rays: Rays, view: int, fbp: bool) -> scipy.sparse.csc_array:
    """(detectors, pixels). A pixel's shadow is a box of its width convolved with a box of its height."""
    cos, sin = rays.directions[view]
    depth, tangent, centre = pixel_centres(rays, view)
    arc = 1 + tangent**2 if rays.curved else 1
    across = rays.scale * np.abs(cos + tangent * sin) / (depth * arc)
    down = rays.scale * np.abs(sin - tangent * cos) / (depth * arc)
    wide = np.maximum(across, down)
    narrow = np.maximum(np.minimum(across, down), 1e-6)
    if fbp:
        wide = np.maximum(wide, 1)
        mass = 1 / (depth**2 * arc)
    else:
        mass = rays.pixel * np.hypot(across, down)

    half = (wide + narrow) / 2
    first = np.floor(centre - half + 0.5)
    taps = int((np.floor(centre + half + 0.5) - first).max()) + 1
    edges = np.clip(first - centre - 0.5 + np.arange(taps + 1, dtype=np.float32)[:, None], -half, half)
    slope = np.maximum(np.abs(edges) - (wide - narrow) / 2, 0)
    weights = np.diff(edges - np.copysign(slope**2 / (2 * narrow), edges), axis=0) * (mass / wide)
    cells = first.astype(np.int32) + np.arange(taps, dtype=np.int32)[:, None]
    weights[(cells < 0) | (cells >= rays.detectors)] = 0
    return scipy.sparse.csc_array(
        (weights.T.ravel(), cells.clip(0, rays.detectors - 1).T.ravel(), np.arange(len(first) + 1) * taps),
        shape=(rays.detectors, len(first)),
    )


def project(image: np.ndarray, rays: Rays) -> np.ndarray:
    pixels = image.reshape(rays.rows * rays.columns, -1)
    views = np.stack([view_matrix(rays, view, False) @ pixels for view in range(rays.views)])
    return views.reshape(rays.views, rays.detectors, *image.shape[2:])


def back_project(sinogram: np.ndarray, rays: Rays, *, fbp: bool = False) -> np.ndarray:
    pixels = np.zeros((rays.rows * rays.columns, sinogram[0, 0].size), np.float32)
    for view in range(rays.views):
        pixels += view_matrix(rays, view, fbp).T @ sinogram[view].reshape(rays.detectors, -1)
    return pixels.reshape(rays.rows, rays.columns, *sinogram.shape[2:])
