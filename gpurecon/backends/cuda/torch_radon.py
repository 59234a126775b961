"""The CUDA backend with torch-radon's fan projector in place of its own. FBP stays native."""

import importlib
from typing import Any

import cupy

from gpurecon.arrays import Array, channels_first, channels_last
from gpurecon.backends.base import Backend
from gpurecon.backends.cuda.backend import CudaBackend
from gpurecon.backends.operands import Rays
from gpurecon.errors import BackendError, InputError
from gpurecon.geometry import Geometry, Grid

_MOST_VIEWS = 4096


class TorchRadonBackend(CudaBackend):
    residual = Backend.residual  # the fused forms use the native projector
    sweep = Backend.sweep
    add_back_projection = Backend.add_back_projection

    def __init__(self, device: int) -> None:
        super().__init__(device)
        try:
            self._torch = importlib.import_module("torch")
            self._library = importlib.import_module("torch_radon")
        except ImportError as error:
            raise BackendError(
                f'projector="torch-radon" needs that package ({error}); '
                "conda-forge has it as carterbox-torch-radon"
            ) from error

    def rays(self, geometry: Geometry, grid: Grid) -> Rays:
        refusals = {
            "parallel beams": not geometry.diverges,
            "a cone beam": geometry.crosses_slices,
            "a curved detector": geometry.is_curved,
            "a detector offset": geometry.offset != 0,
            f"more than {_MOST_VIEWS} views": geometry.views > _MOST_VIEWS,
        }
        if found := [what for what, present in refusals.items() if present]:
            raise InputError(
                f'projector="torch-radon" cannot model {" or ".join(found)}; use projector="native"'
            )
        return super().rays(geometry, grid)

    def _operator(self, rays: Rays) -> Any:
        # Lengths are in pixels: torch-radon's back-projection is wrong for any other voxel size. Its rays
        # end at the detector, so that is put as far beyond the axis as the source is before it.
        volume: Any = self._library.Volume2D(center=(0, 0), voxel_size=(1, 1))
        volume.set_size(rays.rows, rays.columns)
        angles = self._torch.from_dlpack(cupy.arctan2(rays.directions[:, 1], rays.directions[:, 0]))
        return self._library.FanBeam(
            rays.detectors,
            angles,
            src_dist=1 / rays.bend,
            det_dist=1 / rays.bend,
            det_spacing=2 / rays.scale,
            volume=volume,
        )

    def _apply(self, direction: str, values: Array, rays: Rays) -> Array:
        if "torch-radon" not in rays.kept:  # each one owns textures on the device
            rays.kept["torch-radon"] = self._operator(rays)
        operator = rays.kept["torch-radon"]
        planes = channels_first(values).reshape(-1, *values.shape[:2])
        result = cupy.from_dlpack(getattr(operator, direction)(self._torch.from_dlpack(planes)))
        return channels_last(result.reshape(*values.shape[2:], *result.shape[1:])) * rays.pixel

    def project(self, image: Array, rays: Rays) -> Array:
        if any(rays.middle):  # a region, which the library cannot place
            return super().project(image, rays)
        return self._apply("forward", image, rays)

    def back_project(self, sinogram: Array, rays: Rays, *, fbp: bool = False) -> Array:
        if fbp or any(rays.middle):
            return super().back_project(sinogram, rays, fbp=fbp)
        return self._apply("backward", sinogram, rays)
