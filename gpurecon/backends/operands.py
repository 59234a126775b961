"""What backend operations take and give, beside plain arrays."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpurecon.arrays import Array
from gpurecon.geometry import ConeBeam, Geometry, Grid, PosedCone

MAX_SPARSITY = 32  # a CUDA warp keeps one coefficient in each lane
MAX_PATCH = 16
MOST_CORRELATIONS = 2**25  # that a GPU holds at once; more would not fill it any better
# A pursuit ends where float32 can no longer tell a residual, or a new atom's own direction, from rounding.
RESIDUAL_FLOOR = 1e-6
PIVOT_FLOOR = 1e-5


@dataclass(frozen=True)
class Cone:
    """What a cone adds to `Rays`. Detector row j spans [j, j + 1).

    Voxels are projected onto an upright detector: it has the real one's rows, and cells that run along z.
    Over cell c, the lower edge of slice k falls on row
    `row_centre − tilt·(c − centre) + row_scale·zooms[view]·(k + floors[view])/depth`, where a curved detector
    takes for depth the distance from the source. Real cell k of row j then lies at upright cell
    k + `shift` + j·`shear`, where it is read by Keys's cubic interpolation. That gives the roll.
    """

    floors: Array  # (views,): the lower edge of slice 0 above the source, in slices
    zooms: Array  # (views,): the magnification, over the largest. `Rays.directions` have this length
    secants: Array  # (real cells, detector rows): a ray's length over that of its shadow in the plane
    slices: int
    row_scale: float  # detector rows for each slice, at the axis
    row_centre: float
    tilt: float
    shift: float
    shear: float

    @property
    def cells(self) -> int:
        return self.secants.shape[0]

    @property
    def detector_rows(self) -> int:
        return self.secants.shape[1]


@dataclass(frozen=True)
class Warp:
    """A homography for each view. It says where each (cell, row) that is written is read, by Keys's cubic."""

    matrices: Array  # (views, 2, 3, 3): each homography, and its inverse
    read: tuple[int, int]  # cells and rows
    written: tuple[int, int]
    density: float  # usually so many cells are written for each that is read
    repeats_edges: bool = False  # otherwise all beyond them is zero. Only that has an adjoint

    @classmethod
    def onto(cls, real: PosedCone, upright: ConeBeam) -> "Warp":
        matrices = real.homographies_to(upright)
        depths = matrices[:, 2] @ [(real.detectors - 1) / 2, (real.rows - 1) / 2, 1]
        return cls(
            matrices=np.stack([matrices, np.linalg.inv(matrices)], axis=1).astype(np.float32),
            read=(upright.detectors, upright.rows),
            written=(real.detectors, real.rows),
            density=float(np.median(np.abs(depths**3 / np.linalg.det(matrices)))),
        )

    def undone(self) -> "Warp":
        return Warp(
            self.matrices[:, ::-1].copy(), self.written, self.read, 1 / self.density, repeats_edges=True
        )


def _with_cone(rays: "Rays", geometry: ConeBeam, grid: Grid) -> "Rays":
    zooms = geometry.source_distance / geometry.source_distances
    nearness = geometry.source_to_axis / geometry.source_distance
    roll = math.radians(geometry.roll_deg)
    pitches = geometry.row_pitch / geometry.pitch
    shifts = -geometry.row_positions * math.tan(roll) / geometry.pitch
    spare = int(roll != 0)  # for the cubic
    before = math.floor(shifts.min()) - spare
    cone = Cone(
        ((grid.slice_heights[0] - geometry.source_heights) / grid.step - 0.5).astype(np.float32),
        zooms.astype(np.float32),
        np.hypot(1, geometry.ray_slopes()).astype(np.float32),
        grid.slices or 1,
        row_scale=nearness * geometry.magnification * grid.step / geometry.row_pitch * math.cos(roll),
        row_centre=geometry.rows / 2 - geometry.row_offset / geometry.row_pitch,
        tilt=math.sin(roll) * math.cos(roll) / pitches,
        shift=float(shifts[0] - before),
        shear=-math.tan(roll) * pitches,
    )
    detectors = rays.detectors + math.ceil(shifts.max()) + spare - before
    return replace(
        rays,
        directions=rays.directions * cone.zooms[:, None],
        detectors=detectors,
        centre=rays.centre - before,
        scale=nearness * rays.scale / math.cos(roll),
        cone=cone,
    )


