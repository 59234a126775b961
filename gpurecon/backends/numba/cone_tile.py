"""What both directions of the cone's projector share: the shadows of a tile of voxel columns in one view."""

from typing import Any, NamedTuple

import numpy as np

from gpurecon.backends.numba import simd
from gpurecon.backends.numba.along_z import LEAST_ALIKE, Edges, edges_for, padded
from gpurecon.backends.numba.footprint import Beam, arctangent, weigh_row
from gpurecon.backends.numba.pool import aligned
from gpurecon.backends.numba.simd import LANES, helper, inlined, item, load, store
from gpurecon.backends.operands import Cone, Rays

TILE = 16  # columns; its rows are as many as fit in _TILE_BYTES
MOST_ROWS = 16
PLACES = TILE * MOST_ROWS
_TILE_BYTES = 2**18


class ConeOperands(NamedTuple):
    """`Cone` as kernels take it."""

    floors: np.ndarray
    row_scales: np.ndarray  # for each view
    secants: np.ndarray  # (cells, rows·channels); empty for FBP
    shifts: np.ndarray  # (rows·channels,): from a real cell to its place on the upright detector
    slices: int
    detector_rows: int
    channels: int
    row_centre: np.float32
    tilt: np.float32
    rolled: bool
    alike: bool  # whether there is one channel, and its slices are about as high as the rows


def _are_alike(rays: Rays, cone: Cone) -> bool:
    near = rays.bend * min(rays.reach(), rays.support + TILE + MOST_ROWS)
    least = cone.row_scale * cone.zooms.min()
    return LEAST_ALIKE * (1 + near) <= least and cone.row_scale <= (1 - near) / LEAST_ALIKE


