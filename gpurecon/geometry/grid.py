"""Where the pixels are. Lengths are in mm."""

import math
from dataclasses import dataclass

import numpy as np

from gpurecon.errors import InputError, check_count, check_number, check_type
from gpurecon.geometry.beams import FanBeam, Geometry

MAX_GRID_SIZE = 32_768


@dataclass(frozen=True)
class Grid:
    """Square pixels centred on the rotation axis, row 0 at the top.

    `size` is a number or (rows, columns). What is left out is chosen so that the grid spans the field of
    view, at the detector's resolution if both are.
    """

    size: int | tuple[int, int] | None = None
    pixel: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.size, tuple | list | np.ndarray):
            if len(self.size) != 2:
                raise InputError(f"size must be a number or (rows, columns), got {self.size!r}")
            sides = tuple(check_count("size", side, most=MAX_GRID_SIZE) for side in self.size)
            object.__setattr__(self, "size", sides[0] if sides[0] == sides[1] else sides)
        elif self.size is not None:
            object.__setattr__(self, "size", check_count("size", self.size, most=MAX_GRID_SIZE))
        if self.pixel is not None:
            object.__setattr__(self, "pixel", check_number("pixel", self.pixel, above=0))

    @property
    def shape(self) -> tuple[int, int]:
        if self.size is None:
            raise InputError("this grid has no size; give one, or call grid.fitted_to(geometry)")
        return self.size if isinstance(self.size, tuple) else (self.size, self.size)

    @property
    def spacing(self) -> float:
        """`pixel`, for code that needs it to be set."""
        if self.pixel is None:
            raise InputError("this grid has no pixel size; give one, or call grid.fitted_to(geometry)")
        return self.pixel

    def fitted_to(self, geometry: Geometry) -> "Grid":
        """This grid with both values filled in, once it is known to suit `geometry`."""
        if self.size is None:
            pixel = self.pixel or geometry.pitch / geometry.magnification
            grid = Grid(max(1, round(geometry.field_of_view / pixel)), pixel)
        else:
            grid = Grid(self.size, self.pixel or geometry.field_of_view / max(self.shape))
        corner = math.hypot(*grid.shape) * grid.spacing / 2
        if isinstance(geometry, FanBeam) and corner >= geometry.source_to_axis:
            raise InputError(
                f"the grid's corners are {corner:.4g} mm from the axis, so the source (source_to_axis "
                f"{geometry.source_to_axis:g} mm) passes through it; use a smaller size or pixel"
            )
        return grid


def fitted_grid(grid: Grid | None, geometry: Geometry) -> Grid:
    """A user's `grid` argument, checked and filled in."""
    grid = Grid() if grid is None else grid
    check_type("grid", grid, Grid, "a gr.Grid")
    return grid.fitted_to(geometry)
