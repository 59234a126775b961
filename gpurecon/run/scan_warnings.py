"""What a scan shows to be wrong before it is reconstructed. Warnings are sentences, by their kinds."""

import numpy as np

from gpurecon.align.channels import find_channel_moves, may_have_moved
from gpurecon.arrays import to_host
from gpurecon.backends.lazy import lazy
from gpurecon.geometry import ConeBeam, Coverage, Geometry, Grid
from gpurecon.geometry.redundancy import unmeasured_arc_deg, unmeasured_heights
from gpurecon.prep.kinds import DARKEST
from gpurecon.scan import Scan
from gpurecon.solver.problem import Problem

_RUNS = 8
_NEGATIVE_SHARE = 0.15  # of the positive line integrals
_LEAST_ARC_DEG = 4
_WIDEST_GAP = 2  # cells; the prior bridges narrower ones


def _run_means(problem: Problem) -> np.ndarray:
    """(views, runs, rows): over the channels and runs of cells, so that little noise is left."""
    cells = problem.sinogram.shape[1]
    count = min(_RUNS, cells)
    width = cells // count
    runs = (problem.sinogram[:, index * width : (index + 1) * width] for index in range(count))
    return np.stack([to_host(lazy(run).mean(axis=(1, 3))) for run in runs], axis=1)


def is_signed(problem: Problem) -> bool:
    """Whether the object itself must be negative in places."""
    means = _run_means(problem)
    noise = np.median(np.abs(np.diff(means, axis=0))) if len(means) > 1 else 0
    negative = -means[means < -4 * noise].sum()
    positive = means[means > 0].sum()
    return bool(negative > _NEGATIVE_SHARE * positive + 1e-20)


def _kind_of_values(problem: Problem) -> str | None:
    """Large values alone prove nothing, since a simulation may be in any unit. Air is brightest in counts."""
    sinogram = lazy(problem.sinogram)
    edge = float(sinogram[:, :: max(1, sinogram.shape[1] - 1)].mean())
    mean = float(sinogram.mean())
    if not edge > 1.02 * mean > 0:
        return None
    if edge > DARKEST:
        return "counts"
    if abs(edge - 1) < 0.1:
        return "transmission"
    return None


def _missing_angles(geometry: Geometry, shown_views: np.ndarray) -> dict[str, str]:
    arc = unmeasured_arc_deg(geometry, shown_views) if shown_views.any() else 0
    if arc < _LEAST_ARC_DEG:
        return {}
    return {
        "angles": f"the views' angles leave gaps, so lines in {arc:.0f} of 180° were never measured; edges "
        "along them are blurred, and values near them are unsure"
    }


def missing_heights(helix: ConeBeam, grid: Grid, shown_views: np.ndarray) -> dict[str, str]:
    """Of the slices that lie within the scan. Its ends are seen from ever fewer angles, as everyone knows."""
    low, high = helix.scanned_heights
    heights = grid.slice_heights[(grid.slice_heights >= low) & (grid.slice_heights <= high)]
    arcs = unmeasured_heights(helix, heights, shown_views)
    lacking = heights[arcs >= _LEAST_ARC_DEG]
    if not len(lacking):
        return {}
    return {
        "angles": f"in {len(lacking)} slices between heights of {lacking[0]:.4g} and {lacking[-1]:.4g} mm, "
        f"lines in up to {arcs.max():.0f} of 180° were never measured; the pitch or the steps are too large "
        "for the beam, or the scan turned too little. Those slices are unsure"
    }


def _missing_cells(geometry: Geometry, shown_views: np.ndarray, dead: np.ndarray) -> dict[str, str]:
    cells = len(dead)
    is_full_turn = shown_views.any() and Coverage.of(geometry.angles_deg[shown_views]).gaps.max() < np.pi / 2
    if is_full_turn:  # so the opposite rays stand in
        mirror = np.rint(2 * geometry.axis_cell - np.arange(cells)).astype(int)
        dead = dead & dead[mirror.clip(0, cells - 1)]
    gaps = np.flatnonzero(np.diff(dead, prepend=False, append=False)).reshape(-1, 2)
    for first, end in gaps:
        if end - first > _WIDEST_GAP and first > 0 and end < cells:
            return {
                "cells": f"detector columns {first} to {end - 1} are dead or saw no photons, so some lines "
                "were never measured, and a ring or spot there is unsure"
            }
    return {}


def _never_measured(problem: Problem) -> dict[str, str]:
    geometry = problem.geometry
    shown_views = np.ones(geometry.views, bool)
    if problem.weights is not None:
        shown_views = to_host(lazy(problem.weights).max(axis=(1, 2, 3))) > 0
    if problem.cone and geometry.is_helical:
        return missing_heights(problem.cone, problem.grid, shown_views)
    if problem.weights is None:
        return _missing_angles(geometry, shown_views)
    lit_cells = to_host(lazy(problem.weights).max(axis=(0, 2, 3))) > 0
    return _missing_angles(geometry, shown_views) | _missing_cells(geometry, shown_views, ~lit_cells)


def scan_warnings(problem: Problem) -> dict[str, str]:
    if kind := _kind_of_values(problem):
        return {
            "values": f"the sinogram is highest at its edges, so its values look like {kind}, not "
            f"line integrals; use gr.Scan.from_counts, or --values {kind}"
        }
    warnings = _never_measured(problem)
    if problem.overhang:
        warnings["edges"] = (
            "the detector's edges are not in air: the object is wider than the field of view (truncated), or "
            "the flat does not fit. The image's level may be shifted, most of all near its rim"
        )
    return warnings


def orbit_warning(geometry: Geometry) -> dict[str, str]:
    """For FBP."""
    departure = geometry.departure_from_circle
    if departure is None:
        return {}
    return {
        "orbit": f"FDK needs an orbit near a circle or a helix, but {departure}. Its values are wrong, and "
        "it only shows where edges are; use the default method"
    }


def moved_channels_warning(scan: Scan) -> dict[str, str]:
    if not may_have_moved(scan.channels, scan.bin_edges_kev):
        return {}
    for channel, move in enumerate(find_channel_moves(scan)):
        if any(move):
            return {
                "channels": f"channel {channel} does not line up with channel 0: "
                f"{move.described(scan.length_unit)}. That puts false materials on edges; use gr.line_up"
            }
    return {}
