"""Flat and dark fields, from the frames that were taken of them. These are small, and stay on the host."""

from typing import Any

import numpy as np

from gpurecon.arrays import as_float32, to_host
from gpurecon.errors import InputError
from gpurecon.prep.kinds import unwrapped

_STRAY = 5  # times the deviation that nine in ten readings stay under
_LEAST_CHANGE = 0.003  # of the open beam; less is not worth following
_PATTERN_CELLS = 9  # a beam that moves changes no finer pattern than this


def _as_picture(field: np.ndarray, rows: int, channels: int, detectors: int) -> np.ndarray:
    """A field that is one or more pictures of the detector, as (frames, rows, channels, detectors)."""
    if field.shape == (rows, channels, detectors):
        return field[None]
    if field.shape == (rows, detectors):
        return np.broadcast_to(field[None, :, None], (1, rows, channels, detectors))
    if field.shape[1:] == (rows, detectors) and channels in (1, len(field)):
        return field[:, :, None] if channels == 1 else field.swapaxes(0, 1)[None]
    return field


def frames_of(name: str, values: Any, shape: tuple[int, ...], picture: bool) -> np.ndarray:
    """A flat or dark field as (…, channels, frames, detectors), for counts of this shape."""
    field = to_host(as_float32(name, values, finite=False))
    *leading, views, detectors = shape
    channels = leading[-1]
    if picture:
        field = _as_picture(field, leading[0], channels, detectors)
    if field.shape in ((), (channels,), (channels, 1, 1)):
        frames = field.reshape(-1, 1, 1)
    elif field.shape in ((detectors,), (channels, detectors)):
        frames = field.reshape(-1, 1, detectors)
    elif picture and field.shape == (1, *leading, detectors):
        frames = field[0, :, :, None]
    elif field.shape[-1] == detectors and field.shape[:-2] in (tuple(leading), (channels,)):
        frames = field
    elif field.shape[-1] == detectors and channels == 1 and field.ndim == 2:
        frames = field[None]
    elif field.shape[1:] == (*leading, detectors):
        frames = np.moveaxis(field, 0, -2)
    elif field.shape == (*leading, detectors):
        frames = field[..., None, :]
    elif field.shape[-2:] in ((views, 1), (views, detectors)) and field.shape[:-2] in ((), (1,), (channels,)):
        frames = field
    else:
        raise InputError(
            f"{name} has shape {field.shape}; for counts of shape {shape} it must be a number, "
            f"({channels},), ({channels}, {detectors}) or a stack of frames ({channels}, frames, {detectors})"
            + f", or a picture of ({leading[0]} rows, [channels,] {detectors})"
            * picture
        )
    return np.broadcast_to(frames, (*leading, frames.shape[-2], detectors))


def _mean(frames: np.ndarray, kept: np.ndarray) -> np.ndarray:
    total = np.where(kept, frames, 0).sum(axis=-2, keepdims=True, dtype=float)
    with np.errstate(invalid="ignore"):
        return total / kept.sum(axis=-2, keepdims=True)


def _sound(frames: np.ndarray, flat: bool) -> np.ndarray:
    """Which readings are finite, no stray hits, and for a flat not in a frame that was taken in the dark."""
    kept = np.isfinite(frames)
    if frames.shape[-2] < 2:
        return kept
    frames = np.where(kept, frames, np.nan_to_num(_mean(frames, kept))).astype(np.float32)
    if flat:
        level = np.median(frames, axis=-1, keepdims=True)
        kept &= level >= 0.1 * np.quantile(level, 0.75, axis=-2, keepdims=True, method="higher")
        frames = frames / np.maximum(np.abs(level), 1e-30)
    usual = np.quantile(frames, 0.5, axis=-2, keepdims=True, method="lower")  # a stray hit only adds
    excess = frames - usual
    scatter = np.quantile(np.abs(excess), 0.9, axis=(-2, -1), keepdims=True)
    return kept & (np.abs(excess) <= _STRAY * scatter + (0.05 if flat else 0.05 * np.abs(usual) + 3))


def mean_of_frames(frames: np.ndarray, *, flat: bool = False) -> np.ndarray:
    """Over the last axis but one, of the readings that are sound."""
    frames = unwrapped(frames)[0]
    return _mean(frames, _sound(frames, flat))


def _changes(frames: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Each frame over the mean, with its noise smoothed away; exactly 1 where it shows no change."""
    from scipy.ndimage import uniform_filter1d

    with np.errstate(all="ignore"):
        ratio = frames / mean
    ratio = np.where(
        np.isfinite(ratio) & (mean > 0.1 * np.nanmax(mean, axis=-1, keepdims=True)), ratio, np.nan
    )
    level = np.nan_to_num(_mean(ratio.swapaxes(-1, -2), np.isfinite(ratio).swapaxes(-1, -2)), nan=1).swapaxes(
        -1, -2
    )
    pattern = np.nan_to_num(ratio - level)
    planes = (-2, -1)
    noise = np.mean(np.diff(pattern, axis=-1, append=0) ** 2, axis=planes, keepdims=True) / 2
    pattern = uniform_filter1d(pattern, _PATTERN_CELLS, axis=-1)

    def if_clear(change: np.ndarray, cells: int) -> np.ndarray:
        power = np.mean(change**2, axis=planes, keepdims=True)
        return change * (power > np.maximum(4 * noise / cells, _LEAST_CHANGE**2))

    return 1 + if_clear(level - 1, frames.shape[-1] // 4 + 1) + if_clear(pattern, _PATTERN_CELLS)


def flat_over_views(frames: np.ndarray, at: np.ndarray, taken_at: np.ndarray) -> np.ndarray:
    """The open beam in the views numbered `at`, between frames that were taken at the view numbers given.

    It has one view if the frames show no change.
    """
    frames = unwrapped(frames)[0]
    kept = _sound(frames, True)
    times = np.unique(taken_at)
    mean = _mean(frames, kept)
    if len(times) == 1:
        return mean
    if len(times) < len(taken_at):
        groups = [
            _mean(frames[..., own, :], kept[..., own, :]) for own in (taken_at == time for time in times)
        ]
        frames = np.concatenate(groups, axis=-2)
    else:
        frames = np.where(kept, frames, np.nan)[..., np.argsort(taken_at), :]
    if ((changes := _changes(frames, mean)) == 1).all():
        return mean
    place = np.interp(at, times, np.arange(len(times)))
    before = np.minimum(place.astype(int), len(times) - 2)
    share = place[:, None]
    share = share - before[:, None]
    return mean * (changes[..., before, :] * (1 - share) + changes[..., before + 1, :] * share)


def likely_times(frames: np.ndarray, views: int) -> np.ndarray:
    """The view at which each frame was taken, where nothing says.

    As many frames as views are one for each. Two halves that differ more than the frames within them were
    taken before and after the scan.
    """
    count = frames.shape[-2]
    if count == views:
        return np.arange(views, dtype=float)
    times = np.zeros(count)
    if count % 2 == 0:
        bands = np.stack(
            [
                part.mean(axis=-1)
                for part in np.array_split(np.nan_to_num(frames), min(8, frames.shape[-1]), axis=-1)
            ],
            -1,
        )
        steps = np.abs(np.diff(bands, axis=-2)).mean(axis=(*range(bands.ndim - 2), -1))
        if steps[count // 2 - 1] > 3 * np.delete(steps, count // 2 - 1).max(initial=0):
            times[count // 2 :] = views - 1
    return times
