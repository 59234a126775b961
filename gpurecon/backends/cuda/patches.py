"""Launching patches.cu, correlate.cu and pursue.cu."""

import itertools
import math
from collections.abc import Sequence

import cupy
import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.cuda.launch import ROW_BLOCK, blocks, groups, kernel, pixel_grid
from gpurecon.backends.operands import PIVOT_FLOOR, RESIDUAL_FLOOR, Atoms, Codes, Lattice, Moments, Pull

_TILE_ROWS = 16
_THREADS = 128
_WARPS = 4
_MOST_LAYERS = 1000  # times the blocks of atoms, within a grid's limit of 65,535


def layout(lattice: Lattice) -> tuple[int, ...]:
    sizes = lattice.rows, lattice.columns, lattice.slices
    return *sizes, lattice.stride, lattice.row_shift, lattice.column_shift, lattice.slice_shift


def block(lattice: Lattice) -> dict[str, int]:
    return {"PATCH": lattice.patch, "DEPTH": lattice.depth}


def tile(patch: int, depth: int) -> dict[str, int]:
    """A thread keeps patch × columns sums in registers, so larger patches get narrower tiles."""
    columns = 8 if patch <= 8 and depth == 1 else 4
    return {"PATCH": patch, "DEPTH": depth, "TILE_ROWS": _TILE_ROWS, "TILE_COLUMNS": columns}


def atoms(factors: Sequence[Array]) -> Atoms:
    """Here each factor is (atoms, length), so that a thread finds its atom's values together."""
    size = len(factors[0])
    patch, _, channels, depth = (factor.shape[1] for factor in factors)
    gram = cupy.empty((size, size), np.float32)
    kernel("pursue", "atom_gram", SLOTS=16).over(gram.size, *factors, patch, channels, depth, size, gram)
    return Atoms._make([*factors, gram])


def patch_moments(image: Array, lattice: Lattice) -> Moments:
    shape = lattice.shape
    channels = image.shape[3]
    moments = Moments(cupy.empty((*shape, channels), np.float32), cupy.empty(shape, np.float32))
    kernel("patches", "patch_moments", channels, **block(lattice))(
        (blocks(math.prod(shape), _THREADS),), (_THREADS,), image, *layout(lattice), *moments
    )
    return moments


def code_patches(
    image: Array, lattice: Lattice, moments: Moments, atoms: Atoms, sparsity: int, limit: float, budget: int
) -> Codes:
    """Whole layers, or else rows of one, are coded as many at a time as `budget` bytes allow."""
    layers, height, width = lattice.shape
    tops = lattice.tops
    size = len(atoms.gram)
    codes = Codes(
        cupy.empty(lattice.shape, np.int32),
        cupy.empty((*lattice.shape, sparsity), np.int32),
        cupy.empty((*lattice.shape, sparsity), np.float32),
        cupy.empty(lattice.shape, np.float32),
    )
    fitting = max(1, budget // (4 * width * size))
    rows_at_once = min(height, fitting)
    layers_at_once = min(layers, max(1, fitting // height), _MOST_LAYERS)
    correlations = cupy.empty((layers_at_once, rows_at_once, width, size), np.float32)
    shape = tile(lattice.patch, lattice.depth)
    correlate = kernel("correlate", "correlate", image.shape[3], **shape)
    pursue = kernel("pursue", "pursue", SLOTS=16 if sparsity <= 16 else 32)
    for layer, begin in itertools.product(range(0, layers, layers_at_once), range(0, height, rows_at_once)):
        end = min(begin + rows_at_once, height)
        count = min(layers_at_once, layers - layer)
        patches = count * (end - begin) * width
        grid = (
            blocks(lattice.columns - lattice.patch + 1, shape["TILE_COLUMNS"]),
            blocks(int(tops[end - 1] - tops[begin]) + 1, _TILE_ROWS),
            blocks(size, _THREADS) * count,
        )
        correlate(
            grid,
            (_THREADS,),
            image,
            *layout(lattice),
            layer,
            begin,
            end,
            *moments,
            limit,
            *atoms[:4],
            size,
            correlations,
        )
        pursue(
            (blocks(patches, _WARPS),),
            (32 * _WARPS,),
            correlations,
            (layer * height + begin) * width,
            patches,
            moments.energy,
            atoms.gram,
            size,
            sparsity,
            limit,
            RESIDUAL_FLOOR,
            PIVOT_FLOOR,
            *codes,
        )
    return codes


def rebuild_patches(lattice: Lattice, means: Array, codes: Codes, atoms: Atoms, trust: Array) -> Pull:
    channels = means.shape[3]
    shape = lattice.rows, lattice.columns, lattice.slices, channels
    out = Pull(cupy.empty(shape, np.float32), cupy.empty(shape, np.float32))
    kernel("patches", "rebuild_patches", channels, **block(lattice))(
        pixel_grid(lattice.rows, lattice.columns, groups(channels) * lattice.slices),
        ROW_BLOCK,
        *layout(lattice),
        means,
        *codes[:3],
        codes.atoms.shape[3],
        trust,
        *atoms[:4],
        *out[:2],
    )
    return out
