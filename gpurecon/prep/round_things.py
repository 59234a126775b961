"""Telling what is round about the axis, such as a tube or a roll of layers, from the cells' gain errors.

Both add the same to every view. A round thing shows alike on both sides of the axis, and has flanks. A gain
error has neither. Profiles are (…, cells, rows, channels).
"""

import numpy as np

_RUN = 21  # cells, over which the two sides are compared
_RIPPLE = 7  # cells; what is broader does not count as detail
_AGREEMENT = 2.7  # standard deviations, by which their signs agree more often than by chance
_LEVEL = 0.35  # of a spike's height: the most that its flanks bend, or that its height varies
_SCORE = 4.0  # standard deviations that noise may add to those


def mirrored(profile: np.ndarray, axis_cell: float) -> np.ndarray:
    """Zero where the mirror image lies off the detector."""
    from scipy.ndimage import shift

    return shift(profile[::-1], (2 * axis_cell - len(profile) + 1, 0, 0), order=1)


def has_mirror(cells: int, axis_cell: float) -> np.ndarray:
    """(cells, 1, 1)."""
    return mirrored(np.ones((cells, 1, 1)), axis_cell) > 0.5


def is_mirrored(detail: np.ndarray, axis_cell: float, score: float = _AGREEMENT) -> np.ndarray:
    """(cells, rows, 1): where the fine detail is repeated across the axis, along a whole run of cells."""
    from scipy.ndimage import binary_dilation, uniform_filter1d

    detail = detail.mean(axis=2, keepdims=True)
    detail = detail - uniform_filter1d(detail, _RIPPLE, axis=0)  # a smooth outline bends alike on both sides
    agreement = np.sign(detail) * np.sign(mirrored(detail, axis_cell))
    agreement[np.arange(len(detail)) < axis_cell + 1] = 0  # so that each pair of cells counts once
    net, pairs = (
        _RUN * uniform_filter1d(each, _RUN, axis=0, mode="constant") for each in (agreement, agreement**2)
    )
    middles = net > score * np.sqrt(np.maximum(pairs, 1))
    one_side = binary_dilation(middles, np.ones((_RUN, 1, 1), bool))
    return one_side | (mirrored(one_side.astype(float), axis_cell) > 0)


def _beside(profile: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    cells = np.arange(profile.shape[-3])
    before = profile.take(cells - lag, axis=-3, mode="clip")
    after = profile.take(cells + lag, axis=-3, mode="clip")
    return before, after


def _heights(profile: np.ndarray) -> np.ndarray:
    """Of each cell, above the two beside it."""
    before, after = _beside(profile, 1)
    return profile - (before + after) / 2


def is_steady(parts: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """Cells that stand out equally in each run of the views. `scatter` is the noise of the runs' mean."""
    heights = np.sort(_heights(parts), axis=0)
    spread = np.minimum(heights[-1] - heights[1], heights[-2] - heights[0])  # an edge may cross one run
    height = np.abs(np.median(heights, axis=0))
    return (spread < _LEVEL * height + _SCORE * scatter) & (height > _SCORE * scatter)


def is_spike(profile: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """Cells that stand out of a straight line through the two on either side."""
    before, after = _beside(profile, 1)
    far_before, far_after = _beside(profile, 2)
    step = 2 * (after - before) - (far_after - far_before)
    bend = (after + before) - (far_after + far_before)
    flanks = np.maximum(np.abs(step), np.abs(bend))
    return flanks < _LEVEL * np.abs(_heights(profile)) + _SCORE * scatter


def is_smoother_without(profile: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Where taking out the `errors` leaves far less roughness. Cutting off a real peak leaves more."""
    from scipy.ndimage import uniform_filter1d

    before, after = (
        uniform_filter1d(_heights(_heights(each)) ** 2, _RIPPLE, axis=-3)
        for each in (profile, profile - errors)
    )
    return after < before / 2
