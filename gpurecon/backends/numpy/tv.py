"""Total-variation denoising by projected gradient steps on the dual field."""

import numpy as np

from gpurecon.backends.operands import tv_rate


def _primal(image: np.ndarray, threshold: np.ndarray, dual: np.ndarray, aspect: float) -> np.ndarray:
    divergence = dual[0] + dual[1]
    divergence[1:] -= dual[0, :-1]
    divergence[:, 1:] -= dual[1, :, :-1]
    if len(dual) == 3:
        divergence += aspect * np.diff(dual[2], axis=2, prepend=np.float32(0))
    return image + threshold * divergence


def _next(values: np.ndarray, axes: int) -> np.ndarray:
    """Each voxel's neighbour along each axis; at the border, itself."""
    sizes = enumerate(values.shape[:axes])
    return np.stack([values.take(np.arange(1, size + 1), axis, mode="clip") for axis, size in sizes])


def tv_denoise(
    image: np.ndarray,
    threshold: np.ndarray,
    dual: np.ndarray,
    steps: int,
    aspect: float = 1.0,
    guide: np.ndarray | None = None,
) -> np.ndarray:
    neighbours = _next(threshold, len(dual))
    neighbours[2:, :, :, slice(-1 if aspect else 0, None)] = 0
    rate = tv_rate(image.shape, aspect) / (threshold + neighbours.max(axis=0))
    v = np.float32(0) if guide is None else guide[..., None]
    for _ in range(steps):
        smooth = _primal(image, threshold, dual, aspect)
        gradient = _next(smooth, len(dual)) - smooth
        gradient[2:] *= aspect
        if guide is not None:
            gradient -= v * (v * gradient).sum(axis=0) / (1 + (v * v).sum(axis=0))
        dual += rate * gradient
        dual /= np.sqrt(np.maximum((dual**2).sum(axis=0) + (v * dual).sum(axis=0) ** 2, 1))
    return _primal(image, threshold, dual, aspect)
