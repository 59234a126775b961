"""Views whose pictures had moved on the detector, and resampling them back. Lengths are in mm there."""

import collections
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import as_volume, hand_back, to_host
from gpurecon.geometry import ConeBeam
from gpurecon.scan import Scan
from gpurecon.threads import on_threads

_LOBES = 4  # of Lanczos's kernel; with fewer, a moved channel is less sharp than the others


class Moves(NamedTuple):
    """What belongs at (u, v) was recorded at (u, v)·(1 + stretch) + (across + bend·u², up).

    Each is (channels, views). A stack's rows are not stretched.
    """

    across: np.ndarray
    up: np.ndarray
    stretch: np.ndarray
    bend: np.ndarray

    @classmethod
    def of_shifts(cls, shifts: np.ndarray) -> "Moves":
        """For a detector that had moved by (channels, views, 2)."""
        across, up = np.moveaxis(-shifts, 2, 0)
        return cls(across, up, 0 * up, 0 * up)

    def of_views(self, views: np.ndarray) -> "Moves":
        return Moves(*(each[:, views] for each in self))

    def added_to(self, other: "Moves | None") -> "Moves":
        return self if other is None else Moves(*map(np.add, self, other))

    def rows_read(self, rows: np.ndarray, spacing: float, heights: np.ndarray | None) -> np.ndarray:
        """(rows, channels, views). `heights` are the v of a cone's rows."""
        rises = self.up + (0 if heights is None else np.multiply.outer(heights, self.stretch))
        return rows[:, None, None] + rises / spacing


def taps(places: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples that are read for each place, and their weights. The edges are repeated."""
    places = places.clip(0, size - 1)
    sources = np.add.outer(np.arange(1 - _LOBES, _LOBES + 1), np.floor(places).astype(int))
    weights = np.sinc(sources - places) * np.sinc((sources - places) / _LOBES)
    return sources.clip(0, size - 1), (weights / weights.sum(axis=0)).astype(np.float32)


def between_rows(values: np.ndarray, sources: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of (rows, channels, views, cells), by taps that are (rows, channels, views)."""
    channels, views = np.indices(values.shape[1:3])
    total = np.zeros((sources.shape[1], *values.shape[1:]), np.float32)
    for rows, shares in zip(sources, weights, strict=True):
        total += shares[..., None] * values[rows, channels, views]
    return total


def _with_values(scan: Scan, sinogram: np.ndarray, weights: np.ndarray | None) -> Scan:
    shape = scan.sinogram.shape
    return scan.replace(
        sinogram=hand_back(sinogram.reshape(shape), scan.sinogram, torch=False),
        weights=None if weights is None else weights.reshape(shape),
    )


def _on_host(scan: Scan) -> tuple[np.ndarray, np.ndarray | None]:
    weights = None if scan.weights is None else as_volume(to_host(scan.weights)).copy()
    return as_volume(to_host(scan.filled_sinogram())).copy(), weights


def moved_back_across(scan: Scan, moves: Moves) -> Scan:
    """Cells for which nothing was recorded are masked."""
    geometry = scan.geometry
    cells = geometry.detectors
    sinogram, weights = _on_host(scan)
    starts = cells * np.arange(geometry.views)[:, None]
    for channel in np.flatnonzero(moves.across.any(axis=1) | moves.stretch.any(axis=1)):
        across, _, stretch, bend = (each[channel, :, None] for each in moves)
        u = geometry.cell_positions
        places = np.arange(cells) + (across + u * (stretch + u * bend)) / geometry.pitch
        sources, shares = taps(places, cells)
        sources += starts

        def move(lines: np.ndarray, sources: np.ndarray = sources, shares: np.ndarray = shares) -> None:
            lines[:] = np.einsum("tvc,tvc->vc", lines.take(sources), shares)

        collections.deque(on_threads(move, sinogram[:, channel]), 0)
        if weights is not None:
            nearest = np.rint(places).astype(int)
            was_recorded = (nearest >= 0) & (nearest < cells)
            own = np.take_along_axis(weights[:, channel], nearest.clip(0, cells - 1)[None], axis=2)
            weights[:, channel] = own * was_recorded
    return _with_values(scan, sinogram, weights)


def row_spacing(scan: Scan) -> float:
    """On the detector."""
    geometry = scan.geometry
    if isinstance(geometry, ConeBeam):
        return geometry.row_pitch
    return (scan.slice_spacing or 0) * geometry.magnification or geometry.pitch


def moved_back(scan: Scan, moves: Moves) -> Scan:
    scan = moved_back_across(scan, moves)
    heights = scan.geometry.row_positions if isinstance(scan.geometry, ConeBeam) else None
    rows = np.arange(scan.slices or 1)
    places = moves.rows_read(rows, row_spacing(scan), heights)
    if len(rows) == 1 or (places == rows[:, None, None]).all():
        return scan
    sinogram, weights = _on_host(scan)
    if weights is not None:
        nearest = np.rint(places).astype(int).clip(0, len(rows) - 1)
        weights = np.take_along_axis(weights, nearest[..., None], axis=0)
    return _with_values(scan, between_rows(sinogram, *taps(places, len(rows))), weights)
