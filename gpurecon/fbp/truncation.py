"""Objects that are wider than the detector. Each view is taken to go on as a disc's would."""

import math
from dataclasses import replace

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends.lazy import joined, lazy
from gpurecon.geometry import Geometry, changed
from gpurecon.solver.problem import Problem

_LEAST_EDGE = 0.08  # of the line integrals in the middle; a lower edge counts as air
_LEAST_VIEWS = 0.03  # the share of a row's views in which the object must reach the edge
_SHORTEST = 0.1  # the overhang, in half widths of the detector
_LONGEST = 1.0
_WIDEST_FAN = math.radians(60)


def _cells_off_axis(geometry: Geometry) -> float:
    return (geometry.detectors - 1) / 2 - geometry.axis_cell


def open_sides(geometry: Geometry) -> list[int]:
    """The edges, 0 and 1, beyond which nothing is measured. An offset detector has only one."""
    offset = _cells_off_axis(geometry)
    return [int(offset > 0)] if abs(offset) > geometry.detectors / 8 else [0, 1]


def _middle(problem: Problem) -> Array:
    """(views, 1, rows, 1): the mean round the axis."""
    geometry = problem.geometry
    first = max(0, round(geometry.axis_cell - geometry.detectors / 5))
    last = max(0, round(geometry.axis_cell + geometry.detectors / 5))
    return lazy(problem.sinogram)[:, first : last + 1].mean(axis=(1, 3), keepdims=True)


def _reach(ratio: Array) -> Array:
    """In half widths: how far a disc goes on whose edge value is `ratio` of its middle one."""
    ratio = np.clip(ratio, 0, 0.9)
    return np.clip((1 - ratio * ratio) ** -0.5 - 1, _SHORTEST, _LONGEST)


def _half_width(geometry: Geometry) -> float:
    return geometry.detectors / 2 + abs(_cells_off_axis(geometry))


def _edge_values(problem: Problem) -> np.ndarray:
    """(views, rows), on the higher open side. Of its last two cells the lower counts, lest one be faulty."""
    sinogram = lazy(problem.sinogram)
    pairs = (sinogram[:, :2], sinogram[:, -2:])
    edges = np.stack([to_host(pair.mean(axis=3)).min(axis=1) for pair in pairs], axis=1)
    return edges[:, open_sides(problem.geometry)].max(axis=1)


def _edge_noise(problem: Problem, edges: np.ndarray) -> np.ndarray:
    """For each row."""
    sinogram = lazy(problem.sinogram)
    steps = np.abs(to_host((sinogram[:, 0] - sinogram[:, 1]).mean(axis=2)))
    between_cells = np.median(steps)
    # A detector's blur hides noise between cells, and not between views.
    between_views = np.median(np.abs(np.diff(edges, axis=0))) if len(edges) > 1 else 0
    noise = np.clip(between_views, between_cells, 3 * between_cells)
    return np.maximum(noise, np.median(steps, axis=0))  # a dim row has more than the rest


def with_overhang(problem: Problem) -> Problem:
    geometry = problem.geometry
    if geometry.detectors < 8:
        return problem
    edges = _edge_values(problem)
    middle = to_host(_middle(problem))[..., 0]
    highest_air = np.maximum(_LEAST_EDGE * np.abs(middle).mean(axis=0).max(), 5 * _edge_noise(problem, edges))
    truncated_rows = (edges > highest_air).mean(axis=0) > _LEAST_VIEWS
    if not truncated_rows.any():
        return problem
    ratios = edges / np.maximum(middle[:, 0], np.median(middle) + 1e-20)
    cells = _reach(np.quantile(ratios[:, truncated_rows], 0.8)) * _half_width(geometry)
    cells = min(cells, geometry.cells_within(_WIDEST_FAN) - _half_width(geometry))
    return replace(problem, overhang=max(0, math.ceil(cells)))


def _continuation(problem: Problem, middle: Array, side: int) -> Array:
    """The line integrals in the overhang on one side."""
    half_width = _half_width(problem.geometry)
    beyond = np.arange(1, problem.overhang + 1)[:, None, None] / half_width
    last_cells = problem.sinogram[:, -2:] if side else problem.sinogram[:, :2]
    edge = lazy(last_cells).mean(axis=1, keepdims=True)
    ratio = edge.mean(axis=3, keepdims=True) / np.maximum(middle, 1e-20)
    reach = np.minimum(_reach(ratio), problem.overhang / half_width)
    places = lazy(problem.backend.asarray(beyond if side else beyond[::-1]))
    return edge * np.sqrt(np.maximum(1 - places * (places + 2) / (reach * (reach + 2)), 0))


def extended_geometry(geometry: Geometry, overhang: int) -> Geometry:
    sides = open_sides(geometry)
    moved = ((1 in sides) - (0 in sides)) * overhang * geometry.pitch / 2
    return changed(
        geometry, detectors=geometry.detectors + len(sides) * overhang, offset=geometry.offset + moved
    )


def extended(problem: Problem) -> Problem:
    """On a detector that is wider by the overhang."""
    sides = open_sides(problem.geometry)
    middle = _middle(problem)
    before = [_continuation(problem, middle, side=0)] if 0 in sides else []
    after = [_continuation(problem, middle, side=1)] if 1 in sides else []
    return replace(
        problem,
        geometry=extended_geometry(problem.geometry, problem.overhang),
        sinogram=joined([*before, problem.sinogram, *after], axis=1),
        weights=None,
        overhang=0,
    )
