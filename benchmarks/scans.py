"""Large cone scans of ellipsoids, whose line integrals are exact."""

from pathlib import Path

import numpy as np

import gpurecon as gr
from gpurecon.threads import on_threads
from tests import solids

RADIUS = 50.0  # mm, of the field of view
_WATER = 0.02


def body(height: float) -> list[tuple]:
    """Longer than the beam, with dense, light and faint inserts at all heights."""
    rng = np.random.default_rng(5)
    shapes = [((1.0, -2.0, 0.0), (0.86 * RADIUS, 0.74 * RADIUS, 4 * height), _WATER)]
    for contrast in (1.5, -0.9, 0.1, 0.4) * 4:
        x, y = rng.uniform(-0.42, 0.42, 2) * RADIUS
        sizes = rng.uniform(0.05, 0.16, 3) * RADIUS
        shapes.append(((x, y, rng.uniform(-0.42, 0.42) * height), tuple(sizes), contrast * _WATER / 2))
    return shapes


def cone(cells: int, rows: int, views: int, half_angle_deg: float) -> tuple[gr.ConeBeam, gr.Grid]:
    """A cell for each voxel. The half-angle is that of the outermost slice on the axis."""
    voxel = 2 * RADIUS / cells
    distance = rows * voxel / 2 / np.tan(np.radians(half_angle_deg))
    geometry = gr.ConeBeam(
        angles_deg=np.arange(views) * 360 / views,
        detectors=cells,
        rows=rows,
        pitch=2 * voxel,
        source_to_axis=distance,
        source_to_detector=2 * distance,
    )
    return geometry, gr.Grid(cells, voxel, rows)


def _chords(geometry: gr.ConeBeam, shapes: list[tuple], view: int, shift: np.ndarray) -> np.ndarray:
    """(rows, cells). As in tests/solids.py, but only for the cells in each shape's shadow."""
    along = np.exp(1j * np.radians(geometry.angles_deg[view]))
    source = -1j * along * geometry.source_to_axis
    rays = along * (1j * geometry.source_to_detector + geometry.cell_positions + shift[0] * geometry.pitch)
    up = geometry.row_positions[:, None] + shift[1] * geometry.pitch
    total = np.zeros((geometry.rows, geometry.detectors))
    for (x, y, z), (a, b, c), value in shapes:
        start = complex((source.real - x) / a, (source.imag - y) / b)
        steps = rays.real / a + 1j * rays.imag / b
        hit = np.flatnonzero(np.abs((start * steps.conj()).imag) < np.abs(steps))
        squares = np.abs(steps[hit]) ** 2 + (up / c) ** 2
        products = (start * steps[hit].conj()).real - z * up / c**2
        inside = products**2 - squares * (abs(start) ** 2 + (z / c) ** 2 - 1)
        total[:, hit] += 2 * value * np.sqrt(np.maximum(inside, 0)) / squares
    return total * np.sqrt(np.abs(rays) ** 2 + up**2)


def view_counts(
    geometry: gr.ConeBeam, shapes: list[tuple], photons: float, view: int, samples: int
) -> np.ndarray:
    shifts = (np.array(list(np.ndindex(samples, samples))) + 0.5) / samples - 0.5
    lines = np.mean([_chords(geometry, shapes, view, shift) for shift in shifts], axis=0)
    return np.random.default_rng(view).poisson(photons * np.exp(-lines)).astype(np.uint16)


def truth_of(grid: gr.Grid, shapes: list[tuple]) -> np.ndarray:
    slabs = (grid.select_slices(at, at + 1) for at in range(grid.slices))
    return np.concatenate(list(on_threads(lambda slab: solids.picture(slab, shapes, 2), slabs)))


def write_tiffs(
    folder: Path, geometry: gr.ConeBeam, shapes: list[tuple], photons: int, samples: int = 1
) -> list[str]:
    """Returns the flags with which the commands read them."""
    import tifffile

    folder.mkdir()

    def write(view: int) -> None:
        tifffile.imwrite(
            folder / f"view_{view:04}.tif", view_counts(geometry, shapes, photons, view, samples)
        )

    list(on_threads(write, range(geometry.views)))
    tifffile.imwrite(folder / "flat.tif", np.full((geometry.rows, geometry.detectors), photons, np.uint16))
    return flags_of(geometry)


def flags_of(geometry: gr.ConeBeam) -> list[str]:
    lengths = {name: getattr(geometry, name) for name in ("pitch", "source_to_axis", "source_to_detector")}
    stated = [f"--{name.replace('_', '-')}={value}" for name, value in lengths.items()]
    return ["--beam=cone", "--angles=0:360", *stated]
