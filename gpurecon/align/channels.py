"""Finding how a channel has moved against the first, from the edges that both show in their views.

Channels differ in contrast, so each edge may have a strength of its own. Only its place must agree.
"""

import math
from typing import NamedTuple

import numpy as np

from gpurecon.align.moves import Moves, moved_back, row_spacing
from gpurecon.arrays import as_volume, to_host
from gpurecon.errors import check_type
from gpurecon.geometry import ConeBeam, Geometry
from gpurecon.scan import Scan

_MOST_VOLTAGES = 4
_MOST_CELLS = 512
_VIEWS = (32, 360)
_MOST_VALUES = 2**17
_MOST_ROWS = 24
_FEWEST_CELLS = 16
_FEWEST_ROWS = 6  # to tell a move along z
_BLURS = (5.0, 2.5, 1.3)  # cells
_MOST_STEPS = 6  # at each blur
_SETTLED_CELLS = 0.02
_WINDOW = 2.5  # blurs, within which an edge has one strength
_UNLIKE_SHARE = 0.1  # of an edge's slope, by which its shape may differ between channels
_LEAST_CELLS = 0.25  # a smaller move is not told from a difference in contrast
_LEAST_PART = 0.08  # cells; a smaller part of a move is left out
_SCORE = 5.0
_SECTORS = 16


class ChannelMove(NamedTuple):
    """In mm at the axis."""

    axis: float = 0.0  # towards higher cells
    x: float = 0.0  # of the specimen
    y: float = 0.0
    zoom: float = 0.0  # the magnification's change, as a share
    z: float = 0.0

    def in_views(self, geometry: Geometry) -> np.ndarray:
        """(4, views): the parts of `Moves`."""
        place = complex(self.x, self.y) * np.exp(-1j * np.radians(geometry.angles_deg))
        across = (self.axis + place.real) * geometry.magnification
        up = np.full(geometry.views, self.z * geometry.magnification)
        # Oblique rays pass the axis nearer the source, where all is larger.
        obliquity = (geometry.source_distance * geometry.magnification) ** -2 / (1 + geometry.is_curved)
        bend = place.real * geometry.magnification * obliquity
        return np.stack([across, up, self.zoom - place.imag / geometry.source_distance, bend])

    def described(self, length_unit: str) -> str:
        unit = "mm" if length_unit == "mm" else "cells"
        parts = []
        if self.x or self.y or self.z:
            parts.append(f"the specimen had moved by ({self.x:.3g}, {self.y:.3g}, {self.z:.3g}) {unit}")
        if self.axis:
            parts.append(
                f"the axis by {self.axis:.3g} {unit}"
                if parts
                else f"the axis had moved by {self.axis:.3g} {unit}"
            )
        if self.zoom:
            parts.append(f"the magnification differed by {self.zoom:+.2%}")
        return ", and ".join(parts)


def moves_of(found: list[ChannelMove], geometry: Geometry) -> Moves:
    return Moves(*np.stack([each.in_views(geometry) for each in found], axis=1))


