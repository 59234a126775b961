"""Training a dictionary on a user's image."""

from typing import Any

import numpy as np

from gpurecon.arrays import Array, as_float32, as_volume, device_of, to_host
from gpurecon.backends import get_backend
from gpurecon.backends.lazy import lazy, update
from gpurecon.backends.operands import MAX_PATCH, MAX_SPARSITY, Lattice
from gpurecon.dictionary.kcpd import k_cpd
from gpurecon.dictionary.tensor import MAX_ATOMS, Dictionary
from gpurecon.errors import InputError, check_count
from gpurecon.progress import progress_bar


def equalising_gains(values: Array) -> np.ndarray:
    """The factors that give every channel (the last axis) the same RMS, and keep the overall RMS."""
    squares = to_host((lazy(values).astype(np.float64) ** 2).mean(axis=(0, 1, 2)))
    if not squares.any():
        return np.ones_like(squares)
    return np.sqrt(squares.mean() / np.where(squares > 0, squares, squares.mean()))


def train_dictionary(
    image: Any,
    *,
    atoms: int = 1024,
    patch: int = 8,
    depth: int | None = None,
    sparsity: int = 5,
    seed: int = 0,
    passes: int = 12,
    examples: int = 15_000,
    normalise: bool = True,
    backend: str = "auto",
    threads: int | None = None,
) -> Dictionary:
    """Learn `atoms` (K) rank-one atoms from a ([slices,] channels, rows, columns) image by K-CPD.

    image: an array, a `Result` or an `Image`; or a `Scan`, whose FBP is taken.
    patch, depth: pixels across a patch, and its slices: by default half as many, if the image has them.
    passes, examples, sparsity: it makes so many passes over so many patches of highest variance, and codes
        each with so many atoms (L).
    seed: of the first atoms.
    normalise: first scale the channels to the same RMS, as the methods that use a dictionary do.
    backend, threads: as for `gr.reconstruct`.

    Returns a `Dictionary`, for the `dictionary` setting of a method.
    """
    array = as_float32("image", image)
    patch = check_count("patch", patch, least=2, most=MAX_PATCH)
    if array.ndim not in (2, 3, 4) or min(array.shape[-2:]) < patch:
        raise InputError(
            f"image has shape {array.shape}, but must be ([slices,] channels, rows, columns) with at least "
            f"{patch} rows and columns"
        )
    slices, _, rows, columns = as_volume(array).shape
    depth = check_count(
        "depth", min(patch // 2, slices) if depth is None else depth, most=min(slices, MAX_PATCH)
    )
    settings = {
        "atoms": check_count("atoms", atoms, most=MAX_ATOMS),
        "sparsity": check_count("sparsity", sparsity, most=MAX_SPARSITY),
        "passes": check_count("passes", passes),
        "examples": check_count("examples", examples),
        "seed": check_count("seed", seed, least=0),
    }
    engine = get_backend(backend, device=device_of(array), threads=threads)
    with engine.active(), progress_bar("K-CPD", passes) as bar:
        engine.require_memory(4 * (4 * array.size + slices * rows * columns * (2 * sparsity + 4) + atoms**2))
        pixels = engine.contiguous(as_volume(engine.asarray(array)).transpose(2, 3, 0, 1))
        if normalise:
            update(pixels, np.multiply, engine.asarray(equalising_gains(pixels)))
        lattice = Lattice(rows, columns, patch, 1 if slices == 1 else 2, slices=slices, depth=depth)
        return k_cpd(engine, pixels, lattice, **settings, on_pass=bar.update)
