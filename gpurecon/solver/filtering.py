"""Filtered back-projection of a problem."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.lazy import assign, lazy, taken, update
from gpurecon.backends.operands import Rays
from gpurecon.geometry import ConeBeam, Geometry, Grid
from gpurecon.geometry.redundancy import helical_weights, ray_weights
from gpurecon.solver.problem import Problem
from gpurecon.solver.truncation import extended
from gpurecon.solver.unrolling import unrolled

# Of frequency, where the cut-off is 1.
WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}
_MOST_VIEWS_AT_ONCE, _VALUES_AT_ONCE = 128, 2**23
_SLABS_IN_BEAM = 10


def ramp_response(size: int, longest: int, cell_angle: float, window: str, cutoff: float) -> np.ndarray:
    """The ramp is sampled in space, not in frequency, which would shift the image's mean."""
    lag = np.minimum(np.arange(size), size - np.arange(size))
    odd = (lag % 2 == 1) & (lag < longest)
    ramp = np.zeros(size)
    ramp[0] = 1 / 4
    ramp[odd] = -1 / (np.pi * lag[odd] * np.sinc(lag[odd] * cell_angle / np.pi)) ** 2
    frequency = np.fft.rfftfreq(size) * 2 / cutoff
    return np.fft.rfft(ramp).real * WINDOWS[window](frequency) * (frequency <= 1)


def views_at_once(values_in_view: int) -> int:
    return int(np.clip(_VALUES_AT_ONCE // values_in_view, 1, _MOST_VIEWS_AT_ONCE))


def padding(geometry: Geometry, grid: Grid) -> tuple[int, int, float]:
    """The cells to add at each end of a row, the length of its transform, and a curved cell's angle."""
    from scipy.fft import next_fast_len

    rays = Rays.of(geometry.middle_fan() if isinstance(geometry, ConeBeam) else geometry, grid)
    cells, cell_angle = geometry.detectors, rays.bend / rays.scale if rays.curved else 0.0
    # The filter spreads beyond the detector, and pixels outside the field of view need that part too.
    corner = math.hypot(rays.rows, rays.columns) / 2
    shadow = rays.scale * corner / math.sqrt(1 - (rays.bend * corner) ** 2)
    pad = int(np.clip(shadow - min(rays.centre, cells - 1 - rays.centre) + 2, 0, cells))
    if rays.curved:
        pad = min(pad, max(0, int(0.9 * np.pi / cell_angle) - cells))
    return pad, 2 * next_fast_len(cells + pad + 2, real=True), cell_angle


def _cell_weights(geometry: Geometry) -> np.ndarray:
    """(detectors, rows or 1): the cosine of each ray's angle, over the pitch at the axis."""
    weights = np.cos(geometry.fan_angles_rad(geometry.cell_positions))[:, None]
    if isinstance(geometry, ConeBeam):
        weights = weights / np.hypot(1, geometry.ray_slopes())
    return (weights * geometry.magnification / geometry.pitch).astype(np.float32)


def rows_under(cone: ConeBeam, grid: Grid) -> range:
    """The rows that the grid falls on, also beyond the detector."""
    first, end = cone.shadow_rows(*grid.z_limits, grid.radius_within(cone))
    start = int(np.clip(first.min(), -cone.rows, 2 * cone.rows - 1))
    return range(start, int(np.clip(end.max(), start + 1, 2 * cone.rows)))


def _with_needed_rows(problem: Problem, cone: ConeBeam) -> tuple[Problem, ConeBeam, np.ndarray]:
    """Only the rows that the grid falls on; a geometry that adds those it needs beyond the detector; and for
    each row of that, the nearest real one. Repeating the last row keeps the end slices from going dark.
    """
    wanted = rows_under(cone, problem.grid)
    nearest = np.clip(wanted, 0, cone.rows - 1)
    real = problem.select(np.arange(cone.views), range(nearest[0], nearest[-1] + 1))
    return real, cone.select_rows(wanted), nearest - nearest[0]


def _weighted_fbp(problem: Problem, redundancy: np.ndarray, window: str, cutoff: float) -> Array:
    backend, xp, taller, rows = problem.backend, problem.backend.xp, problem.geometry, None
    if isinstance(taller, ConeBeam):
        problem, taller, rows = _with_needed_rows(problem, taller)
    pad, size, cell_angle = padding(problem.geometry, problem.grid)
    convolved = backend.convolution(ramp_response(size, taller.detectors + pad, cell_angle, window, cutoff))
    rays = backend.rays(taller.widened(pad), problem.grid)
    count, cells = views_at_once(problem.sinogram[0].size), taller.detectors

    def back_projected(views: slice) -> Array:
        lines, shares = problem.sinogram[views], redundancy[views]
        filtered = xp.empty(
            (len(lines), cells + 2 * pad, lines.shape[2] if rows is None else len(rows), lines.shape[3]),
            np.float32,
        )

        def work(run: slice) -> None:
            weights = backend.asarray(shares[run].astype(np.float32)[..., None] * cosines)[..., None]
            wrapped = convolved(lazy(lines[run]) * weights)
            for to, part in (
                (slice(pad), wrapped[:, size - pad :]),
                (slice(pad, None), wrapped[:, : cells + pad]),
            ):
                assign(filtered[run, to], part if rows is None else taken(part, rows, 2))

        backend.share(work, len(lines), lines[0].size)
        return backend.back_project(filtered, rays.of_views(views), fbp=True)

    cosines, image = _cell_weights(problem.geometry), None
    for start in range(0, rays.views, count):
        part = back_projected(slice(start, start + count))
        if image is None:
            image = part
        else:
            update(image, np.add, part)
        del part
    return image


def slabs_apart(helix: ConeBeam, grid: Grid) -> int:
    return max(1, round(np.ptp(helix.beam_limits) / _SLABS_IN_BEAM / grid.step))


def _helical_fbp(problem: Problem, helix: ConeBeam, window: str, cutoff: float) -> Array:
    """Thin slabs that overlap by half, each by FDK from the part of the helix that sees it, and blended."""
    backend, grid, slices = problem.backend, problem.grid, problem.image_shape[2]
    apart = slabs_apart(helix, grid)
    image = backend.xp.zeros(problem.image_shape, np.float32)
    for middle in range(0, slices + apart - 1, apart):
        first, end = max(0, middle - apart + 1), min(slices, middle + apart)
        z = grid.slice_heights[0] + middle * grid.step
        views, redundancy = helical_weights(helix, z, grid.radius_within(helix))
        slab = replace(problem.select(views, range(helix.rows)), grid=grid.select_slices(first, end))
        shares = backend.asarray(1 - np.abs(np.arange(first, end) - middle)[:, None] / apart)
        update(image[:, :, first:end], np.add, lazy(_weighted_fbp(slab, redundancy, window, cutoff)) * shares)
    return image


def filtered_back_projection(problem: Problem, window: str = "ramp", cutoff: float = 1.0) -> Array:
    """For a cone on a circle this is FDK."""
    if isinstance(problem.geometry, ConeBeam) and problem.geometry.roll_deg:
        problem = unrolled(problem, problem.geometry)
    problem = extended(problem) if problem.overhang else problem
    geometry = problem.geometry
    if isinstance(geometry, ConeBeam) and geometry.is_helical:
        return _helical_fbp(problem, geometry, window, cutoff)
    return _weighted_fbp(problem, ray_weights(geometry), window, cutoff)
