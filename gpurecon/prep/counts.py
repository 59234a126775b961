"""From counts to line integrals: flat and dark correction, repairs, and the logarithm."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from gpurecon.arrays import Array, as_volume, count_of, hand_back, module_of, to_host
from gpurecon.errors import InputError, InputWarning
from gpurecon.geometry import Geometry
from gpurecon.prep import air, bad_cells, fields
from gpurecon.prep.blank_views import find_blank_views
from gpurecon.prep.by_rows import by_rows
from gpurecon.prep.dark_rows import find_dark_rows
from gpurecon.prep.few_counts import without_bias
from gpurecon.prep.filling import fill_from_all_sides, fill_masked, fill_views
from gpurecon.prep.kinds import unwrapped
from gpurecon.prep.report import Repairs
from gpurecon.prep.strays import find_strays

_DIMMEST_CELL = 0.02  # of the usual open beam; what reads less is outside the beam, or dead
_VIEWS_FOR_AIR = 64
_WELL_LIT = 0.9  # of the views, in which the brightest cells see a photon


class _Fields(NamedTuple):
    """Each is (…, channels, 1, detectors); the open beam may have a value for each view."""

    floor: np.ndarray
    beam: np.ndarray  # above the floor
    blind: np.ndarray


class _Faults(NamedTuple):
    """On the host, each with size 1 along the axes that it covers."""

    dead: np.ndarray
    hot: np.ndarray
    blank: np.ndarray


def _fields(counts: Array, flat: Any, dark: Any, picture: bool) -> _Fields:
    views = counts.shape[-2]
    floor = fields.mean_of_frames(
        fields.frames_of("dark", 0 if dark is None else dark, counts.shape, picture)
    )
    floor = floor.astype(np.float32)
    if flat is None:
        level = air.open_beam_in_air(
            as_volume(to_host(counts[..., :: -(-views // _VIEWS_FOR_AIR), :].copy()) - floor)
        )
        if level is None:
            raise InputError("there is no flat, and no air beside the object to take the open beam from")
        beam = np.broadcast_to(level[:, None, None], floor.shape).astype(np.float32)
    else:
        frames = fields.frames_of("flat", flat, counts.shape, picture)
        beam = fields.flat_over_views(frames, np.arange(views), fields.likely_times(frames, views))
        beam = beam.astype(np.float32) - floor
    lit = np.nan_to_num(beam, posinf=0).min(axis=-2, keepdims=True)
    if (blind := lit <= np.maximum(_DIMMEST_CELL * np.median(lit, axis=-1, keepdims=True), 0)).all():
        raise InputError("flat − dark is nowhere positive; flat is the reading with nothing in the beam")
    return _Fields(np.where(blind, 0, floor), np.where(blind, 1, beam), blind)


def _find_faults(
    sinogram: Array, signal: Array, seen: Array, finite: Array, blind: np.ndarray, geometry: Geometry
) -> _Faults:
    picture = geometry.crosses_slices
    xp = module_of(sinogram)
    known = hand_back(blind, sinogram, torch=False)
    sinogram = fill_masked(sinogram, ~finite | known)
    blank = find_blank_views(sinogram, xp.where(seen & ~known, signal, 0), picture)
    if len(shown := np.flatnonzero(~blank.any(axis=(*range(blank.ndim - 2), -1)))) < blank.shape[-2] and len(
        shown
    ):
        index = hand_back(shown, sinogram, torch=False)
        sinogram, signal, seen, finite = (
            xp.take(each, index, axis=-2) for each in (sinogram, signal, seen, finite)
        )

    def in_rows(
        sinogram: Array, signal: Array, seen: Array, finite: Array, blind: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        wide_dead, wide_hot = bad_cells.find_bad_regions(sinogram, signal, blind)
        dead, hot = bad_cells.find_bad_columns(sinogram, seen, finite, blind | wide_dead | wide_hot)
        dead = dead & ~bad_cells.find_wire_on_axis(dead & ~blind, sinogram, signal, geometry.axis_cell)
        return dead, hot, wide_hot

    dead, hot, wide_hot = by_rows(in_rows, sinogram, signal, seen, finite, blind)
    if picture:
        dead = dead | bad_cells.find_dead_among_rows(sinogram, seen | ~finite)
    return _Faults(dead & ~wide_hot, hot | wide_hot, blank)


def _logarithm(counts: Array, floor: Array, beam: Array) -> tuple[Array, ...]:
    """Line integrals; counts above the floor, with zeros raised and without; which are seen, and finite."""
    xp = module_of(counts)
    finite = xp.isfinite(counts)
    raw = xp.where(finite, counts - floor, 0)
    seen = raw > 0
    # A reading of nothing is taken as half of the least that its channel did see.
    least = xp.where(seen, raw, np.float32("inf")).min(axis=(-2, -1), keepdims=True)
    signal = xp.where(seen, raw, xp.minimum(least / 2, 0.5))
    return xp.log(beam / signal), signal, raw, seen, finite


def _is_well_lit(seen: Array) -> np.ndarray:
    """For each plane. Where even air often counts nothing, it cannot show the beam's strength."""
    lit_share = to_host(seen.mean(axis=-2))
    return np.quantile(lit_share, 0.95, axis=-1) > _WELL_LIT


