"""Launching patches.cu, correlate.cu and pursue.cu."""

import math

import cupy
import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.cuda.launch import ROW_BLOCK, blocks, groups, kernel, pixel_grid
from gpurecon.backends.operands import PIVOT_FLOOR, RESIDUAL_FLOOR, Atoms, Codes, Lattice, Moments, Pull

_TILE_ROWS = 16
_THREADS = 128
_WARPS = 4


def _layout(lattice: Lattice) -> tuple[int, ...]:
    return lattice.rows, lattice.columns, lattice.stride, lattice.row_shift, lattice.column_shift


def tile(patch: int) -> dict[str, int]:
    """A thread keeps patch × columns sums in registers, so larger patches get narrower tiles."""
    return {"PATCH": patch, "TILE_ROWS": _TILE_ROWS, "TILE_COLUMNS": 8 if patch <= 8 else 4}


def patch_moments(image: Array, lattice: Lattice) -> Moments:
    shape, channels = lattice.shape, image.shape[2]
    moments = Moments(cupy.empty((*shape, channels), np.float32), cupy.empty(shape, np.float32))
    kernel("patches", "patch_moments", channels, PATCH=lattice.patch)(
        (blocks(math.prod(shape), _THREADS),), (_THREADS,), image, *_layout(lattice), *moments
    )
    return moments


def extract_patches(
    image: Array, lattice: Lattice, means: Array, at: tuple[np.ndarray, ...], budget: int
) -> np.ndarray:
    chosen = np.ravel_multi_index(at, lattice.shape).astype(np.int64)
    patches = np.empty((len(chosen), lattice.patch, lattice.patch, image.shape[2]), np.float32)
    at_once = max(1, budget // patches[0].nbytes)
    for start in range(0, len(chosen), at_once):
        part = cupy.asarray(chosen[start : start + at_once])
        out = cupy.empty((len(part), *patches.shape[1:]), np.float32)
        kernel("patches", "extract_patches", image.shape[2], PATCH=lattice.patch)(
            (blocks(out.size, 256),), (256,), image, *_layout(lattice), means, part, len(part), out
        )
        patches[start : start + at_once] = out.get()
    return patches


def code_patches(
    image: Array, lattice: Lattice, moments: Moments, atoms: Atoms, sparsity: int, limit: float, budget: int
) -> Codes:
    """Rows of patches are coded as many at a time as `budget` bytes of correlations allow."""
    (height, width), tops, size = lattice.shape, lattice.tops, len(atoms.gram)
    codes = Codes(
        cupy.empty((height, width), np.int32), cupy.empty((height, width, sparsity), np.int32),
        cupy.empty((height, width, sparsity), np.float32), cupy.empty((height, width), np.float32),
    )  # fmt: skip
    at_once = min(height, max(1, budget // (4 * width * size)))
    correlations = cupy.empty((at_once, width, size), np.float32)
    shape = tile(lattice.patch)
    correlate = kernel("correlate", "correlate", image.shape[2], **shape)
    pursue = kernel("pursue", "pursue", SLOTS=16 if sparsity <= 16 else 32)
    for begin in range(0, height, at_once):
        end = min(begin + at_once, height)
        grid = (
            blocks(lattice.columns - lattice.patch + 1, shape["TILE_COLUMNS"]),
            blocks(int(tops[end - 1] - tops[begin]) + 1, _TILE_ROWS),
            blocks(size, _THREADS),
        )
        correlate(
            grid, (_THREADS,),
            image, *_layout(lattice), begin, end, *moments, limit, *atoms[:3], size, correlations,
        )  # fmt: skip
        pursue(
            (blocks((end - begin) * width, _WARPS),), (32 * _WARPS,), correlations, begin * width,
            (end - begin) * width, moments.energy, atoms.gram, size, sparsity, limit,
            RESIDUAL_FLOOR, PIVOT_FLOOR, *codes,
        )  # fmt: skip
    return codes


def rebuild_patches(lattice: Lattice, means: Array, codes: Codes, atoms: Atoms, trust: Array) -> Pull:
    channels = means.shape[2]
    out = Pull(*(cupy.empty((lattice.rows, lattice.columns, channels), np.float32) for _ in range(2)))
    kernel("patches", "rebuild_patches", channels, PATCH=lattice.patch)(
        pixel_grid(lattice.rows, lattice.columns, groups(channels)), ROW_BLOCK,
        *_layout(lattice), means, *codes[:3], codes.atoms.shape[2], trust, *atoms[:3], *out,
    )  # fmt: skip
    return out
