"""Finding detector cells that are dead or hot."""

from collections.abc import Iterator

import numpy as np

from gpurecon.arrays import Array, hand_back, module_of, to_host
from gpurecon.prep.filling import fill_masked

_RADIUS = 5  # columns on each side to compare with; runs of bad ones up to this long are found
_LEAST_FAULT = 0.2  # in log units: smaller gain errors make rings, and are ring suppression's job
_WIDEST_WIRE = 3  # cells; a wider one shows its round profile
_CLIFF = 8  # times the steps beside it; the edge of a rod on the axis reaches 4


def neighbours(values: Array, radius: int, axis: int = -1) -> Array:
    """`values` shifted by −radius to +radius along `axis`, mirrored at the ends, on a new first axis."""
    xp = module_of(values)
    size = values.shape[axis]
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


def _share_changing(signal: Array) -> np.ndarray:
    """For each cell, the share of the views in which it reads something else than in the one before."""
    return to_host((signal[..., 1:, :] != signal[..., :-1, :]).astype(np.float32).mean(axis=-2))


def _stuck_runs(profile: np.ndarray, changing: np.ndarray) -> Iterator[slice]:
    """Of one detector row: cells that never change, beside cells that do and that read something else."""
    steps = np.abs(np.diff(profile, prepend=profile[0], append=profile[-1]))  # into each cell
    edges = np.flatnonzero(np.diff(changing == 0, prepend=False, append=False))
    for first, end in zip(edges[::2], edges[1::2], strict=True):
        sides = [(first - 1, first, first - 1)] * int(first > 0) + [(end, end, end + 1)] * int(
            end < len(profile)
        )
        if not sides or min(changing[beside] for beside, _, _ in sides) < 0.5:
            continue
        sharp = [steps[at] > 3 * steps[beyond] for _, at, beyond in sides]
        leap = max(steps[at] for _, at, _ in sides)
        level = np.median(profile[first:end])
        if len(sides) == 1 and abs(level) < 0.05:  # air may be saturated or clipped
            dead = leap > 0.3 and all(sharp)
        else:  # metal on the axis may stop every photon, but it has flanks
            dead = leap > 0.05 and (all(sharp) or level < max(profile[beside] for beside, _, _ in sides))
        if dead:
            yield slice(first, end)


def _runs_between_cliffs(profile: np.ndarray, noise: float) -> Iterator[slice]:
    steps = np.diff(profile)
    cells = len(profile)
    sizes = np.pad(np.abs(steps), 1, mode="reflect")
    cliffs = np.flatnonzero(
        sizes[1:-1] > np.maximum(_LEAST_FAULT, _CLIFF * np.maximum(np.maximum(sizes[:-2], sizes[2:]), noise))
    ).tolist()
    while cliffs:
        first = cliffs.pop(0)
        if cliffs and steps[first] * steps[cliffs[0]] < 0 and cliffs[0] - first < cells / 3:
            last = cliffs.pop(0)
            shadow = np.flatnonzero(profile > 0.05)
            # Metal on the axis is as steep, where it stops every photon.
            if not (steps[first] > 3 and abs(first + last + 1 - shadow[0] - shadow[-1]) <= 3):
                yield slice(first + 1, last + 1)
        elif min(first, cells - first) < cells / 4:
            end = slice(first + 1) if first < cells / 2 else slice(first + 1, cells)
            if abs(np.median(profile[end])) > _LEAST_FAULT:  # which is not air
                yield end


def find_bad_regions(sinogram: Array, signal: Array, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Dead and hot runs of columns of any width, each (…, channels, 1, detectors), beyond those `known`."""
    dead = np.zeros_like(known)
    hot = np.zeros_like(known)
    views, cells = sinogram.shape[-2:]
    if views < 8 or cells <= 2 * _RADIUS:
        return dead, hot
    profiles = to_host(sinogram.mean(axis=-2))
    changing = _share_changing(signal)
    steps = np.abs(np.diff(profiles))
    suspect = (steps.max(axis=-1) > _LEAST_FAULT) | (changing == 0).any(axis=-1)
    for row in zip(*np.nonzero(suspect), strict=True):
        profile = profiles[row]
        noise = float(np.median(np.abs(np.diff(profiles[row], 2))))
        for run in (*_stuck_runs(profile, changing[row]), *_runs_between_cliffs(profile, noise)):
            (hot if np.median(profile[run]) < -_LEAST_FAULT else dead)[(*row, 0, run)] = True
    return dead & ~known, hot & ~known & ~dead


def without_false_gains(open_beam: np.ndarray, sinogram: Array) -> np.ndarray:
    """What to multiply a flat by where it has a spike that the views lack: a stray hit in its only frame."""
    mean = np.log(open_beam.mean(axis=-2, keepdims=True))
    spike = mean - np.median(neighbours(mean, _RADIUS), axis=0)
    if sinogram.shape[-1] <= 2 * _RADIUS or not (np.abs(spike) > 0.05).any():
        return np.ones_like(mean)
    around = neighbours(to_host(sinogram.mean(axis=-2, keepdims=True)), _RADIUS)
    excess = around[_RADIUS] - np.median(around, axis=0)
    slope = np.median(np.abs(np.diff(around, axis=0)), axis=0)
    false = (np.abs(spike) > np.maximum(0.05, 3 * slope)) & (
        np.abs(excess - spike) < 0.3 * np.abs(spike) + slope
    )
    return np.exp(-spike * false)


def find_dead_among_rows(sinogram: Array, lit: Array) -> np.ndarray:
    """(rows, channels, 1, detectors): cells that read nothing, or never change, unlike those above and below.

    A mere difference in level does not count, since a flat plate makes one in every view.
    """
    lit = to_host(lit.mean(axis=-2, keepdims=True))
    dead = (lit < 0.02) & (np.quantile(neighbours(lit, 2 * _RADIUS, axis=0), 0.75, axis=0) > 0.7)
    if sinogram.shape[-2] < 8:
        return dead
    low, high = (to_host(end(axis=-2, keepdims=True)) for end in (sinogram.min, sinogram.max))
    moving = np.median(neighbours(high - low, _RADIUS, axis=0), axis=0) > 0
    apart = np.abs(high - np.median(neighbours((low + high) / 2, _RADIUS, axis=0), axis=0)) > 0.05
    return dead | ((high == low) & moving & apart)


def find_wire_on_axis(dark: np.ndarray, sinogram: Array, signal: Array, axis_cell: float) -> np.ndarray:
    """Of the `dark` columns, a narrow run on the axis that still counts photons. A thin wire has no flanks.

    The axis may not have been found yet, so the middle of the object's shadow counts as well.
    """
    wire = np.zeros_like(dark)
    if not dark.any():
        return wire
    profiles = to_host(sinogram.mean(axis=-2))
    changing = _share_changing(signal)
    for row in zip(*np.nonzero(dark.any(axis=(-2, -1))), strict=True):
        shadow = np.flatnonzero(profiles[row] > 0.05)
        middles = np.array([axis_cell, (shadow[0] + shadow[-1]) / 2 if len(shadow) else axis_cell])
        ends = np.flatnonzero(np.diff(dark[row][0], prepend=False, append=False))
        for first, end in ends.reshape(-1, 2):
            is_centred = np.abs((first + end - 1) / 2 - middles).min() <= 0.5
            is_counting = changing[row][first:end].min() > 0.5
            wire[row][0, first:end] = is_centred and is_counting and end - first <= _WIDEST_WIRE
    return wire
