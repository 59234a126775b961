"""Beams, grids and angular coverage."""

from gpurecon.geometry import posing  # noqa: F401  (it completes ConeBeam)
from gpurecon.geometry.beams import FanBeam, Geometry, ParallelBeam, changed, look_like_radians
from gpurecon.geometry.cone import ConeBeam
from gpurecon.geometry.coverage import Coverage
from gpurecon.geometry.grid import Grid, fitted_grid
from gpurecon.geometry.posed import PosedCone

__all__ = [
    "ConeBeam",
    "Coverage",
    "FanBeam",
    "Geometry",
    "Grid",
    "ParallelBeam",
    "PosedCone",
    "changed",
    "fitted_grid",
    "look_like_radians",
]
