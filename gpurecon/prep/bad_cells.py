"""Finding detector cells that are dead or hot, and filling in for them."""

import numpy as np

from gpurecon.arrays import Array, hand_back, module_of, to_host

_RADIUS = 5  # columns on each side to compare with; runs of bad ones up to this long are found
_LEAST_FAULT = 0.2  # in log units: smaller gain errors make rings, and are ring suppression's job
_LEAST_OUTLIER = 0.7  # a factor of two in counts


def neighbours(values: Array, radius: int, axis: int = -1) -> Array:
    """`values` shifted by −radius to +radius along `axis`, mirrored at the ends, on a new first axis."""
    xp, size = module_of(values), values.shape[axis]
    index = np.pad(np.arange(size), radius, mode="reflect")
    return xp.stack(
        [xp.take(values, xp.asarray(index[i : i + size]), axis=axis) for i in range(2 * radius + 1)]
    )


def find_bad_columns(sinogram: Array, seen: Array, finite: Array, dead: np.ndarray) -> tuple[np.ndarray, ...]:
    """Dead and hot columns, each (…, channels, 1, detectors), beyond those already known as `dead`.

    A fault stays in its column in every view, while an object moves. The exception is an object on the
    axis, so a dark column counts only if it reads almost nothing, or is off by a factor of over 3.
    """
    xp = module_of(sinogram)
    lit = to_host((seen | ~finite).astype(np.float32).mean(axis=-2, keepdims=True))
    dead = dead | ((lit < 0.02) & (np.quantile(neighbours(lit, 2 * _RADIUS), 0.75, axis=0) > 0.7))
    if sinogram.shape[-2] < 8 or sinogram.shape[-1] <= 2 * _RADIUS:
        return dead, np.zeros_like(dead)

    sinogram = fill_masked(sinogram, ~finite | hand_back(dead, sinogram, torch=False))
    profile = to_host(sinogram.mean(axis=-2, keepdims=True))
    steps = to_host(xp.abs(sinogram[..., 1:] - sinogram[..., :-1]).mean(axis=-2, keepdims=True))
    steps = np.concatenate([steps, steps[..., -1:]], axis=-1)
    uncertainty = np.median(neighbours(steps, _RADIUS), axis=0) / np.sqrt(sinogram.shape[-2])
    around = neighbours(profile, _RADIUS)
    excess = profile - np.median(around, axis=0)
    roughness = np.median(np.abs(np.diff(around, axis=0)), axis=0)
    odd = np.abs(excess) > np.maximum(_LEAST_FAULT, 8 * np.maximum(roughness, uncertainty))
    # A dense wire on the axis has soft flanks; a fault has none.
    jump = np.abs(np.diff(around, axis=0))
    odd &= np.minimum(jump[:_RADIUS].max(axis=0), jump[_RADIUS:].max(axis=0)) > 0.7 * np.abs(excess)
    swing = to_host(sinogram.max(axis=-2, keepdims=True) - sinogram.min(axis=-2, keepdims=True))
    stuck = (
        (swing == 0) & (np.quantile(neighbours(swing, _RADIUS), 0.5, axis=0) > 0) & (np.abs(excess) > 0.05)
    )
    return dead | (odd & (excess > 1.1)) | (stuck & (excess > 0)), (odd | stuck) & (excess < 0) & ~dead


def find_dead_among_rows(sinogram: Array, lit: Array) -> np.ndarray:
    """(rows, channels, 1, detectors): cells that read nothing, or never change, unlike those above and below.

    A mere difference in level does not count, since a flat plate makes one in every view.
    """
    lit = to_host(lit.astype(np.float32).mean(axis=-2, keepdims=True))
    dead = (lit < 0.02) & (np.quantile(neighbours(lit, 2 * _RADIUS, axis=0), 0.75, axis=0) > 0.7)
    if sinogram.shape[-2] < 8:
        return dead
    low, high = (to_host(end(axis=-2, keepdims=True)) for end in (sinogram.min, sinogram.max))
    moving = np.median(neighbours(high - low, _RADIUS, axis=0), axis=0) > 0
    apart = np.abs(high - np.median(neighbours((low + high) / 2, _RADIUS, axis=0), axis=0)) > 0.05
    return dead | ((high == low) & moving & apart)


def find_outliers(sinogram: Array, seen: Array) -> Array:
    """Readings far brighter than their neighbours and the open beam, or zero among bright ones."""
    xp = module_of(sinogram)
    if min(sinogram.shape[-2:]) < 5:
        return xp.zeros_like(seen)
    found = []
    for values, lit in zip(*(a.reshape(-1, *a.shape[-2:]) for a in (sinogram, seen)), strict=True):
        beside, in_time = neighbours(values, 2), neighbours(values, 1, axis=0)
        around = xp.stack([beside[0], beside[1], beside[3], beside[4], in_time[0], in_time[2]])
        low, high = around.min(axis=0), around.max(axis=0)
        margin = xp.maximum(4 * (high - low), _LEAST_OUTLIER)
        too_bright = values < xp.minimum(low - margin, -_LEAST_OUTLIER)
        found.append(too_bright | (~lit & (values > high + 3 + margin)))
    return xp.stack(found).reshape(sinogram.shape)


def _interpolated(values: Array, masked: Array) -> tuple[Array, np.ndarray]:
    """`values` with masked cells interpolated along the last axis, and the gap's width at each of those."""
    mask = to_host(masked).reshape(-1, values.shape[-1])
    cells, (line, cell) = np.arange(mask.shape[1], dtype=np.int32), np.nonzero(mask)
    touched, within = np.unique(line, return_inverse=True)
    left = np.maximum.accumulate(np.where(mask[touched], -1, cells), axis=1)[within, cell]
    right = np.minimum.accumulate(np.where(mask[touched], len(cells), cells)[:, ::-1], axis=1)[:, ::-1][
        within, cell
    ]
    gaps = (right - left) * np.where((left < 0) | (right == len(cells)), 2.0, 1.0)
    left, right = np.where(left < 0, right, left), np.where(right == len(cells), left, right)
    usable = left < len(cells)
    share = np.where(right > left, (cell - left) / np.maximum(right - left, 1), 0)
    line, cell, left, right, from_left, from_right = (
        hand_back(part, values, torch=False)
        for part in (
            line, cell, left * usable, right * usable,
            ((1 - share) * usable).astype(np.float32), (share * usable).astype(np.float32),
        )
    )  # fmt: skip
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
    exchanged, at = (3, 1, 2, 0), np.nonzero(to_host(masked))
    filled, across = _interpolated(values, masked)
    other, gaps = _interpolated(values.transpose(exchanged).copy(), masked.transpose(exchanged).copy())
    upward = np.empty_like(gaps)
    upward[np.lexsort([at[axis] for axis in exchanged[::-1]])] = gaps
    share = upward**-2 / np.maximum(upward**-2 + across**-2, 1e-30)
    share, *index = (hand_back(part, values, torch=False) for part in (share.astype(np.float32), *at))
    filled[tuple(index)] += share * (other.transpose(exchanged)[tuple(index)] - filled[tuple(index)])
    return filled
