"""What backend operations take and give, beside plain arrays."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpurecon.arrays import Array
from gpurecon.geometry import FanBeam, Geometry, Grid

MAX_SPARSITY = 32  # a CUDA warp keeps one coefficient in each lane
MAX_PATCH = 16
# A pursuit ends where float32 can no longer tell a residual, or a new atom's own direction, from rounding.
RESIDUAL_FLOOR = 1e-6
PIVOT_FLOOR = 1e-5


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

    @classmethod
    def of(cls, geometry: Geometry, grid: Grid) -> "Rays":
        angles = np.radians(geometry.angles_deg)
        return cls(
            np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32),
            geometry.detectors,
            *grid.shape,
            pixel=grid.spacing,
            scale=geometry.magnification * grid.spacing / geometry.pitch,
            bend=grid.spacing / geometry.source_to_axis if isinstance(geometry, FanBeam) else 0.0,
            centre=geometry.axis_cell,
            curved=isinstance(geometry, FanBeam) and geometry.curved,
        )

    @property
    def views(self) -> int:
        return len(self.directions)


class Atoms(NamedTuple):
    """A dictionary as a backend holds it. The shapes are those of the CPU backends."""

    vertical: Array  # (patch, atoms)
    horizontal: Array  # (patch, atoms)
    spectral: Array  # (channels, atoms)
    gram: Array  # (atoms, atoms)


@dataclass(frozen=True)
class Lattice:
    """Where patches lie: the i-th along an axis starts at i·stride − shift, moved inside the image."""

    rows: int
    columns: int
    patch: int
    stride: int = 1
    row_shift: int = 0
    column_shift: int = 0

    def _starts(self, size: int, shift: int) -> np.ndarray:
        last = size - self.patch
        count = math.ceil((last + shift) / self.stride) + 1 if last else 1
        return np.clip(np.arange(count) * self.stride - shift, 0, last)

    @property
    def tops(self) -> np.ndarray:
        return self._starts(self.rows, self.row_shift)

    @property
    def lefts(self) -> np.ndarray:
        return self._starts(self.columns, self.column_shift)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.tops), len(self.lefts)

    def cut(self, image: np.ndarray, at: tuple[np.ndarray, ...]) -> np.ndarray:
        """The (patches, patch, patch, channels) blocks of a host image at the given lattice indices."""
        windows = np.lib.stride_tricks.sliding_window_view(image, (self.patch, self.patch, image.shape[2]))
        return windows[self.tops[at[0]], self.lefts[at[1]], 0]

    def coverage(self) -> tuple[np.ndarray, np.ndarray]:
        """How many patch rows cover each image row, and the same for columns."""
        down, across = (
            np.bincount(np.add.outer(starts, np.arange(self.patch)).ravel()).astype(np.float32)
            for starts in (self.tops, self.lefts)
        )
        return down, across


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
    """The term weight·‖x − target‖² of Eq. 12."""

    weight: Array  # the image's shape
    target: Array


def laplacian_eigenvalues(size: int) -> np.ndarray:
    """|F∂|² of Eq. 24 along one periodic axis."""
    return 4 * np.sin(np.pi * np.arange(size) / size) ** 2
