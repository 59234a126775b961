"""Plain NumPy and SciPy that reads like the equations: the fallback, and the oracle for the others."""

from gpurecon.backends.base import Backend
from gpurecon.backends.numpy import l0, patches, projector, tv


class NumpyBackend(Backend):
    name = "numpy"

    project = staticmethod(projector.project)
    back_project = staticmethod(projector.back_project)
    patch_moments = staticmethod(patches.patch_moments)
    code_patches = staticmethod(patches.code_patches)
    rebuild_patches = staticmethod(patches.rebuild_patches)
    l0_smooth = staticmethod(l0.l0_smooth)
    tv_denoise = staticmethod(tv.tv_denoise)
