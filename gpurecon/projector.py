"""The projector as an operator on plain arrays."""

import math
from collections.abc import Callable
from typing import Any

from gpurecon.arrays import (
    Array,
    as_float32,
    channels_first,
    channels_last,
    device_of,
    hand_back,
    is_torch,
)
from gpurecon.backends import get_backend
from gpurecon.errors import InputError
from gpurecon.geometry import ConeBeam, Geometry, Grid, fitted_grid
from gpurecon.scan import as_sinogram, check_geometry


class Projector:
    """`A(image)` gives line integrals, and `A.T(sinogram)` is its exact adjoint.

    geometry, grid: the rays and the pixels. By default the grid spans the field of view.
    backend: "auto", "cuda", "numba" or "numpy". threads: for the numba backend.

    Images are ([[slices,] channels,] rows, columns) in 1/mm, and sinograms ([[slices,] channels,] views,
    detectors). For a cone they are (slices, [channels,] rows, columns) and (detector rows, [channels,] views,
    detectors). A result is of its argument's kind: NumPy, CuPy or torch. No system matrix is stored.
    """

    def __init__(
        self,
        geometry: Geometry,
        grid: Grid | None = None,
        backend: str = "auto",
        *,
        threads: int | None = None,
    ) -> None:
        check_geometry(geometry)
        self.geometry = geometry
        self.grid = fitted_grid(grid, geometry)
        self._choice = backend
        self._backend = get_backend(backend, threads=threads)

    def __call__(self, image: Any) -> Any:
        array, cone = as_float32("image", image), isinstance(self.geometry, ConeBeam)
        fits = array.ndim in (3, 4) and len(array) == self.grid.slices if cone else 2 <= array.ndim <= 4
        if not fits or array.shape[-2:] != self.grid.shape:
            axes = f"({self.grid.slices} slices, [channels,] " if cone else "(rows, columns) or (channels, "
            raise InputError(
                f"image has shape {array.shape}, but must be {axes}rows, columns) on a grid of "
                f"{self.grid.shape}"
            )
        return self._apply(lambda backend: backend.project, array, is_torch(image))

    def T(self, sinogram: Any) -> Any:
        """Back-project (…, views, detectors) to (…, rows, columns), in mm times the sinogram's unit."""
        array = as_float32("sinogram", sinogram)
        as_sinogram("sinogram", array, self.geometry, finite=False)
        return self._apply(lambda backend: backend.back_project, array, is_torch(sinogram))

    def _apply(self, operation: Callable[..., Any], array: Array, torch: bool) -> Any:
        device, geometry = device_of(array), self.geometry
        backend = self._backend if device is None else get_backend(self._choice, device=device)
        shape, rows, slices = (1,) * (4 - array.ndim) + array.shape, None, None
        if isinstance(geometry, ConeBeam):
            shape, rows, slices = (len(array), -1, *array.shape[-2:]), geometry.rows, self.grid.slices
        layers, channels = array.reshape(shape).shape[:2]
        image, sinogram = math.prod(self.grid.shape), geometry.views * geometry.detectors
        backend.require_memory(8 * channels * ((slices or layers) * image + (rows or layers) * sinogram))
        with backend.active():
            values = channels_last(backend.asarray(array).reshape(shape))
            result = channels_first(operation(backend)(values, backend.rays(geometry, self.grid)))
            leading = array.shape[:-2] if rows is None else (len(result), *array.shape[1:-2])
            return hand_back(result.reshape(*leading, *result.shape[2:]), array, torch)
