"""Plain NumPy and SciPy that reads like the equations: the fallback, and the oracle for the others."""

from gpurecon.arrays import Array
from gpurecon.backends.base import Backend
from gpurecon.backends.numpy import cone, l0, patches, projector, tv
from gpurecon.backends.numpy.warp import warped
from gpurecon.backends.operands import Rays, Warp


class NumpyBackend(Backend):
    name = "numpy"

    patch_moments = staticmethod(patches.patch_moments)
    code_patches = staticmethod(patches.code_patches)
    rebuild_patches = staticmethod(patches.rebuild_patches)
    l0_smooth = staticmethod(l0.l0_smooth)
    tv_denoise = staticmethod(tv.tv_denoise)

    def project(self, image: Array, rays: Rays) -> Array:
        if rays.cone:
            return self._on_real(cone.project(image, rays, rays.cone), rays)
        return projector.project(image, rays)

    def warped(self, sinogram: Array, warp: Warp, *, adjoint: bool = False) -> Array:
        return warped(sinogram, warp, adjoint)

    def back_project(self, sinogram: Array, rays: Rays, *, fbp: bool = False) -> Array:
        if rays.cone:
            return cone.back_project(self._on_upright(sinogram, rays), rays, rays.cone, fbp)
        return projector.back_project(sinogram, rays, fbp=fbp)
