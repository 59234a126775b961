"""FBP's weights: how much of the turn each view stands for, and how rays measured twice are shared."""

import numpy as np

from gpurecon.geometry.beams import Geometry
from gpurecon.geometry.coverage import Coverage

_TURN = 2 * np.pi
_TAPER = np.radians(20)


def _rise(position: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(position, 0, 1)) ** 2


def ray_weights(geometry: Geometry) -> np.ndarray:
    """(views, detectors), in radians. The weights of a ray and its opposite add up to one view's width.

    Any arcs that the angles leave out, and the overhang of an offset detector, are faded smoothly, so
    that full, short, uneven and half-fan scans are all one case.
    """
    angles, index, gaps, _, missing = Coverage.of(geometry.angles_deg)
    spans = np.where(missing, np.median(gaps), gaps)
    widths = ((spans + np.roll(spans, 1)) / 2 / np.bincount(index))[index]

    def presence(view: np.ndarray, position: np.ndarray) -> np.ndarray:
        fade = np.ones(np.broadcast(view, position).shape)
        for start, length in zip((angles + spans / 2)[missing], (gaps - spans)[missing], strict=True):
            past = (view - start) % _TURN
            fade *= _rise(np.minimum(past - length, _TURN - past) / _TAPER)
        half, overhang = geometry.detectors * geometry.pitch / 2, abs(geometry.offset)
        if overhang > geometry.pitch / 2:
            fade *= _rise((half - np.abs(position - geometry.offset)) / (2 * min(overhang, half - overhang)))
        return fade

    view, position = np.radians(geometry.angles_deg)[:, None], geometry.cell_positions
    own = presence(view, position) + 1e-12
    opposite = presence(view + np.pi - 2 * geometry.fan_angles_rad(position), -position)
    return widths[:, None] * own / (own + opposite)