def operands_of(rays: Rays, cone: Cone, channels: int, fbp: bool) -> ConeOperands:
    rows = np.minimum(np.arange(cone.detector_rows * channels + LANES) // channels, cone.detector_rows - 1)
    secants = np.empty((0, 0), np.float32) if fbp else np.repeat(cone.secants, channels, axis=1)
    return ConeOperands(
        floors=cone.floors,
        row_scales=np.float32(cone.row_scale) * cone.zooms,
        secants=secants,
        shifts=np.maximum(cone.shift + rows * cone.shear, 0).astype(np.float32),
        slices=cone.slices,
        detector_rows=cone.detector_rows,
        channels=channels,
        row_centre=np.float32(cone.row_centre),
        tilt=np.float32(cone.tilt),
        rolled=cone.shear != 0,
        alike=channels == 1 and bool(_are_alike(rays, cone)),
    )


class Shadows(NamedTuple):
    """Scratch. A column's place is its row in the tile times TILE, plus its column there."""

    cells: np.ndarray  # (rows, TILE): the first that each column touches
    shapes: np.ndarray  # weigh_row's own
    weights: np.ndarray  # (rows, taps·TILE)
    taps: np.ndarray  # for each place, the cells that have a weight
    along_z: np.ndarray  # (2, PLACES): the row where each shadow starts, and the rows of one slice
    order: np.ndarray  # the places that touch the detector, by their first cells
    tally: np.ndarray  # for sorting them
    edges: Edges


def shadows_for(beam: Beam, cone: ConeOperands) -> Shadows:
    return Shadows(
        cells=np.zeros((MOST_ROWS, TILE), np.int32),
        shapes=aligned(4 * TILE),
        weights=aligned(MOST_ROWS, (beam.margin + 4) * TILE, fill=0),
        taps=np.zeros(PLACES, np.int32),
        along_z=aligned(2, PLACES),
        order=np.zeros(PLACES, np.int32),
        tally=np.zeros(beam.detectors + 2 * beam.margin + 2, np.int32),
        edges=edges_for(max(cone.slices, cone.detector_rows)),
    )


def tile_rows(floats_in_column: int) -> int:
    return int(np.clip(_TILE_BYTES // (4 * TILE * floats_in_column), 2, MOST_ROWS))


def line_floats(cone: ConeOperands) -> int:
    return padded(max(cone.slices, cone.detector_rows), cone.channels)


def tiles_within(rays: Rays, rows: int) -> np.ndarray:
    """(tiles, 2): the first row and column of each tile that reaches into the support."""
    tops, lefts = np.meshgrid(np.arange(0, rays.rows, rows), np.arange(0, rays.columns, TILE), indexing="ij")
    x = np.clip(0, rays.left + lefts, rays.left + lefts + TILE - 1)
    y = np.clip(0, rays.top - tops - rows + 1, rays.top - tops)
    return np.stack([tops, lefts], axis=2)[np.hypot(x, y) <= rays.support]


@inlined
def _place_along_z(
    beam: Beam, cone: ConeOperands, view: int, row: int, left: int, out: np.ndarray, to: int
) -> None:
    cos, sin = beam.directions[view, 0], beam.directions[view, 1]
    y = np.float32(beam.top - row)
    row_scale = cone.row_scales[view]
    for at in range(0, TILE, LANES):
        x = load(beam.x, left + at, LANES)
        nearness = 1 / (1 + beam.bend * (y * cos - x * sin))
        lateral = (x * cos + y * sin) * nearness
        if beam.curved:
            tangent = beam.bend * lateral
            lateral = arctangent(tangent) / beam.bend
            nearness /= simd.square_root(1 + tangent * tangent)
        height = row_scale * nearness
        store(out, to + at, cone.row_centre - cone.tilt * beam.scale * lateral + height * cone.floors[view])
        store(out, PLACES + to + at, height)


@helper
def cast_shadows(
    beam: Beam, cone: ConeOperands, view: int, top: int, left: int, rows: int, shadows: Shadows
) -> int:
    """Returns how many columns are in `shadows.order`. In that order, each cell's line is fetched once."""
    columns = min(TILE, beam.columns - left)
    beyond = beam.detectors + beam.margin
    lowest = beyond
    highest = 0
    for row in range(rows):
        weights = shadows.weights[row]
        most = weigh_row(beam, view, top + row, left, shadows.cells[row], shadows.shapes, weights)
        _place_along_z(beam, cone, view, top + row, left, shadows.along_z, row * TILE)
        for column in range(columns):
            is_short = item(weights, (most - 1) * TILE + column) == 0
            simd.put(shadows.taps, row * TILE + column, most - (is_short & (most > 1)))
        for column in (0, columns - 1):  # the cells rise or fall along a row
            lowest = min(lowest, item(shadows.cells, row * TILE + column))
            highest = max(highest, item(shadows.cells, row * TILE + column))
    return _sort(shadows, rows, columns, max(lowest - 1, 1), min(highest + 2, beyond))


@inlined
def _sort(shadows: Shadows, rows: int, columns: int, lowest: int, end: int) -> int:
    """By counting. Columns whose first cell is outside [lowest, end) are left out."""
    tally = shadows.tally
    for cell in range(lowest, end):
        simd.put(tally, cell, 0)
    for row in range(rows):
        for place in range(row * TILE, row * TILE + columns):
            cell = item(shadows.cells, place)
            simd.put(tally, cell, item(tally, cell) + 1)
    count = 0
    for cell in range(lowest, end):
        own = item(tally, cell)
        simd.put(tally, cell, count)
        count += own
    for row in range(rows):
        for place in range(row * TILE, row * TILE + columns):
            cell = item(shadows.cells, place)
            if lowest <= cell < end:
                simd.put(shadows.order, item(tally, cell), place)
                simd.put(tally, cell, item(tally, cell) + 1)
    return count


@inlined
def weight_of(shadows: Shadows, place: int, tap: int) -> float:
    row = place // TILE
    return item(shadows.weights, row * shadows.weights.shape[1] + tap * TILE + (place & (TILE - 1)))


@inlined
def roll_taps(shifts: Any) -> range:
    return range(int(-simd.largest(0 - shifts)) - 1, int(simd.largest(shifts)) + 3)


@inlined
def cubic(distance: Any) -> Any:
    near = simd.minimum(simd.absolute(distance), 1)
    far = simd.minimum(simd.maximum(simd.absolute(distance), 1), 2)
    return (1.5 * near - 2.5) * near * near + 1 - 0.5 * (far - 1) * (far - 2) * (far - 2)
