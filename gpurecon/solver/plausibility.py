"""What a scan shows to be wrong before it is reconstructed. Doubts are sentences, by their kinds."""

import numpy as np

from gpurecon.arrays import to_host
from gpurecon.backends.lazy import lazy
from gpurecon.geometry import ConeBeam, Coverage
from gpurecon.geometry.redundancy import unmeasured_arc_deg
from gpurecon.prep.kinds import DARKEST
from gpurecon.solver.problem import Problem

_BANDS = 8
_NEGATIVE_SHARE = 0.15  # of the positive line integrals
_LEAST_ARC_DEG = 4
_WIDEST_GAP = 2  # cells; the prior bridges narrower ones


def _band_means(problem: Problem) -> np.ndarray:
    """(views, bands, rows): over the channels and runs of cells, so that little noise is left."""
    cells = problem.sinogram.shape[1]
    bands = min(_BANDS, cells)
    runs = (problem.sinogram[:, band * (cells // bands) :][:, : cells // bands] for band in range(bands))
    return np.stack([to_host(lazy(run).mean(axis=(1, 3))) for run in runs], axis=1)


def is_signed(problem: Problem) -> bool:
    """Whether the object itself must be negative in places."""
    means = _band_means(problem)
    noise = np.median(np.abs(np.diff(means, axis=0))) if len(means) > 1 else 0
    return bool(-means[means < -4 * noise].sum() > _NEGATIVE_SHARE * means[means > 0].sum() + 1e-20)


def _kind_of_values(problem: Problem) -> str | None:
    """Large values alone prove nothing, since a simulation may be in any unit. Air is brightest in counts."""
    sinogram = lazy(problem.sinogram)
    edge, mean = float(sinogram[:, :: max(1, sinogram.shape[1] - 1)].mean()), float(sinogram.mean())
    if not edge > 1.02 * mean > 0:
        return None
    return "counts" if edge > DARKEST else "transmission" if abs(edge - 1) < 0.1 else None


def _never_measured(problem: Problem) -> dict[str, str]:
    geometry, shown, dead = problem.geometry, np.ones(problem.geometry.views, bool), np.zeros(1, bool)
    if isinstance(geometry, ConeBeam) and geometry.is_helical:
        return {}
    if problem.weights is not None:
        shown, lit = (to_host(lazy(problem.weights).max(axis=axes)) > 0 for axes in ((1, 2, 3), (0, 2, 3)))
        dead = ~lit
    doubts = {}
    if shown.any() and (arc := unmeasured_arc_deg(geometry, shown)) >= _LEAST_ARC_DEG:
        doubts["angles"] = (
            f"the views' angles leave gaps, so lines in {arc:.0f} of 180° were never measured; edges along "
            "them are blurred, and values near them are unsure"
        )
    mirror = np.rint(2 * geometry.axis_cell - np.arange(len(dead))).astype(int)
    if shown.any() and Coverage.of(geometry.angles_deg[shown]).gaps.max() < np.pi / 2:
        dead = dead & dead[mirror.clip(0, len(dead) - 1)]  # the opposite rays stand in
    ends = np.flatnonzero(np.diff(dead, prepend=False, append=False)).reshape(-1, 2)
    for first, end in ends[(np.diff(ends)[:, 0] > _WIDEST_GAP) & (ends[:, 0] > 0) & (ends[:, 1] < len(dead))][
        :1
    ]:
        doubts["cells"] = (
            f"detector columns {first} to {end - 1} are dead or saw no photons, so some lines were never "
            "measured, and a ring or spot there is unsure"
        )
    return doubts


def doubts_about(problem: Problem) -> dict[str, str]:
    if kind := _kind_of_values(problem):
        return {
            "values": f"the sinogram is highest at its edges, so its values look like {kind}, not "
            f"line integrals; use gr.Scan.from_counts, or --values {kind}"
        }
    doubts = _never_measured(problem)
    if problem.overhang:
        doubts["edges"] = (
            "the detector's edges are not in air: the object is wider than the field of view (truncated), or "
            "the flat does not fit. The image's level may be shifted, most of all near its rim"
        )
    return doubts