@dataclass(frozen=True)
class Rays:
    """A geometry and a grid, in pixels and cells.

    The pixel at (x, y) has lateral = x·cos + y·sin and depth = 1 + bend·(y·cos − x·sin). Its centre falls
    on cell `centre + scale·lateral/depth`; a curved detector takes atan(bend·t)/bend of that ratio t.
    """

    directions: Array  # (views, 2): cos, sin
    detectors: int
    rows: int
    columns: int
    pixel: float  # mm
    scale: float  # cells per pixel at the axis
    bend: float  # pixel / source_to_axis; 0 for parallel rays
    centre: float  # the cell on which the axis falls
    curved: bool
    cone: Cone | None = None  # without one, slices are independent and each has a detector row
    middle: tuple[float, float] = (0.0, 0.0)  # the x and y of the grid's middle
    support: float = math.inf  # the caller ignores pixels further from the axis, so a backend may skip them
    warp: Warp | None = None  # from this detector, which is then an upright one, to the real one
    kept: dict[str, Any] = field(default_factory=dict, init=False, repr=False)  # what a backend derives once

    @classmethod
    def of(cls, geometry: Geometry, grid: Grid) -> "Rays":
        if isinstance(geometry, PosedCone) and not geometry.is_upright:
            upright = geometry.upright_under(grid)
            return replace(cls.of(upright, grid), warp=Warp.onto(geometry, upright))
        angles = np.radians(geometry.angles_deg)
        rays = cls(
            np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32),
            geometry.detectors,
            *grid.shape,
            pixel=grid.spacing,
            scale=geometry.magnification * grid.spacing / geometry.pitch,
            bend=grid.spacing / geometry.source_distance,
            centre=geometry.axis_cell,
            curved=geometry.is_curved,
            middle=(grid.middle[0] / grid.spacing, grid.middle[1] / grid.spacing),
        )
        return _with_cone(rays, geometry, grid) if isinstance(geometry, ConeBeam) else rays

    @property
    def views(self) -> int:
        return len(self.directions)

    @property
    def left(self) -> float:
        """The x of column 0."""
        return self.middle[0] - (self.columns - 1) / 2

    @property
    def top(self) -> float:
        """The y of row 0."""
        return self.middle[1] + (self.rows - 1) / 2

    def reach(self, border: float = 0.0) -> float:
        """From the axis to the middle of the furthest pixel, or to a `border` beyond that."""
        across = abs(self.middle[0]) + (self.columns - 1) / 2 + border
        down = abs(self.middle[1]) + (self.rows - 1) / 2 + border
        return math.hypot(across, down)

    @property
    def density(self) -> float:
        """The rays of one view through a voxel on the axis."""
        return (
            self.scale * (self.cone.row_scale if self.cone else 1) * (self.warp.density if self.warp else 1)
        )

    def mapped(self, function: Callable[[Array], Array]) -> "Rays":
        """With `function` applied to each array whose first axis counts the views."""
        cone = self.cone and replace(
            self.cone, floors=function(self.cone.floors), zooms=function(self.cone.zooms)
        )
        warp = self.warp and replace(self.warp, matrices=function(self.warp.matrices))
        return replace(self, directions=function(self.directions), cone=cone, warp=warp)

    def of_views(self, views: Any) -> "Rays":
        return self.mapped(lambda values: values[views])