def _indices(found: np.ndarray, axis: int) -> tuple[int, ...]:
    return tuple(np.unique(np.nonzero(found)[axis]).tolist())


def line_integrals(
    counts: Array, flat: Any, dark: Any, repair: bool, geometry: Geometry
) -> tuple[Array, Array, Repairs]:
    """−log((counts − dark) / (flat − dark)), its weights, and what had to be repaired.

    A cone's views are pictures, whose rows may stand in for each other.
    """
    picture = geometry.crosses_slices
    xp = module_of(counts)
    counts, wrapped = unwrapped(counts)
    if wrapped:
        warnings.warn(
            "many counts are far below zero, so they are taken as unsigned 16-bit values "
            "that were read as signed",
            InputWarning,
            stacklevel=3,
        )
    floor, beam, blind = _fields(counts, flat, dark, picture)

    def beside_counts(values: np.ndarray) -> Array:
        return hand_back(values, counts, torch=False)

    sinogram, signal, raw, seen, finite = by_rows(
        _logarithm, counts, beside_counts(floor), beside_counts(beam)
    )
    empty = to_host(~seen.any(axis=(-2, -1), keepdims=True)) | blind.all(axis=-1, keepdims=True)
    if empty.all():
        raise InputError("counts − dark is nowhere positive, so the scan holds no signal")

    if repair and picture:
        empty = empty | find_dark_rows(sinogram)
    dead = blind | to_host(~finite.any(axis=-2, keepdims=True))
    faults = _Faults(dead, np.zeros_like(dead), np.zeros((*dead.shape[:-2], counts.shape[-2], 1), bool))
    if repair:
        if ((mended := bad_cells.without_false_gains(beam, sinogram)) != 1).any():
            beam = beam * mended
            sinogram = sinogram + beside_counts(np.log(mended))
        faults = _find_faults(sinogram, signal, seen, finite, dead, geometry)
    fill = fill_from_all_sides if picture else fill_masked
    blank = faults.blank & ~empty
    masked = ~finite | beside_counts(faults.dead | faults.hot | empty)
    sinogram = fill_views(fill(sinogram, masked), blank)
    strays = 0
    scales = np.ones((*blank.shape[:-1], 1), np.float32)
    if repair:
        (found,) = by_rows(lambda *each: (find_strays(*each),), sinogram, signal, seen)
        found = found & ~masked & ~beside_counts(blank)
        if strays := count_of(found):
            masked = masked | found
            sinogram = fill(sinogram, masked)
        photons = np.where(empty, 0, beam).mean(axis=(-2, -1)).reshape(-1, counts.shape[-3])
        photons *= _is_well_lit(seen).reshape(photons.shape)
        (passed,) = by_rows(lambda lines: (xp.exp(-lines),), sinogram)
        scales = air.flux_in_air(as_volume(passed), photons, picture).reshape(scales.shape)
        del passed
        sinogram += beside_counts(np.log(scales))
    masked = masked | beside_counts(blank)
    beam = beam * scales if (scales != 1).any() else beam
    sinogram, signal = without_bias(sinogram, signal, raw, beside_counts(beam), masked)
    dead_rows = (
        (empty & ~empty.all(axis=0)) | (faults.dead.all(axis=-1, keepdims=True) & ~empty)
        if picture
        else np.zeros_like(empty)
    )
    repairs = Repairs(
        dead_columns=_indices(faults.dead & ~empty & ~dead_rows, -1),
        hot_columns=_indices(faults.hot & ~empty, -1),
        empty_channels=_indices(empty & ~dead_rows, -3),
        dead_rows=_indices(dead_rows, 0),
        non_finite=finite.size - count_of(finite),
        outliers=strays,
        zero_counts=count_of(~seen & ~masked),
        masked=count_of(masked),
        blank_views=_indices(blank, -2),
        rescaled_views=_indices((scales != 1) & ~empty, -2),
    )
    return sinogram, xp.where(masked, 0, signal), repairs
