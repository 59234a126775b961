"""FBP's weights: how much of the turn each view stands for, and how rays measured twice are shared."""

import numpy as np

from gpurecon.geometry.beams import Geometry
from gpurecon.geometry.cone import ConeBeam
from gpurecon.geometry.coverage import Coverage

_TURN = 2 * np.pi
_TAPER = np.radians(20)
_FADING_SHARE = 0.4  # of a helix's window, at each end
_BINS_PER_VIEW = 8


def _rise(position: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(position, 0, 1)) ** 2


def overhang_fade(geometry: Geometry, position: np.ndarray) -> np.ndarray:
    half = geometry.detectors * geometry.pitch / 2
    overhang = abs(geometry.offset)
    if overhang <= geometry.pitch / 2:
        return np.ones_like(position)
    return _rise((half - np.abs(position - geometry.offset)) / (2 * min(overhang, half - overhang)))


def ray_weights(geometry: Geometry) -> np.ndarray:
    """(views, detectors), in radians. The weights of a ray and its opposite add up to one view's width.

    Any arcs that the angles leave out, and the overhang of an offset detector, are faded smoothly, so
    that full, short, uneven and half-fan scans are all one case. Where some lines were never measured,
    the others count more, which keeps the image's level.
    """
    angles, index, gaps, _, missing = Coverage.of(geometry.angles_deg)
    spans = np.where(missing, np.median(gaps), gaps)
    widths = ((spans + np.roll(spans, 1)) / 2 / np.bincount(index))[index]

    def presence(view: np.ndarray, position: np.ndarray) -> np.ndarray:
        fade = np.ones(np.broadcast(view, position).shape)
        for start, length in zip((angles + spans / 2)[missing], (gaps - spans)[missing], strict=True):
            past = (view - start) % _TURN
            fade *= _rise(np.minimum(past - length, _TURN - past) / _TAPER)
        return fade * overhang_fade(geometry, position)

    view = np.radians(geometry.angles_deg)[:, None]
    position = np.append(geometry.cell_positions, 0)
    own = presence(view, position) + 1e-12
    opposite = presence(view + np.pi - 2 * geometry.fan_angles_rad(position), -position)
    weights = widths[:, None] * own / (own + opposite)
    covered = weights[:, -1].sum() / np.pi  # of the lines through the axis
    return weights[:, :-1] / (covered if covered < 0.98 else 1)


def unmeasured_arc_deg(geometry: Geometry, shown: np.ndarray) -> float:
    """The directions in which no view measures a line through the inner part of the field of view.

    `shown` says which views count.
    """
    geometry = geometry.upright()
    coverage = Coverage.of(geometry.angles_deg[shown])
    half = geometry.detectors * geometry.pitch / 2
    view = np.linspace(0, _TURN, 1440, endpoint=False)[:, None]
    reach = 0.6 * (half + abs(geometry.offset))
    position = np.array([0, np.copysign(reach, geometry.offset)])
    opposite = coverage.lacks(view + np.pi - 2 * geometry.fan_angles_rad(position))
    return float(
        180
        * (coverage.lacks(view) & (opposite | (np.abs(position + geometry.offset) > half))).mean(axis=0).max()
    )


def unmeasured_heights(helix: ConeBeam, heights: np.ndarray, shown: np.ndarray) -> np.ndarray:
    """For each height on the axis, the degrees of 180 in which no `shown` view measures a line through it."""
    low, high = helix.beam_limits
    step = helix.angle_step_deg
    arcs = np.full(len(heights), 180.0)
    for index, z in enumerate(heights):
        above = z - helix.view_heights
        directions = np.sort(helix.angles_deg[shown & (above >= low) & (above <= high)] % 180)
        if len(directions):
            gaps = np.diff(directions, append=directions[0] + 180)
            arcs[index] = (gaps - step)[gaps > 3 * step].sum()
    return arcs


def _window(helix: ConeBeam, z: float, radius: float) -> np.ndarray:
    """How much each view counts at height z: 1 in the beam's middle, and 0 where it misses the slice.

    If that would leave lines unmeasured, the window is widened to the nearest views that measure them all.
    """
    low, high = helix.beam_limits
    distance = np.abs(z - helix.view_heights - (low + high) / 2)
    arc = np.pi + 2 * np.abs(helix.fan_angles_rad(helix.cell_positions)).max() + 2 * _TAPER
    if abs(helix.offset) > helix.detectors * helix.pitch / 8:  # the overhang is measured once in a turn
        arc = _TURN + 2 * _TAPER
    needed = np.sort(distance)[min(int(np.degrees(arc) / helix.angle_step_deg), helix.views - 1)]
    half = max((high - low) / 2 * (1 - radius / helix.source_to_axis / 2), 1.02 * needed)
    return _rise((1 - distance / half) / _FADING_SHARE)


def helical_weights(helix: ConeBeam, z: float, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The views for the slice at height z, and their `ray_weights`, in proportion to the window."""
    window = _window(helix, z, radius)
    step = np.radians(helix.angle_step_deg)
    views = np.flatnonzero(window)
    window = window[views]
    angles = np.radians(helix.angles_deg[views]) % _TURN

    # The window summed over all turns, as a function of the angle, linear from one view to the next.
    bins = round(_BINS_PER_VIEW * _TURN / step)
    below, share = np.divmod(angles * bins / _TURN, 1)
    places = np.concatenate([below, below + 1]).astype(int) % bins
    masses = [window * (1 - share), window * share]
    deposits = np.bincount(places, np.concatenate(masses), bins)
    shifts = range(1 - _BINS_PER_VIEW, _BINS_PER_VIEW)
    summed = np.sum(
        [np.roll(deposits, shift) * (1 - abs(shift) / _BINS_PER_VIEW) for shift in shifts], axis=0
    )

    def measured(angle: np.ndarray, position: np.ndarray) -> np.ndarray:
        return np.interp(angle, np.arange(bins) * _TURN / bins, summed, period=_TURN) * overhang_fade(
            helix, position
        )

    view = angles[:, None]
    position = helix.cell_positions
    total = measured(view, position) + measured(view + np.pi - 2 * helix.fan_angles_rad(position), -position)
    width = _BINS_PER_VIEW * _TURN / bins
    return views, width * window[:, None] * overhang_fade(helix, position) / (total + 1e-12)
