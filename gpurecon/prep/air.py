"""The air beside the object, which shows the open beam."""

import warnings

import numpy as np

from gpurecon.arrays import Array, module_of, to_host
from gpurecon.prep.gains import cell_spread

_LEVEL = 0.03  # the most that air differs from the brightest, as a share
_DARKEST_AIR = 0.6  # of the flat; a darker edge may as well lie in a very wide object
_MOST_FALL = 0.05  # from the outermost band of air to the next, however uneven the cells are
_LEAST_SHADOW = 0.03  # with less there is no object, and what fills the view may be a slab
_LEAST_CHANGE = 0.003  # of the open beam; less is not worth following


def _band(cells: int) -> int:
    return max(1, round(cells / 40))


def open_beam_in_air(counts: np.ndarray) -> np.ndarray | None:
    """Each channel's reading in air, from (rows, channels, views, detectors); None if no edge is in air."""
    width = _band(counts.shape[-1])
    if counts.shape[-1] < 4 * width:
        return None
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a row may hold no value
        bands = np.nanmean(
            counts[..., : counts.shape[-1] // width * width].reshape(*counts.shape[:3], -1, width), axis=-1
        )
        # An object may reach the edge in some views, so the brighter half of them counts.
        total = np.nan_to_num(np.nansum(bands, axis=1, keepdims=True))
        rough = (np.roll(total, 1, axis=2) + np.roll(total, -1, axis=2)) / 2  # not chosen by its own noise
        chosen = np.where(rough >= np.median(rough, axis=2, keepdims=True), bands, np.nan)
        profile = np.nan_to_num(np.nanmean(chosen, axis=2))
        scatter = np.nanmedian(np.abs(np.diff(total, axis=2, append=total[:, :, :1]))) / np.sqrt(
            total.shape[2] / 2
        )
    level = profile.sum(axis=1)
    top = np.quantile(level, 0.98, method="lower")
    margin = 4 * scatter
    fall = (
        _LEVEL / 4 + 2 * np.median(cell_spread(np.log(np.maximum(level, 1e-9)), axis=1))
        if level.shape[1] > 4
        else 0
    )
    outer = level[:, [0, -1]]
    inner = level[:, [1, -2]]
    if top <= 0 or not ((outer > 0.7 * top) & (inner > (1 - min(fall, _MOST_FALL)) * outer - margin)).any():
        return None
    air = np.abs(level - top) <= _LEVEL * top + margin
    return np.median(profile.transpose(1, 0, 2)[:, air], axis=1)


def _in_air(outer: np.ndarray, inner: np.ndarray, uneven: float) -> tuple[np.ndarray, np.ndarray]:
    """Where an edge is level, as air is; and its noise's variance.

    The transmissions are (edges, views), with two edges for each row. `uneven` is the spread of a band's
    gain.
    """
    from scipy.ndimage import uniform_filter1d

    views = outer.shape[1]
    level = np.median(outer, axis=1, keepdims=True)
    fall = (outer - inner) / np.maximum(level, 1e-6)
    noise = np.median(np.abs(np.diff(fall)), axis=1, keepdims=True) / 0.954
    span = max(3, views // 12)
    fall -= np.minimum(
        np.quantile(fall, 0.4, axis=1, keepdims=True) + noise / 4, 4 * uneven
    )  # gains, and a panel's shading
    air = np.abs(fall) < 0.01 + 5 * noise
    air &= uniform_filter1d(fall, span, axis=1) < 0.005 + 3 * noise / np.sqrt(span)
    seen = np.maximum(air.sum(axis=1, keepdims=True), 1)
    air &= ((fall * air).sum(axis=1, keepdims=True) / seen < 0.002 + 3 * noise / np.sqrt(seen)) & (
        seen > views / 4
    )
    air &= level > max(_DARKEST_AIR, 0.85 * level.max())
    # Blur makes neighbouring bands alike, so the noise is also taken between a row's two edges.
    between = np.median(np.abs(np.diff(outer[::2] - outer[1::2])), axis=1, keepdims=True) / 0.954
    both = np.repeat(air[::2].any(axis=1) & air[1::2].any(axis=1), 2)[:, None]
    return air, np.maximum(noise * level, np.repeat(between, 2, axis=0) * both) ** 2 / 2


def _clear_changes(flux: np.ndarray, noise: np.ndarray, confirmed: np.ndarray) -> np.ndarray:
    """Of each view's flux over the usual: its drift and its jitter, each only if it is more than noise.

    A single view's leap counts only if it is `confirmed`.
    """
    from scipy.signal import savgol_filter

    span = max(5, len(flux) // 4 | 1)
    drift = savgol_filter(flux, span, 2) - 1
    variance = noise.mean()
    jitter = flux - 1 - drift
    drift *= np.mean(drift**2) > max(12 * variance / span, _LEAST_CHANGE**2)
    power = np.median(jitter**2) / 0.455
    share = 1 - variance / power if power > max(2.5 * variance, _LEAST_CHANGE**2) else 0
    return 1 + drift + jitter * np.where(confirmed & (np.abs(jitter) > 5 * np.sqrt(noise) + 0.01), 1, share)


def _flux(values: np.ndarray, air: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """For each view, over the usual. Each edge has a level of its own."""
    flux = np.ones(values.shape[1])
    views = np.flatnonzero(air.any(axis=0))
    for _ in range(2):
        levels = air * ((air * values).sum(axis=1) / np.maximum((air * flux).sum(axis=1), 1e-9))[:, None]
        total = np.maximum(levels.sum(axis=0)[views], 1e-9)
        flux = np.interp(range(len(flux)), views, (air * values).sum(axis=0)[views] / total)
    noise = np.interp(range(len(flux)), views, (air * noise).sum(axis=0)[views] / total**2)
    return _clear_changes(flux, noise, air.sum(axis=0) >= min(2, air.any(axis=1).sum()))


def _scales(
    edges: np.ndarray, shares: np.ndarray, darkest: np.ndarray, brightest: np.ndarray, uneven: np.ndarray
) -> np.ndarray:
    """(channels, views), from (2 bands, channels, edges, views) transmissions that share a flux."""
    channels = edges.shape[1]
    views = edges.shape[3]
    pooled = np.einsum("c,bcev->bev", shares, edges)
    air, noise = _in_air(pooled[0], pooled[1], float(np.linalg.norm(shares * uneven)))
    if air.any(axis=0).mean() < 0.5:
        return np.ones((channels, views))
    scales = np.tile(_flux(pooled[0], air, noise), (channels, 1))
    for channel in np.flatnonzero(shares):
        values = edges[0, channel] / scales[channel]
        own_noise = noise / shares[channel]
        if channels > 1:
            own_noise = np.maximum(own_noise, np.median(np.diff(values) ** 2, axis=1, keepdims=True) / 0.91)
            scales[channel] *= _flux(values, air, own_noise)
        level = (edges[0, channel] / scales[channel])[air].mean()
        if level < 1 and darkest @ shares > (1 - _LEAST_SHADOW) * (brightest @ shares):
            continue
        if level < 1:  # shaded edges say nothing of the rest
            level = np.clip(brightest[channel] - 3 * np.sqrt(own_noise.mean() / views), level, 1)
        error = np.hypot(
            np.sqrt((air * own_noise).sum()) / air.sum(), uneven[channel] / np.sqrt(air.any(axis=1).sum())
        )
        if abs(level - 1) > _LEAST_CHANGE + 4 * error:
            scales[channel] *= level
    return np.maximum(scales, 0.01)


def flux_in_air(passed: Array, beam: np.ndarray, picture: bool) -> np.ndarray:
    """What to multiply the flat by in each view, (rows, channels, views, 1); 1 where the air shows no change.

    passed: (rows, channels, views, detectors) transmissions. beam: (rows, channels) photons in the flat.
    A `picture`'s rows are judged together.
    """
    rows, channels, views, cells = passed.shape
    width = _band(passed.shape[3])
    if views < 8 or cells < 8 * width:
        return np.ones((rows, channels, views, 1), np.float32)
    starts = (0, cells - width, width, cells - 2 * width)
    bands = to_host(module_of(passed).stack([passed[..., at : at + width].mean(axis=3) for at in starts]))
    edges = bands.reshape(2, 2, rows, channels, views).transpose(0, 3, 2, 1, 4)
    profile = to_host(passed.mean(axis=2))
    scales = np.empty((rows, channels, views, 1), np.float32)
    banded = profile[..., : cells // width * width].reshape(rows, channels, -1, width).mean(axis=3)
    brightest = np.quantile(banded, 0.95, axis=2)
    uneven = cell_spread(np.log(np.maximum(profile, 1e-9)), axis=2) / np.sqrt(width)
    for own in [slice(None)] if picture else (slice(row, row + 1) for row in range(rows)):
        shares = beam[own].sum(axis=0) / max(beam[own].sum(), 1e-30)
        found = _scales(
            edges[:, :, own].reshape(2, channels, -1, views),
            shares,
            banded[own].min(axis=(0, 2)),
            *(np.median(each[own], axis=0) for each in (brightest, uneven)),
        )
        scales[own] = found[..., None]
    return scales
