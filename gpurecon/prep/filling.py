"""Values for readings that are masked, which FBP and every step without weights need."""

import numpy as np

from gpurecon.arrays import Array, hand_back, module_of, to_host
from gpurecon.geometry import Geometry


def _interpolated(values: Array, masked: Array) -> tuple[Array, np.ndarray]:
    """`values` with masked cells interpolated along the last axis, and the gap's width at each of those."""
    mask = to_host(masked).reshape(-1, values.shape[-1])
    cells = np.arange(mask.shape[1], dtype=np.int32)
    line, cell = np.divmod(np.flatnonzero(mask), mask.shape[1])
    touched, within = np.unique(line, return_inverse=True)
    left = np.maximum.accumulate(np.where(mask[touched], -1, cells), axis=1)[within, cell]
    right = np.minimum.accumulate(np.where(mask[touched], len(cells), cells)[:, ::-1], axis=1)[:, ::-1][
        within, cell
    ]
    gaps = (right - left) * np.where((left < 0) | (right == len(cells)), 2.0, 1.0)
    left = np.where(left < 0, right, left)
    right = np.where(right == len(cells), left, right)
    usable = left < len(cells)
    share = np.where(right > left, (cell - left) / np.maximum(right - left, 1), 0)
    line, cell, left, right, from_left, from_right = (
        hand_back(part, values, torch=False)
        for part in (
            line,
            cell,
            left * usable,
            right * usable,
            ((1 - share) * usable).astype(np.float32),
            (share * usable).astype(np.float32),
        )
    )
    filled = module_of(values).where(masked, 0, values).reshape(mask.shape)
    filled[line, cell] = from_left * filled[line, left] + from_right * filled[line, right]
    return filled.reshape(values.shape), np.where(usable, gaps, np.inf)


def fill_masked(values: Array, masked: Array) -> Array:
    """`values` with masked cells interpolated along the detector; zero where a whole view is masked."""
    return _interpolated(values, masked)[0] if bool(masked.any()) else values


def fill_from_all_sides(values: Array, masked: Array) -> Array:
    """As `fill_masked`, from the rows above and below too. The narrower gap counts more."""
    if not bool(masked.any()):
        return values
    exchanged = (3, 1, 2, 0)
    mask = to_host(masked)
    at = np.unravel_index(np.flatnonzero(mask), mask.shape)
    filled, across = _interpolated(values, masked)
    columns, places = np.unique(at[3], return_inverse=True)
    touched = hand_back(columns, values, torch=False)
    other, gaps = _interpolated(
        *(each[..., touched].transpose(exchanged).copy() for each in (values, masked))
    )
    upward = np.empty_like(gaps)
    upward[np.lexsort([at[axis] for axis in exchanged[::-1]])] = gaps
    share = upward**-2 / np.maximum(upward**-2 + across**-2, 1e-30)
    share, places, *index = (
        hand_back(part, values, torch=False) for part in (share.astype(np.float32), places, *at)
    )
    filled[tuple(index)] += share * (other.transpose(exchanged)[(*index[:3], places)] - filled[tuple(index)])
    return filled


def fill_views(values: Array, blank: np.ndarray) -> Array:
    """`values` with the views that are `blank`, (…, views, 1), interpolated from those before and after."""
    if not blank.any():
        return values
    exchanged = (*range(values.ndim - 2), values.ndim - 1, values.ndim - 2)
    masked = hand_back(np.broadcast_to(blank, values.shape).transpose(exchanged).copy(), values, torch=False)
    return fill_masked(values.transpose(exchanged).copy(), masked).transpose(exchanged).copy()


def without_masked_values(sinogram: Array, weights: Array | None, geometry: Geometry) -> Array:
    """What has no weight is filled in, whatever it held. A cone's rows may stand in for each other."""
    picture = geometry.crosses_slices
    if weights is None or float(weights.min()) > 0:
        return sinogram
    masked = weights == 0
    blank = to_host(masked.all(axis=-1, keepdims=True))
    if picture:
        blank = blank & blank.all(axis=0)
    masked &= ~hand_back(blank, masked, torch=False)
    filled = (fill_from_all_sides if picture else fill_masked)(sinogram, masked)
    angles = geometry.angles_deg
    order = (
        geometry.path_order
        if geometry.is_helical
        else np.argsort((angles - angles.min()) % 360, kind="stable")
    )
    if not blank.any() or (np.abs(np.diff(order)) == 1).all():
        return fill_views(filled, blank)
    there, back = (hand_back(each, filled, torch=False) for each in (order, np.argsort(order)))
    return fill_views(filled[..., there, :], blank[..., order, :])[..., back, :].copy()