class Subset(NamedTuple):
    """Some views of a least-squares term."""

    rays: Rays
    measured: Array
    weights: Array

    def part(self, index: int, parts: int) -> tuple["Subset", float]:
        """One run of its views, and the factor by which that run's gradient stands for them all."""
        if parts == 1:
            return self, 1.0
        count = self.rays.views
        run = slice(count * index // parts, count * (index + 1) // parts)
        own = Subset(self.rays.of_views(run), self.measured[run], self.weights[run])
        return own, count / own.rays.views


class Atoms(NamedTuple):
    """A dictionary as a backend holds it. The shapes are those of the CPU backends."""

    vertical: Array  # (patch, atoms)
    horizontal: Array  # (patch, atoms)
    spectral: Array  # (channels, atoms)
    axial: Array  # (depth, atoms); all ones for patches of one slice
    gram: Array  # (atoms, atoms)


def _starts(size: int, patch: int, stride: int, shift: int) -> np.ndarray:
    last = size - patch
    count = math.ceil((last + shift) / stride) + 1 if last else 1
    return np.clip(np.arange(count) * stride - shift, 0, last)


@dataclass(frozen=True)
class Lattice:
    """Where patches of patch × patch × depth voxels lie, in layers, rows and columns.

    The i-th along an axis starts at i·stride − shift, moved inside the image.
    """

    rows: int
    columns: int
    patch: int
    stride: int = 1
    row_shift: int = 0
    column_shift: int = 0
    slices: int = 1
    depth: int = 1
    slice_shift: int = 0

    @property
    def slice_stride(self) -> int:
        return min(self.stride, self.depth)

    @cached_property
    def floors(self) -> np.ndarray:
        """The lowest slice of each layer."""
        return _starts(self.slices, self.depth, self.slice_stride, self.slice_shift)

    @cached_property
    def tops(self) -> np.ndarray:
        return _starts(self.rows, self.patch, self.stride, self.row_shift)

    @cached_property
    def lefts(self) -> np.ndarray:
        return _starts(self.columns, self.patch, self.stride, self.column_shift)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.floors), len(self.tops), len(self.lefts)

    @property
    def block(self) -> tuple[int, int, int]:
        """One patch's rows, columns and slices."""
        return self.patch, self.patch, self.depth

    def cut(self, image: np.ndarray, at: tuple[np.ndarray, ...]) -> np.ndarray:
        """The (patches, *block, channels) values of a host image at the given lattice indices."""
        windows = np.lib.stride_tricks.sliding_window_view(image, (*self.block, image.shape[3]))
        return windows[self.tops[at[1]], self.lefts[at[2]], self.floors[at[0]], 0]

    def coverage(self) -> list[np.ndarray]:
        """How many rows of patches cover each image row; then the same for columns and for slices."""
        return [
            np.bincount(np.add.outer(starts, np.arange(size)).ravel()).astype(np.float32)
            for starts, size in zip((self.tops, self.lefts, self.floors), self.block, strict=True)
        ]


class Moments(NamedTuple):
    means: Array  # (*lattice, channels): m_r in the paper
    energy: Array  # lattice: each patch's squared norm without its means


class Codes(NamedTuple):
    """Sparse codes. Slots from `counts` on are undefined."""

    counts: Array  # lattice, int32
    atoms: Array  # (*lattice, sparsity), int32, in the order chosen
    weights: Array  # (*lattice, sparsity)
    misfit: Array  # lattice: the squared norm of what the code leaves unexplained

    def matrix(self, at: tuple[np.ndarray, ...], atoms: int) -> Any:
        """Host codes at the given lattice indices, as a sparse (patches, atoms) matrix."""
        import scipy.sparse

        used = np.arange(self.atoms.shape[-1]) < self.counts[at][:, None]
        starts = np.concatenate([[0], np.cumsum(self.counts[at])])
        return scipy.sparse.csr_array(
            (self.weights[at][used], self.atoms[at][used], starts), shape=(len(used), atoms)
        )


class Pull(NamedTuple):
    """The term scale·weight·‖x − target‖² of Eq. 12."""

    weight: Array  # the image's shape
    target: Array
    scale: float = 1.0


class Momentum(NamedTuple):
    previous: Array  # the image of the iteration before
    size: float
    share: Array | None  # of it, for each voxel


def laplacian_eigenvalues(shape: tuple[int, ...], aspect: float) -> np.ndarray:
    """|F∂|² of Eq. 24 on a periodic (slices, rows, columns) volume."""
    up, down, across = (4 * np.sin(np.pi * np.arange(size) / size) ** 2 for size in shape)
    return aspect**2 * up[:, None, None] + down[:, None] + across


def gradient_axes(shape: tuple[int, ...]) -> int:
    """How many components the gradient of an image of this shape has."""
    return 2 if shape[2] == 1 else 3


def tv_rate(shape: tuple[int, ...], aspect: float) -> float:
    """Divided by the thresholds on both sides of a difference, a safe step on TV's dual."""
    return 0.9 / (2 + aspect**2 * (shape[2] > 1))


def cubic_taps(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The four samples that Keys's cubic interpolation reads for each place, and their weights."""
    sources = np.add.outer(np.arange(-1, 3), np.floor(places).astype(int))
    d = np.abs(sources - places)
    return sources, np.where(d < 1, (1.5 * d - 2.5) * d * d + 1, -0.5 * (d - 1) * (d - 2) ** 2)
