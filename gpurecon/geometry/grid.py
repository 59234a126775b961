"""Where the pixels are. Lengths are in mm."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpurecon.errors import InputError, check_count, check_length, check_type
from gpurecon.geometry.beams import Geometry
from gpurecon.geometry.cone import ConeBeam

MAX_GRID_SIZE = 32_768


@dataclass(frozen=True)
class Grid:
    """Square pixels, row 0 at the top; and for a cone beam, slices along z.

    size: a number, or (rows, columns). pixel: in mm. What is left out is chosen so that the grid spans the
        field of view, at the detector's resolution if both are.
    slices: by default, as many as the scan sees.
    slice_spacing: in mm; by default `pixel`.
    height: in mm, the z on which the slices are centred. With no `slices`, 0 is the middle of what is seen.
    middle: (x, y) in mm from the rotation axis, to the right and up. It is rounded to half a pixel.
        Away from the axis, `pixel` is by default the detector's resolution.
    """

    size: int | tuple[int, int] | None = None
    pixel: float | None = None
    slices: int | None = None
    slice_spacing: float | None = None
    height: float = 0.0
    middle: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        if isinstance(self.size, tuple | list | np.ndarray):
            if len(self.size) != 2:
                raise InputError(f"size must be a number or (rows, columns), got {self.size!r}")
            sides = tuple(check_count("size", side, most=MAX_GRID_SIZE) for side in self.size)
            object.__setattr__(self, "size", sides[0] if sides[0] == sides[1] else sides)
        elif self.size is not None:
            object.__setattr__(self, "size", check_count("size", self.size, most=MAX_GRID_SIZE))
        for name in ("pixel", "slice_spacing"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_length(name, getattr(self, name)))
        if self.slices is not None:
            object.__setattr__(self, "slices", check_count("slices", self.slices, most=MAX_GRID_SIZE))
        object.__setattr__(self, "height", check_length("height", self.height, signed=True))
        if not isinstance(self.middle, tuple | list | np.ndarray) or len(self.middle) != 2:
            raise InputError(f"middle must be (x, y) in mm, got {self.middle!r}")
        object.__setattr__(
            self, "middle", tuple(check_length("middle", each, signed=True) for each in self.middle)
        )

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

    @property
    def step(self) -> float:
        """From one slice to the next."""
        return self.slice_spacing or self.spacing

    @property
    def slice_heights(self) -> np.ndarray:
        """The z of each slice's middle."""
        count = self.slices or 1
        return self.height + (np.arange(count) - (count - 1) / 2) * self.step

    @property
    def z_limits(self) -> tuple[float, float]:
        half = (self.slices or 1) * self.step / 2
        return self.height - half, self.height + half

    @property
    def reach(self) -> float:
        """From the axis to the furthest corner."""
        rows, columns = self.shape
        x, y = (2 * abs(each) / self.spacing for each in self.middle)
        return math.hypot(rows + y, columns + x) * self.spacing / 2

    def in_plane(self) -> "Grid":
        return Grid(self.size, self.pixel, middle=self.middle)

    def enclosing(self) -> tuple["Grid", tuple[slice, slice]]:
        """The least grid round the axis that has these pixels, and where they lie in it."""
        shifts = round(-2 * self.middle[1] / self.spacing), round(2 * self.middle[0] / self.spacing)
        rows, columns = (
            slice(max(shift, 0), max(shift, 0) + side) for shift, side in zip(shifts, self.shape, strict=True)
        )
        size = self.shape[0] + abs(shifts[0]), self.shape[1] + abs(shifts[1])
        return replace(self, size=size, middle=(0.0, 0.0)), (rows, columns)

    def select_slices(self, first: int, end: int) -> "Grid":
        """The slices from `first` up to `end`, which may lie beyond this grid's."""
        middle = (first + end - (self.slices or 1)) / 2
        return replace(self, slices=end - first, height=self.height + middle * self.step)

    def radius_within(self, geometry: Geometry) -> float:
        """How far from the axis there can be anything: on this grid, and in the field of view."""
        return min(self.reach, geometry.field_of_view / 2)

    def in_pixels(self) -> "Grid":
        spacing = self.slice_spacing and self.slice_spacing / self.spacing
        return Grid(self.shape, 1.0, self.slices, spacing, self.height / self.spacing)

    def _with_slices_for(self, cone: ConeBeam) -> "Grid":
        low, high = cone.scanned_heights
        slices = self.slices
        height = self.height
        if slices is None:
            height = height or round((low + high) / 2, 6) + 0.0
            slices = max(1, round(2 * max(high - height, height - low) / self.step))
        if abs(height - np.clip(height, low, high)) > slices * self.step / 2 + self.step:
            raise InputError(
                f"the {slices} slices round a height of {height:g} mm lie outside the scan, which sees from "
                f"{low:.4g} to {high:.4g} mm; change the grid's height"
            )
        return Grid(self.size, self.pixel, slices, self.step, height, self.middle)

    def fitted_to(self, geometry: Geometry) -> "Grid":
        """This grid with its values filled in, once it is known to suit `geometry`."""
        if self.size is None:
            pixel = self.pixel or geometry.pitch / geometry.magnification
            if (size := max(1, round(geometry.field_of_view / pixel))) > MAX_GRID_SIZE:
                raise InputError(
                    f"pixels of {pixel:g} mm need a size of {size:,} to span the field of view, and it must "
                    f"be at most {MAX_GRID_SIZE}; use larger pixels, or give a size"
                )
            grid = replace(self, size=size, pixel=pixel)
        else:
            spanning = (
                geometry.pitch / geometry.magnification
                if any(self.middle)
                else geometry.field_of_view / max(self.shape)
            )
            grid = replace(self, pixel=self.pixel or spanning)
        if not 1e-4 < (cells := grid.spacing * geometry.magnification / geometry.pitch) < 1e4:
            raise InputError(
                f"a pixel of {grid.spacing:g} mm spans {cells:.3g} detector cells of {geometry.pitch:g} mm; "
                "both must be in mm"
            )
        if any(self.middle):
            if math.hypot(*self.middle) > geometry.field_of_view / 2:
                raise InputError(
                    f"middle {self.middle} lies outside the field of view of {geometry.field_of_view:.4g} mm"
                )
            if self.size is None:
                raise InputError("a grid away from the axis needs a size")
            x, y = (round(2 * each / grid.spacing) * grid.spacing / 2 for each in self.middle)
            grid = replace(grid, middle=(x, y))
        corner = math.hypot(*grid.enclosing()[0].shape) * grid.spacing / 2
        if corner >= geometry.source_distance:
            raise InputError(
                f"the grid's corners are {corner:.4g} mm from the axis, so the source (source_to_axis "
                f"{geometry.source_distance:g} mm) passes through it; use a smaller size or pixel"
            )
        return grid._with_slices_for(geometry) if isinstance(geometry, ConeBeam) else grid


def fitted_grid(grid: Grid | None, geometry: Geometry) -> Grid:
    """A user's `grid` argument, checked and filled in."""
    grid = Grid() if grid is None else grid
    check_type("grid", grid, Grid, "a gr.Grid")
    return grid.fitted_to(geometry)
