"""Launching warp.cu."""

import cupy
import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.cuda.launch import blocks, groups, kernel
from gpurecon.backends.operands import Warp


def warped(sinogram: Array, warp: Warp, adjoint: bool) -> Array:
    views, *given, channels = sinogram.shape
    out = cupy.empty((views, *(warp.read if adjoint else warp.written), channels), np.float32)
    size = out.size // channels
    kernel("warp", "warp_views", channels)(
        (blocks(size, 256), 1, groups(channels)),
        (256,),
        sinogram,
        warp.matrices,
        *given,
        *out.shape[1:3],
        warp.repeats_edges,
        adjoint,
        size,
        out,
    )
    return out
