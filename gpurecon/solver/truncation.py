"""Objects that are wider than the detector. Each view is taken to go on as a disc's would."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpurecon.arrays import to_host
from gpurecon.backends.lazy import joined, lazy
from gpurecon.geometry import FanBeam, Geometry, changed
from gpurecon.solver.problem import Problem

_LEAST_EDGE = 0.08  # of the line integrals in the middle; a lower edge counts as air
_LEAST_VIEWS = 0.03  # the share of a row's views in which the object must reach the edge
_SHORTEST, _LONGEST = 0.1, 1.0  # the overhang, in half widths of the detector
_WIDEST_FAN = math.radians(60)


def open_sides(geometry: Geometry) -> list[int]:
    """The edges, 0 and 1, beyond which nothing is measured. An offset detector has only one."""
    is_offset = abs(geometry.offset) > geometry.detectors * geometry.pitch / 8
    return [int(geometry.offset > 0)] if is_offset else [0, 1]


def _middle(problem: Problem) -> Any:
    """(views, 1, rows, 1): the mean round the axis."""
    sinogram, geometry = lazy(problem.sinogram), problem.geometry
    first, end = (max(0, round(geometry.axis_cell + side * geometry.detectors / 5)) for side in (-1, 1))
    return sinogram[:, first : end + 1].mean(axis=(1, 3), keepdims=True)


def _reach(ratio: Any) -> Any:
    """In half widths: how far a disc goes on whose edge value is `ratio` of its middle one."""
    ratio = np.clip(ratio, 0, 0.9)
    return np.clip((1 - ratio * ratio) ** -0.5 - 1, _SHORTEST, _LONGEST)


def _half_width(geometry: Geometry) -> float:
    return geometry.detectors / 2 + abs(geometry.offset) / geometry.pitch


def with_overhang(problem: Problem) -> Problem:
    geometry, sinogram = problem.geometry, lazy(problem.sinogram)
    if geometry.detectors < 8:
        return problem
    pairs = (sinogram[:, :2], sinogram[:, -2:])  # of which the lower counts, since one may be faulty
    edges = np.stack([to_host(pair.mean(axis=3)).min(axis=1) for pair in pairs], axis=1)
    middle = to_host(_middle(problem))[..., 0]
    edges = edges[:, open_sides(geometry)].max(axis=1)
    steps = np.abs(to_host((sinogram[:, 0] - sinogram[:, 1]).mean(axis=2)))
    between_cells = np.median(steps)
    # A detector's blur hides noise between cells, and not between views.
    between_views = np.median(np.abs(np.diff(edges, axis=0))) if len(edges) > 1 else 0
    noise = np.clip(between_views, between_cells, 3 * between_cells)
    row_noise = np.maximum(noise, np.median(steps, axis=0))  # a dim row has more than the rest
    reached = edges > np.maximum(_LEAST_EDGE * np.abs(middle).mean(axis=0).max(), 5 * row_noise)
    if not (rows := reached.mean(axis=0) > _LEAST_VIEWS).any():
        return problem
    ratios = (edges / np.maximum(middle[:, 0], np.median(middle) + 1e-20))[:, rows]
    cells = _reach(np.quantile(ratios, 0.8)) * _half_width(geometry)
    if isinstance(geometry, FanBeam):
        cells = min(cells, _WIDEST_FAN * geometry.source_to_detector / geometry.pitch - _half_width(geometry))
    return replace(problem, overhang=max(0, math.ceil(cells)))


def extended(problem: Problem) -> Problem:
    """On a detector that is wider by the overhang."""
    backend, geometry, cells = problem.backend, problem.geometry, problem.overhang
    middle, half, sides = _middle(problem), _half_width(geometry), open_sides(geometry)
    beyond, parts = np.arange(1, cells + 1)[:, None, None] / half, [problem.sinogram]
    for side in sides:
        edge = lazy(problem.sinogram[:, -2:] if side else problem.sinogram[:, :2]).mean(axis=1, keepdims=True)
        reach = np.minimum(_reach(edge.mean(axis=3, keepdims=True) / np.maximum(middle, 1e-20)), cells / half)
        places = lazy(backend.asarray(beyond if side else beyond[::-1]))
        parts.insert(
            2 * side, edge * np.sqrt(np.maximum(1 - places * (places + 2) / (reach * (reach + 2)), 0))
        )
    moved = (2 * sum(sides) - len(sides)) * cells * geometry.pitch / 2
    wider = changed(
        geometry, detectors=geometry.detectors + len(sides) * cells, offset=geometry.offset + moved
    )
    return replace(problem, geometry=wider, sinogram=joined(parts, axis=1), weights=None, overhang=0)
