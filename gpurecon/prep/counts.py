"""Flat and dark correction, and the logarithm."""

from typing import Any

import numpy as np

from gpurecon.arrays import Array, as_float32, hand_back, module_of, to_host
from gpurecon.errors import InputError
from gpurecon.prep.bad_cells import (
    fill_from_all_sides,
    fill_masked,
    find_bad_columns,
    find_dead_among_rows,
    find_outliers,
)
from gpurecon.prep.report import Repairs


def mean_of_frames(frames: np.ndarray) -> np.ndarray:
    """Over the last axis but one, of the values that are finite."""
    finite = np.isfinite(frames)
    total = np.where(finite, frames, 0).sum(axis=-2, keepdims=True, dtype=float)
    with np.errstate(invalid="ignore"):
        return total / finite.sum(axis=-2, keepdims=True)


def _as_picture(field: np.ndarray, rows: int, channels: int, detectors: int) -> np.ndarray:
    """A field that is one or more pictures of the detector, as (frames, rows, channels, detectors)."""
    if field.shape == (rows, channels, detectors):
        return field[None]
    if field.shape == (rows, detectors):
        return np.broadcast_to(field[None, :, None], (1, rows, channels, detectors))
    if field.shape[1:] == (rows, detectors) and channels in (1, len(field)):
        return field[:, :, None] if channels == 1 else field.swapaxes(0, 1)[None]
    return field


def _per_cell(name: str, values: Any, shape: tuple[int, ...], picture: bool) -> np.ndarray:
    """A flat or dark field, averaged over its frames, as (…, channels, 1, detectors)."""
    field = to_host(as_float32(name, values, finite=False))
    *leading, _, detectors = shape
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
    else:
        raise InputError(
            f"{name} has shape {field.shape}; for counts of shape {shape} it must be a number, "
            f"({channels},), ({channels}, {detectors}) or a stack of frames ({channels}, frames, {detectors})"
            + f", or a picture of ({leading[0]} rows, [channels,] {detectors})"
            * picture
        )
    return np.broadcast_to(mean_of_frames(frames), (*leading, 1, detectors)).astype(np.float32)


def _indices(found: np.ndarray, axis: int) -> tuple[int, ...]:
    return tuple(np.unique(np.nonzero(found)[axis]).tolist())


def line_integrals(
    counts: Array, flat: Any, dark: Any, repair: bool, picture: bool
) -> tuple[Array, Array, Repairs]:
    """−log((counts − dark) / (flat − dark)), its weights, and what had to be repaired.

    With `picture`, the first axis is a detector's rows, whose neighbours may stand in for each other.
    """
    xp = module_of(counts)
    floor = _per_cell("dark", 0 if dark is None else dark, counts.shape, picture)
    open_beam = _per_cell("flat", flat, counts.shape, picture) - floor
    blind = ~(open_beam > 0) | np.isinf(open_beam)
    if blind.all():
        raise InputError("flat − dark is nowhere positive; flat is the reading with nothing in the beam")

    def beside_counts(values: np.ndarray) -> Array:
        return hand_back(values, counts, torch=False)

    finite = xp.isfinite(counts)
    signal = xp.where(finite, counts - beside_counts(np.where(blind, 0, floor)), 0)
    seen = signal > 0
    empty = to_host(~seen.any(axis=(-2, -1), keepdims=True)) | blind.all(axis=-1, keepdims=True)
    dead_rows = empty & ~empty.all(axis=0) if picture else np.zeros_like(empty)
    if empty.all():
        raise InputError("counts − dark is nowhere positive, so the scan holds no signal")
    # A reading of nothing is taken as half of the least that its channel did see.
    least = xp.where(seen, signal, np.float32("inf")).min(axis=(-2, -1), keepdims=True)
    signal = xp.where(seen, signal, xp.minimum(least / 2, 0.5))
    sinogram = xp.log(beside_counts(np.where(blind, 1, open_beam)) / signal)

    dead = blind | to_host(~finite.any(axis=-2, keepdims=True))
    hot = np.zeros_like(dead)
    if repair:
        dead, hot = find_bad_columns(sinogram, seen, finite, dead)
        if picture:
            dead = dead | find_dead_among_rows(sinogram, seen | ~finite)
            dead_rows = dead_rows | (dead.all(axis=-1, keepdims=True) & ~empty)
    fill = fill_from_all_sides if picture else fill_masked
    masked = ~finite | beside_counts(dead | hot | empty)
    sinogram = fill(sinogram, masked)
    outliers = find_outliers(sinogram, seen) & ~masked if repair else xp.zeros_like(masked)
    masked = masked | outliers
    repairs = Repairs(
        dead_columns=_indices(dead & ~empty & ~dead_rows, -1),
        hot_columns=_indices(hot & ~empty, -1),
        empty_channels=_indices(empty & ~dead_rows, -3),
        dead_rows=_indices(dead_rows, 0),
        non_finite=int((~finite).sum()),
        outliers=int(outliers.sum()),
        zero_counts=int((~seen & ~masked).sum()),
        masked=int(masked.sum()),
    )
    if repairs.outliers:
        sinogram = fill(sinogram, masked)
    return sinogram, xp.where(masked, 0, signal), repairs
