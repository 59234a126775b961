"""Beams, grids and angular coverage."""

from gpurecon.geometry.beams import FanBeam, Geometry, ParallelBeam, look_like_radians
from gpurecon.geometry.coverage import Coverage
from gpurecon.geometry.grid import Grid, fitted_grid

__all__ = ["Coverage", "FanBeam", "Geometry", "Grid", "ParallelBeam", "fitted_grid", "look_like_radians"]
