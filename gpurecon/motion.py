"""Judging a geometry by how well any image can explain the scan, and finding each view's shift by that."""

import math
from dataclasses import replace

import numpy as np

from gpurecon.align.moves import Moves, moved_back, row_spacing
from gpurecon.arrays import as_volume, to_host
from gpurecon.backends import get_backend
from gpurecon.backends.operands import Subset
from gpurecon.errors import InputError, check_type
from gpurecon.fbp.truncation import with_overhang
from gpurecon.geometry import ConeBeam, Grid
from gpurecon.run.extent import with_room_for_object
from gpurecon.scan import Scan
from gpurecon.solver.problem import Problem
from gpurecon.solver.subsets import subset_rays, subset_views, usual_subsets

_COARSEST_CELLS = 32
_FINEST_CELLS = 400
_MOST_ROWS = 40
_FEWEST_ROWS = 6  # to tell a shift along z
_STEPS = (30, 8)  # on the coarsest cells, and on the finest
_BLUR = 1.0  # cells
_JUDGING_SWEEPS = 8
_JUDGED_VIEWS = 240
_TREND_SCORE = 4.0


def _simplified(scan: Scan, factor: int, most_rows: int | None = _MOST_ROWS) -> Scan:
    """The channels' mean, on cells and rows that are joined, and only the middle rows."""
    geometry = scan.geometry
    lines = as_volume(to_host(scan.filled_sinogram()))
    spacing = row_spacing(scan)
    high = int(np.clip(round(factor * geometry.pitch / spacing), 1, max(1, len(lines) // _FEWEST_ROWS)))
    count = min(len(lines) // high, most_rows or len(lines)) * high
    rows = range((len(lines) - count) // 2, (len(lines) + count) // 2)
    cells = geometry.detectors // factor
    lines = lines[rows.start : rows.stop, ..., : cells * factor].mean(axis=1)
    lines = lines.reshape(-1, high, 1, geometry.views, cells, factor).mean(axis=(1, 5))
    geometry = geometry.select_rows(rows).with_joined_cells(factor)
    if isinstance(geometry, ConeBeam):
        geometry = geometry.with_joined_rows(high)
    return Scan(lines, geometry, slice_spacing=high * spacing / geometry.magnification)


class _Fit:
    """A non-negative image by ordered subsets, with no prior."""

    def __init__(self, scan: Scan) -> None:
        geometry = scan.geometry
        grid = Grid(slice_spacing=scan.slice_spacing).fitted_to(geometry)
        grid = grid if geometry.crosses_slices else replace(grid, slices=scan.slices)
        self._backend = backend = get_backend("numba")
        whole = with_overhang(Problem.of(scan, grid, backend, progress=False))
        problem = replace(whole, grid=with_room_for_object(whole).grid)
        self._rays = problem.rays()
        self._views = subset_views(problem, usual_subsets(problem.views_per_voxel))
        self._subset_rays = subset_rays(problem, self._views)
        self._image = backend.full(problem.image_shape, 0)
        lengths = backend.project(self._image + 1, self._rays)
        self._weights = 1 / np.maximum(lengths, 0.2 * lengths.max())
        _, heaviest = backend.curvatures(self._image + 1, self._steps(lengths))
        self._curvature = np.maximum(heaviest, 0.05 * heaviest.max())

    def _steps(self, measured: np.ndarray) -> list[tuple[Subset, float]]:
        pairs = zip(self._subset_rays, self._views, strict=True)
        return [(Subset(rays, measured[views], self._weights[views]), 1.0) for rays, views in pairs]

    def improved(self, scan: Scan, sweeps: int) -> tuple[np.ndarray, np.ndarray]:
        """The scan's views and the image's, each as (views, cells, rows)."""
        measured = np.ascontiguousarray(scan.sinogram.transpose(2, 3, 0, 1))
        with self._backend.active():
            self._image = self._backend.sweep(
                self._image, self._steps(measured) * sweeps, self._curvature, 0.0
            )
            return measured[..., 0], self._backend.project(self._image, self._rays)[..., 0]


def _blurred(views: np.ndarray) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    return gaussian_filter(views, (0, _BLUR, _BLUR), mode="nearest")


def misfit(scan: Scan, cells: int, *, all_rows: bool = False) -> float:
    """What no image of about so many pixels across explains, for comparing geometries of one scan."""
    if not scan.geometry.is_helical:
        scan = scan.select_views(slice(None, None, math.ceil(scan.geometry.views / _JUDGED_VIEWS)))
    small = _simplified(scan, math.ceil(scan.geometry.detectors / cells), None if all_rows else _MOST_ROWS)
    measured, fitted = _Fit(small).improved(small, _JUDGING_SWEEPS)
    # Steps between cells, since a few sweeps leave broad errors, and so does beam hardening.
    return float(np.mean(np.diff(_blurred(measured - fitted), axis=1) ** 2))


def _shifts_against(measured: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """(views, 2), in cells and rows: by how much each view lies before the image's."""
    residual = _blurred(measured - fitted)
    residual -= residual.mean(axis=(1, 2), keepdims=True)
    fitted = _blurred(fitted)
    slopes = np.zeros((2, *fitted.shape), np.float32)
    slopes[0, :, 2:-2] = np.gradient(fitted, axis=1)[:, 2:-2]
    if fitted.shape[2] >= _FEWEST_ROWS:
        slopes[1, :, :, 1:-1] = np.gradient(fitted, axis=2)[..., 1:-1]
    hessians = np.einsum("avcr,bvcr->vab", slopes, slopes, dtype=float)
    hessians += (1e-3 * np.trace(hessians.mean(axis=0)) + 1e-60) * np.eye(2)  # where a view shows nothing
    gradients = np.einsum("avcr,vcr->va", slopes, residual, dtype=float)
    return np.linalg.solve(hessians, gradients[..., None])[..., 0].clip(-2, 2)


def _in_place(shifts: np.ndarray, angles_deg: np.ndarray) -> np.ndarray:
    """Shifts that only move the whole object cannot be told. They are chosen so that a drift is even."""
    angles = np.radians(angles_deg)
    time = np.linspace(-1, 1, len(angles))
    columns = np.stack([np.cos(angles), np.sin(angles), np.ones_like(time), time], axis=1)
    inverse = np.linalg.pinv(columns)
    factors = inverse @ shifts[:, 0]
    error = np.std(shifts[:, 0] - columns @ factors) * np.linalg.norm(inverse[-1])
    if abs(factors[-1]) < _TREND_SCORE * error:
        factors = np.linalg.pinv(columns[:, :3]) @ shifts[:, 0]
    across = shifts[:, 0] - columns[:, :2] @ factors[:2]
    return np.stack([across, shifts[:, 1] - shifts[:, 1].mean()], axis=1)


def find_shifts(scan: Scan) -> np.ndarray:
    """(views, 2): the mm by which the detector seems to have moved in each view, along its rows and up."""
    geometry = scan.geometry
    if geometry.views < 16 or geometry.detectors < 16:
        raise InputError("finding each view's shift needs at least 16 views and 16 detectors")
    finest = math.ceil(geometry.detectors / _FINEST_CELLS)
    levels = max(1, int(math.log2(geometry.detectors / finest / _COARSEST_CELLS)) + 1)
    shifts = np.zeros((geometry.views, 2))
    for level, steps in enumerate(np.geomspace(*_STEPS, levels).round().astype(int)):
        small = _simplified(scan, finest * 2 ** (levels - 1 - level))
        units = np.array([small.geometry.pitch, row_spacing(small)])
        fit = _Fit(small)
        for step in range(steps):
            steady = moved_back(small, Moves.of_shifts(shifts[None]))
            shifts += units * _shifts_against(*fit.improved(steady, 1 if step else 4))
    return _in_place(shifts, geometry.angles_deg)


def _with_shifts(scan: Scan, shifts: np.ndarray) -> Scan:
    if isinstance(scan.geometry, ConeBeam) and not scan.geometry.curved:
        return scan.replace(geometry=scan.geometry.moved(shifts=shifts))
    return moved_back(scan, Moves.of_shifts(np.tile(shifts, (scan.channels, 1, 1))))


def shifts_note(shifts: np.ndarray, scan: Scan) -> str:
    across, up = np.std(shifts, axis=0) / [scan.geometry.pitch, row_spacing(scan)]
    return f"found from the scan itself: each view's shift, of {across:.2f} cells and {up:.2f} rows RMS"


def correct_drift(scan: Scan) -> Scan:
    """Find each view's drift and jitter from the scan itself, across the detector and along the axis.

    Returns a new scan. A flat cone has the shifts in its geometry; other scans have their views resampled.
    The offset and the direction must be about right. The object's place is only kept to within the shifts.
    """
    check_type("scan", scan, Scan, "a gr.Scan")
    shifts = find_shifts(scan)
    return _with_shifts(scan, shifts).replace(notes=(*scan.notes, shifts_note(shifts, scan)))
