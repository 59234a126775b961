"""Resampling views onto a level, upright detector, since FBP must filter along lines of one height."""

import math
from dataclasses import replace

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.base import Backend
from gpurecon.backends.lazy import assign, computed, taken
from gpurecon.backends.operands import Warp, cubic_taps
from gpurecon.geometry import ConeBeam, Geometry, PosedCone, changed
from gpurecon.solver.problem import Problem

_VALUES_AT_ONCE = 2**22

Shears = list[list[tuple[Array, Array]]]


def _taps(backend: Backend, places: np.ndarray, axis: int) -> list[tuple[Array, Array]]:
    """Flat indices and weights that read each (cell, row) at its place along `axis`, or the nearest."""
    sources, weights = cubic_taps(places.clip(0, places.shape[axis] - 1))
    index = [np.broadcast_to(own, sources.shape) for own in np.indices(places.shape)]
    index[axis] = sources
    flat = np.ravel_multi_index(index, places.shape, mode="clip")
    return [
        (backend.xp.asarray(at.ravel()), backend.asarray(share.reshape(-1, 1)))
        for at, share in zip(flat, weights, strict=True)
    ]


def values_to_unroll(cone: ConeBeam, channels: int) -> int:
    """Beside the result: the taps, and some views before and after a shear."""
    cells = cone.rows * cone.detectors
    return 24 * cells + 2 * channels * cells * min(cone.views, _VALUES_AT_ONCE // (channels * cells) + 1)


def is_level(geometry: Geometry) -> bool:
    return geometry.is_upright and not (isinstance(geometry, ConeBeam) and geometry.roll_deg)


def levelled(cone: ConeBeam) -> ConeBeam:
    if not cone.is_upright:
        return cone.upright()
    middle = (cone.offset + 1j * cone.row_offset) * np.exp(1j * math.radians(cone.roll_deg))
    return changed(cone, roll_deg=0, offset=middle.real, row_offset=middle.imag)


def shears_of(backend: Backend, cone: ConeBeam) -> Shears:
    """Along z within each detector column, and then along the rows."""
    roll = math.radians(cone.roll_deg)
    level = levelled(cone)
    across, up = level.cell_places()
    u = cone.cell_positions
    v = cone.row_positions
    rows = ((up - u[:, None] * math.sin(roll)) / math.cos(roll) - v[0]) / cone.row_pitch
    cells = (across * math.cos(roll) + up * math.sin(roll) - u[0]) / cone.pitch
    return [_taps(backend, rows, axis=1), _taps(backend, cells, axis=0)]


def unrolled(problem: Problem, cone: ConeBeam, shears: Shears | None = None) -> Problem:
    backend = problem.backend
    shears = shears or shears_of(backend, cone)
    sinogram = backend.xp.empty(problem.sinogram.shape, np.float32)
    count = _VALUES_AT_ONCE // problem.sinogram[0].size + 1
    for first in range(0, cone.views, count):
        views = slice(first, first + count)
        values = backend.asarray(problem.sinogram[views]).reshape(
            -1, cone.detectors * cone.rows, problem.channels
        )
        for taps in shears:
            values = computed(sum(taken(values, at, 1) * share for at, share in taps))
        assign(sinogram[views], values.reshape(-1, *sinogram.shape[1:]))
    return replace(problem, geometry=levelled(cone), sinogram=sinogram, weights=None)


def set_upright(problem: Problem, cone: PosedCone, upright: ConeBeam) -> Problem:
    backend = problem.backend
    warp = Warp.onto(cone, upright).undone()
    warp = replace(warp, matrices=backend.asarray(warp.matrices))
    sinogram = backend.xp.empty((cone.views, *warp.written, problem.channels), np.float32)
    count = _VALUES_AT_ONCE // problem.sinogram[0].size + 1
    for first in range(0, cone.views, count):
        views = slice(first, first + count)
        own = replace(warp, matrices=warp.matrices[views])
        assign(sinogram[views], backend.warped(backend.asarray(problem.sinogram[views]), own))
    return replace(problem, geometry=upright, sinogram=sinogram, weights=None)
