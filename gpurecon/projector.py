"""The projector as an operator on plain arrays."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurecon.arrays import (
    Array,
    as_float32,
    device_of,
    hand_back,
    is_torch,
    on_device_of,
)
from gpurecon.backends import get_backend
from gpurecon.backends.base import Backend
from gpurecon.backends.operands import Rays
from gpurecon.errors import DeviceMemoryError, InputError
from gpurecon.geometry import Geometry, Grid, fitted_grid
from gpurecon.scan import as_sinogram, check_geometry


@dataclass(kw_only=True)
class _Ready:
    """What the calls on one device share."""

    backend: Backend
    geometry: Geometry
    wanted: Grid
    rays: Rays
    most_planes: int = 0  # for which there was memory


class Projector:
    """`A(image)` gives line integrals, and `A.T(sinogram)` is its exact adjoint.

    geometry, grid: the rays and the pixels. By default the grid spans the field of view.
    backend: "auto", "cuda", "numba" or "numpy". threads: for the numba backend.

    Images are ([[slices,] channels,] rows, columns) in 1/mm, and sinograms ([[slices,] channels,] views,
    detectors). For a cone they are (slices, [channels,] rows, columns) and (detector rows, [channels,] views,
    detectors). A fifth axis in front is a batch. A result is of its argument's kind: NumPy, CuPy or torch,
    and torch can differentiate it. Infinities and NaN pass through. No system matrix is stored. On a GPU, a
    repeated call only queues its kernels.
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
        self._ready: dict[int | None, _Ready] = {}

    def __call__(self, image: Any) -> Any:
        return _differentiably(image, self._project, self._back_project)

    def T(self, sinogram: Any) -> Any:
        """Back-project (…, views, detectors) to (…, rows, columns), in mm times the sinogram's unit."""
        return _differentiably(sinogram, self._back_project, self._project)

    def _project(self, image: Any) -> Any:
        array = as_float32("image", image, finite=False)
        cone = self.geometry.crosses_slices
        fits = (
            3 <= array.ndim <= 5 and array.shape[array.ndim // 5] == self.grid.slices
            if cone
            else 2 <= array.ndim <= 5
        )
        if not fits or array.shape[-2:] != self.grid.shape:
            axes = f"({self.grid.slices} slices, [channels,] " if cone else "(rows, columns) or (channels, "
            raise InputError(
                f"image has shape {array.shape}, but must be {axes}rows, columns) on a grid of "
                f"{self.grid.shape}"
            )
        return self._apply(True, array, is_torch(image))

    def _back_project(self, sinogram: Any) -> Any:
        array = as_float32("sinogram", sinogram, finite=False)
        with on_device_of(array):
            as_sinogram("sinogram", array[0] if array.ndim == 5 else array, self.geometry, finite=False)
        return self._apply(False, array, is_torch(sinogram))

    def _ready_on(self, device: int | None) -> _Ready:
        ready = self._ready.get(device)
        if ready is None or ready.geometry is not self.geometry or ready.wanted is not self.grid:
            backend = self._backend if device is None else get_backend(self._choice, device=device)
            with backend.active():
                rays = backend.rays(self.geometry, self.grid.enclosing()[0])
            ready = _Ready(backend=backend, geometry=self.geometry, wanted=self.grid, rays=rays)
            self._ready[device] = ready
        return ready

    def _apply(self, forward: bool, array: Array, torch: bool) -> Any:
        ready = self._ready_on(device_of(array))
        try:
            return self._applied(ready, forward, array, torch)
        except DeviceMemoryError:
            if not ready.backend.reclaim_memory():
                raise
        return self._applied(ready, forward, array, torch)

    def _applied(self, ready: _Ready, forward: bool, array: Array, torch: bool) -> Any:
        backend = ready.backend
        rays = ready.rays
        geometry = self.geometry
        grid, window = self.grid.enclosing()
        cone = geometry.crosses_slices
        batch = len(array) if array.ndim == 5 else 1
        layers = array.shape[array.ndim // 5] if cone else 1
        planes = math.prod(array.shape[:-2]) // layers  # the batch and the channels share their rays
        if planes > ready.most_planes:
            voxels = (grid.slices if cone and grid.slices else 1) * math.prod(grid.shape)
            readings = geometry.rows_for(1) * geometry.views * geometry.detectors
            backend.require_memory(8 * planes * (voxels + readings))
            ready.most_planes = planes
        with backend.active():
            values = backend.asarray(array).reshape(batch if cone else 1, layers, -1, *array.shape[-2:])
            values = backend.contiguous(values.transpose(3, 4, 1, 0, 2)).reshape(
                *array.shape[-2:], layers, planes
            )
            if forward and grid != self.grid:
                given = values
                values = backend.xp.zeros((*grid.shape, layers, planes), np.float32)
                values[window] = given
            result = backend.project(values, rays) if forward else backend.back_project(values, rays)[window]
            leading = list(array.shape[:-2])
            if cone:
                leading[array.ndim // 5] = result.shape[2]
            result = result.reshape(*result.shape[:3], batch if cone else 1, -1)
            result = backend.contiguous(result.transpose(3, 2, 4, 0, 1))
            return hand_back(result.reshape(*leading, *result.shape[3:]), array, torch)


def _differentiably(values: Any, operator: Callable[[Any], Any], adjoint: Callable[[Any], Any]) -> Any:
    if not (is_torch(values) and getattr(values, "requires_grad", False)):
        return operator(values)
    from gpurecon.autograd import Linear

    return Linear.apply(values, operator, adjoint)
