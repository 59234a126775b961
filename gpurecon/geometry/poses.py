"""Where source and flat detector are in each view, as arrays. Lengths are in mm.

A frame is (views, 4, 3): the source, a point of the detector, and two steps along the detector.
"""

from typing import Any

import numpy as np

from gpurecon.errors import InputError

SOURCE, POINT, CELL_STEP, ROW_STEP = range(4)

_RIM_CORNERS = 24
_EDGE_POINTS = 9
_LEAST_SINE = 0.02  # of the angle between a detector's sides, and of that at which the rays meet it
_NEAREST_SOURCE = 0.01  # to the z axis, as a share of the farthest that it gets from it


def checked_table(name: str, values: Any, columns: int, views: int | None = None) -> np.ndarray:
    try:
        table = np.array(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be a table of numbers: {error}") from error
    if table.ndim != 2 or table.shape != (views or len(table), columns) or not table.size:
        raise InputError(
            f"{name} must have {columns} values for each {f'of the {views} views' if views else 'view'}, "
            f"got shape {table.shape}"
        )
    if not (np.abs(table) < 1e9).all():
        raise InputError(f"{name} has values that are non-finite, or over 1e9")
    table.flags.writeable = False
    return table


def check_frames(frames: np.ndarray) -> None:
    """Their point is the detector's middle."""
    source, middle, cell_step, row_step = frames.swapaxes(0, 1)
    ray = middle - source
    normal = np.cross(cell_step, row_step)
    area = np.linalg.norm(normal, axis=1)
    sides = np.linalg.norm(cell_step, axis=1) * np.linalg.norm(row_step, axis=1)
    length = np.linalg.norm(ray, axis=1)
    distance = np.hypot(source[:, 0], source[:, 1])
    faults = {
        "the steps to the next cell and to the next row are zero or parallel": area <= _LEAST_SINE * sides,
        "the source lies in the detector's plane": np.abs((normal * ray).sum(axis=1))
        <= _LEAST_SINE * area * length,
        "the source is on or near the z axis, round which it must go; exchange the coordinates if the "
        "axis is x or y": distance <= _NEAREST_SOURCE * distance.max(),
        "the detector does not lie beyond the z axis, as seen from the source": (ray * source)[:, :2].sum(
            axis=1
        )
        >= 0,
    }
    for fault, views in faults.items():
        if views.any():
            raise InputError(
                f"in view {views.argmax()} of the vectors, {fault}. Each row is the source, the detector's "
                "middle, the step to the next cell and the step to the next row, each as x, y, z in mm"
            )


def turned(frames: np.ndarray, angles_rad: np.ndarray | float, axis: int = 2) -> np.ndarray:
    """Each view's vectors, (views, n, 3), turned anticlockwise about x, y or z."""
    one, other = (axis + 1) % 3, (axis + 2) % 3
    cos, sin = (np.reshape(function(angles_rad), (-1, 1)) for function in (np.cos, np.sin))
    shape = np.broadcast_shapes(frames.shape, (len(cos), 1, 1))
    result = np.array(np.broadcast_to(frames, shape))
    result[..., one] = cos * frames[..., one] - sin * frames[..., other]
    result[..., other] = sin * frames[..., one] + cos * frames[..., other]
    return result


def azimuths(frames: np.ndarray) -> np.ndarray:
    """In radians, as a plain cone counts its angles."""
    return np.arctan2(frames[:, SOURCE, 0], -frames[:, SOURCE, 1])


def to_rays(frames: np.ndarray) -> np.ndarray:
    """(views, 3, 3): from (cell, row, 1), counted from the frame's point, to the ray from the source."""
    ray = frames[:, POINT] - frames[:, SOURCE]
    return np.stack([frames[:, CELL_STEP], frames[:, ROW_STEP], ray], axis=2)


def places_of(frames: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(views, n): the cell and the row on which points fall; NaN for those behind the source."""
    rays = points - frames[:, None, SOURCE]
    cell, row, depth = np.moveaxis(rays @ np.linalg.inv(to_rays(frames)).swapaxes(1, 2), 2, 0)
    depth = np.where(depth > 1e-9, depth, np.nan)
    return cell / depth, row / depth


def cylinder(low: float, high: float, radius: float) -> np.ndarray:
    """(n, 3): the corners of a prism that holds it."""
    rim = radius / np.cos(np.pi / _RIM_CORNERS) * np.exp(2j * np.pi * np.arange(_RIM_CORNERS) / _RIM_CORNERS)
    return np.concatenate([np.stack([rim.real, rim.imag, 0 * rim.real + z], axis=1) for z in (low, high)])


def outline(cells: int, rows: int) -> np.ndarray:
    """(3, n): points (cell, row, 1) along the edges of a detector, counted from its middle."""
    along = np.linspace(-0.5, 0.5, _EDGE_POINTS)
    side = np.full(_EDGE_POINTS, 0.5)
    across = np.concatenate([along, along, -side, side]) * cells
    up = np.concatenate([-side, side, along, along]) * rows
    return np.stack([across, up, np.ones_like(up)])


def path_heights(heights: np.ndarray, beam_height: float) -> np.ndarray:
    """The helix or the steps that these heights follow, without their jitter; or else one height."""
    index = np.arange(len(heights))
    line = np.polyval(np.polyfit(index, heights, 1), index) if len(heights) > 2 else heights
    if np.ptp(line) > beam_height / 2 and np.std(heights - line) < 0.05 * np.ptp(line):
        return line
    is_path = np.ptp(heights) > max(beam_height / 2, 8 * np.median(np.abs(np.diff(heights, prepend=0))))
    return heights if is_path or np.ptp(heights) > 2 * beam_height else 0 * heights + np.median(heights)
