"""The air beside the object, which shows the open beam."""

import warnings

import numpy as np

_LEVEL = 0.03  # the most that air falls, as a share, from the detector's edge to the band within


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
    top, margin = np.quantile(level, 0.98, method="lower"), 4 * scatter
    outer, inner = level[:, [0, -1]], level[:, [1, -2]]
    if top <= 0 or not ((outer > 0.7 * top) & (inner > (1 - _LEVEL) * outer - margin)).any():
        return None
    air = np.abs(level - top) <= _LEVEL * top + margin
    return np.median(profile.transpose(1, 0, 2)[:, air], axis=1)
