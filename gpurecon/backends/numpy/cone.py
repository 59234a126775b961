"""The cone-beam projector pair. A column of voxels has a fan's weights across, and is resampled along z."""

import numpy as np
import scipy.sparse

from gpurecon.backends.numpy.projector import pixel_centres, view_matrix
from gpurecon.backends.operands import Cone, Rays, cubic_taps


def _shadows(rays: Rays, cone: Cone, view: int) -> tuple[np.ndarray, np.ndarray]:
    """For each column of voxels, the row at which its shadow starts, and the rows that one slice covers."""
    depth, tangent, cell = (values.astype(float)[:, None] for values in pixel_centres(rays, view))
    height = cone.row_scale * cone.zooms[view] / (depth * (np.hypot(1, tangent) if rays.curved else 1))
    return cone.row_centre - cone.tilt * (cell - rays.centre) + height * cone.floors[view], height


def _integrals(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Of the steps (pixels, n, channels), each 1 wide, between each pixel's consecutive `edges`."""
    edges = np.clip(edges, 0, values.shape[1])
    index = np.minimum(edges.astype(int), values.shape[1] - 1)
    at = np.arange(len(values))[:, None], index
    upto = np.cumsum(values, axis=1, dtype=float)[at] - (index + 1 - edges)[..., None] * values[at]
    return np.diff(upto, axis=1)


def _roll_matrix(rays: Rays, cone: Cone, fbp: bool) -> scipy.sparse.csr_array:
    """From the upright detector to the real one."""
    cell, row = np.indices(cone.secants.shape).reshape(2, -1)
    sources, weights = cubic_taps(cell + cone.shift + row * cone.shear)
    weights *= 1 if fbp else cone.secants.ravel()
    sources = sources.clip(0, rays.detectors - 1) * cone.detector_rows + row
    return scipy.sparse.csr_array(
        (weights.ravel(), (np.tile(np.arange(len(row)), 4), sources.ravel())),
        shape=(len(row), rays.detectors * cone.detector_rows),
    )


def project(image: np.ndarray, rays: Rays, cone: Cone) -> np.ndarray:
    columns = image.reshape(-1, *image.shape[2:])
    roll = _roll_matrix(rays, cone, False)
    sinogram = np.empty((rays.views, *cone.secants.shape, image.shape[3]), np.float32)
    for view in range(rays.views):
        start, height = _shadows(rays, cone, view)
        on_rows = height[..., None] * _integrals(
            columns, (np.arange(cone.detector_rows + 1) - start) / height
        )
        upright = view_matrix(rays, view, False) @ on_rows.reshape(len(columns), -1)
        sinogram[view] = (roll @ upright.reshape(-1, image.shape[3])).reshape(sinogram.shape[1:])
    return sinogram


def back_project(sinogram: np.ndarray, rays: Rays, cone: Cone, fbp: bool) -> np.ndarray:
    channels = sinogram.shape[3]
    roll = _roll_matrix(rays, cone, fbp)
    columns = np.zeros((rays.rows * rays.columns, cone.slices, channels), np.float32)
    for view in range(rays.views):
        start, height = _shadows(rays, cone, view)
        upright = (roll.T @ sinogram[view].reshape(-1, channels)).reshape(rays.detectors, -1)
        on_rows = (view_matrix(rays, view, fbp).T @ upright).reshape(len(columns), -1, channels)
        on_slices = _integrals(on_rows, start + height * np.arange(cone.slices + 1))
        columns += on_slices / height[..., None] if fbp else on_slices
    return columns.reshape(rays.rows, rays.columns, cone.slices, channels)