def _small_pair(scan: Scan, channel: int) -> Scan:
    """The first channel and this one: some of its own views, the middle rows, and cells that are joined."""
    geometry = scan.geometry
    factor = math.ceil(geometry.detectors / _MOST_CELLS)
    sinogram = as_volume(scan.sinogram)
    high = max(1, min(factor, len(sinogram) // _MOST_ROWS))
    count = min(len(sinogram) // high, _MOST_ROWS) * high
    rows = range((len(sinogram) - count) // 2, (len(sinogram) + count) // 2)
    index = np.s_[rows.start : rows.stop, 0 : channel + 1 : channel]
    views = geometry.path_order
    lines = to_host(sinogram[index])
    if scan.weights is not None:
        weights = to_host(as_volume(scan.weights)[index])
        views = views[weights[:, 1].max(axis=(0, 2))[views] > 0] if weights[:, 1].any() else views
        lines = Scan(lines, geometry.select_rows(rows), weights=weights).filled_sinogram()
    cells = geometry.detectors // factor
    views = views[:: math.ceil(len(views) / np.clip(_MOST_VALUES / (cells * count / high), *_VIEWS))]
    lines = lines[:, :, views, : cells * factor].reshape(-1, high, 2, len(views), cells, factor)
    geometry = geometry.select_views(views).select_rows(rows).with_joined_cells(factor)
    if isinstance(geometry, ConeBeam):
        geometry = geometry.with_joined_rows(high)
    spacing = high * row_spacing(scan) / geometry.magnification
    return Scan(lines.mean(axis=(1, 5)), geometry, slice_spacing=spacing)


def _reaches(pair: Scan) -> np.ndarray:
    """For each part of a move, the cells by which one unit of it moves the detector's edge."""
    geometry = pair.geometry
    along = geometry.magnification / geometry.pitch
    return np.array([along, along, along, geometry.detectors / 2, geometry.magnification / row_spacing(pair)])


def _equations(pair: Scan, move: ChannelMove, blur: float) -> tuple[np.ndarray, np.ndarray]:
    """Of a Gauss-Newton step, in `_reaches`: the Hessian, and each view's share of the gradient."""
    from scipy.ndimage import gaussian_filter

    geometry = pair.geometry
    lines = moved_back(pair, moves_of([ChannelMove(), move], geometry)).sinogram
    has_rows = len(lines) >= _FEWEST_ROWS
    along_z = min(blur, 2.0) if has_rows else 0.5
    slopes = gaussian_filter(lines, (along_z, 0, 0, blur), order=(0, 0, 0, 1), mode="nearest")
    first, own = slopes.swapaxes(0, 1).astype(float)

    def local(values: np.ndarray) -> np.ndarray:
        return gaussian_filter(values, (_WINDOW * along_z, 0, _WINDOW * blur), mode="nearest", truncate=3)

    def strength(values: np.ndarray) -> np.ndarray:
        return local(values**2) + 1e-3 * np.mean(values**2) + 1e-60

    first *= np.sqrt(strength(own) / strength(first))
    mean = (first + own) / 2
    residual = first - own
    energy = strength(mean)
    unlike = local(residual**2)
    weights = 1 / (unlike + np.median(unlike) + _UNLIKE_SHARE**2 * energy)
    weights[..., : round(blur)] = weights[..., -round(blur) :] = 0

    def without_own_shape(values: np.ndarray) -> np.ndarray:
        return values - mean * local(values * mean) / energy

    angles = np.radians(geometry.angles_deg)[:, None]
    places = geometry.cell_positions / (geometry.detectors * geometry.pitch / 2)

    def columns(values: np.ndarray) -> np.ndarray:
        across = without_own_shape(np.gradient(values, axis=2))
        up = np.zeros_like(across)
        if has_rows:
            up[2:-2] = without_own_shape(np.gradient(values, axis=0))[2:-2]
        return np.stack([across, across * np.cos(angles), across * np.sin(angles), across * places, up])

    # The two channels' noise is independent, so it adds nothing to their product.
    one, other = columns(first), columns(own)
    both = weights * (one + other) / 2
    products = np.einsum("arvc,brvc->ab", weights * one, other)
    return (products + products.T) / 2, np.einsum("arvc,rvc->va", both, residual)


def _refined(pair: Scan, cells: np.ndarray, blur: float) -> tuple[np.ndarray, np.ndarray]:
    """The move's parts, and their standard errors."""
    reaches = _reaches(pair)
    for _ in range(_MOST_STEPS):
        hessian, gradients = _equations(pair, ChannelMove(*cells / reaches), blur)
        sizes, axes = np.linalg.eigh(hessian)
        inverse = axes / np.maximum(sizes, 1e-3 * np.abs(sizes).max() + 1e-60) @ axes.T
        step = np.clip(inverse @ gradients.sum(axis=0), -2 * blur, 2 * blur)
        cells = cells + step
        if np.abs(step).max() < _SETTLED_CELLS * blur:
            break
    # Neighbouring views share their errors, so the scatter is that of whole sectors.
    sectors = np.array([part.sum(axis=0) for part in np.array_split(gradients, _SECTORS)]) @ inverse
    return cells, np.hypot(math.sqrt(_SECTORS) * sectors.std(axis=0, ddof=1), step)


def _stands_out_of_noise(pair: Scan, blur: float) -> bool:
    """Judged before any fit, which would follow the noise. Noise is what differs from view to view."""
    _, gradients = _equations(pair, ChannelMove(), blur)
    variances = (np.diff(gradients, axis=0) ** 2).sum(axis=0) / 2
    return bool((gradients.sum(axis=0) ** 2 > _SCORE**2 * variances).any())


def _shares_seen(pair: Scan, cells: np.ndarray, blur: float) -> np.ndarray:
    """How far each part of a move carries the object's edges. A cylinder's stay put when it rises."""
    hessian, _ = _equations(pair, ChannelMove(*cells / _reaches(pair)), blur)
    return np.sqrt(np.clip(2 * np.diag(hessian) / (abs(hessian[0, 0]) + 1e-60), 1e-6, 1))


def _found_move(pair: Scan) -> ChannelMove:
    """Less blur tells neighbouring edges apart, until noise takes over."""
    if pair.geometry.views < _SECTORS or pair.geometry.detectors < _FEWEST_CELLS:
        return ChannelMove()
    reaches = _reaches(pair)
    cells = np.zeros(len(reaches))
    errors = cells + np.inf
    blurs = np.unique(np.clip(_BLURS, None, max(_BLURS[-1], pair.geometry.detectors / 20)))[::-1]
    if not _stands_out_of_noise(pair, blurs[0]):
        return ChannelMove()
    for blur in blurs:
        finer, its_errors = _refined(pair, cells, blur)
        if np.linalg.norm(its_errors) > np.linalg.norm(errors):
            break
        cells, errors = finer, its_errors
        if np.abs(cells).max() < _LEAST_PART:
            break
    least = _LEAST_CELLS / _shares_seen(pair, cells, blurs[-1])
    if not (np.abs(cells) > np.maximum(least, _SCORE * errors)).any():
        return ChannelMove()
    is_kept = np.abs(cells) > np.maximum(_LEAST_PART, 2 * errors)
    is_kept[1:3] = is_kept[1:3].any()
    return ChannelMove(*np.where(is_kept, cells / reaches, 0).tolist())


def find_channel_moves(scan: Scan) -> list[ChannelMove]:
    """One for each channel. It is all zero unless the channel has clearly moved."""
    return [ChannelMove(), *(_found_move(_small_pair(scan, each)) for each in range(1, scan.channels))]


def notes_on(found: list[ChannelMove], scan: Scan) -> list[str]:
    return [
        f"channel {channel} was lined up with channel 0: {move.described(scan.length_unit)}"
        for channel, move in enumerate(found)
        if any(move)
    ]


def may_have_moved(channels: int, bin_edges_kev: tuple[float, ...] | None) -> bool:
    """Energy bins share their rays. A few channels with no edges may be voltages, or a detector's layers."""
    return 1 < channels <= _MOST_VOLTAGES and bin_edges_kev is None


def line_up(scan: Scan) -> Scan:
    """Find channels whose specimen, axis or magnification has moved against the first, and move them back.

    Returns a new scan, whose notes say what was found. Moves of under a quarter of a cell are left.
    """
    check_type("scan", scan, Scan, "a gr.Scan")
    found = find_channel_moves(scan)
    notes = notes_on(found, scan)
    lined_up = moved_back(scan, moves_of(found, scan.geometry)) if notes else scan
    return lined_up.replace(notes=(*scan.notes, *notes))
