"""Cutting, coding and rebuilding patches, a batch at a time."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from gpurecon.backends.operands import PIVOT_FLOOR, RESIDUAL_FLOOR, Atoms, Codes, Lattice, Moments, Pull

_BATCH = 2048


def _batches(chosen: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    indices = np.nonzero(chosen)
    for start in range(0, len(indices[0]), _BATCH):
        yield tuple(index[start : start + _BATCH] for index in indices)


def _dense(atoms: Atoms) -> np.ndarray:
    return np.einsum("ik,jk,ck,zk->kijzc", *atoms[:4], order="C").reshape(len(atoms.gram), -1)


def patch_moments(image: np.ndarray, lattice: Lattice) -> Moments:
    means = np.empty((*lattice.shape, image.shape[3]), np.float32)
    energy = np.empty(lattice.shape, np.float32)
    for at in _batches(np.ones(lattice.shape, bool)):
        patches = lattice.cut(image, at)
        means[at] = np.einsum("pijzc->pc", patches) / math.prod(lattice.block)
        patches -= means[at][:, None, None, None]
        energy[at] = np.einsum("pijzc,pijzc->p", patches, patches)
    return Moments(means, energy)


def _pursue(
    correlations: np.ndarray, energy: np.ndarray, gram: np.ndarray, sparsity: int, limit: float
) -> Codes:
    """Orthogonal matching pursuit on many patches at once; `live` are those still taking atoms."""
    counts = np.zeros(len(energy), np.int32)
    chosen = np.zeros((len(energy), sparsity), np.int32)
    weights = np.zeros((len(energy), sparsity), np.float32)
    codes = Codes(counts, chosen, weights, energy.copy())
    limits = np.maximum(limit, RESIDUAL_FLOOR * energy)
    live = np.arange(len(energy))
    remaining = correlations
    for size in range(1, sparsity + 1):
        chosen[live, size - 1] = np.abs(remaining).argmax(axis=1)
        support = chosen[live, :size]
        normal = gram[support[:, :, None], support[:, None, :]].astype(np.float64)
        independent = np.linalg.det(normal) > PIVOT_FLOOR * np.linalg.det(normal[:, :-1, :-1])
        live = live[independent]
        support = support[independent]
        normal = normal[independent]
        right = correlations[live[:, None], support]
        solved = np.linalg.solve(normal, right[..., None])[..., 0]
        weights[live, :size] = solved
        counts[live] = size
        codes.misfit[live] = energy[live] - (solved * right).sum(axis=1)
        live = live[codes.misfit[live] > limits[live]]
        if not len(live) or size == sparsity:
            break
        remaining = correlations[live] - codes.matrix((live,), len(gram)) @ gram
    return codes


def code_patches(
    image: np.ndarray, lattice: Lattice, moments: Moments, atoms: Atoms, sparsity: int, limit: float
) -> Codes:
    slots = (*lattice.shape, sparsity)
    counts = np.zeros(lattice.shape, np.int32)
    codes = Codes(counts, np.zeros(slots, np.int32), np.zeros(slots, np.float32), moments.energy.copy())
    dense = _dense(atoms)
    for at in _batches(moments.energy > limit):
        patches = lattice.cut(image, at) - moments.means[at][:, None, None, None]
        correlations = patches.reshape(len(patches), -1) @ dense.T
        batch = _pursue(correlations, moments.energy[at], atoms.gram, sparsity, limit)
        codes.counts[at], codes.atoms[at], codes.weights[at], codes.misfit[at] = batch
    return codes


def rebuild_patches(
    lattice: Lattice, means: np.ndarray, codes: Codes, atoms: Atoms, trust: np.ndarray
) -> Pull:
    dense = _dense(atoms)
    lefts = lattice.lefts
    total = np.zeros((lattice.rows, lattice.columns, lattice.slices, means.shape[3]), np.float32)
    trusted = np.zeros_like(total)
    for (layer, floor), (row, top) in itertools.product(enumerate(lattice.floors), enumerate(lattice.tops)):
        at = (np.full(len(lefts), layer), np.full(len(lefts), row), np.arange(len(lefts)))
        patches = (codes.matrix(at, len(dense)) @ dense).reshape(len(lefts), *lattice.block, -1)
        patches += means[at][:, None, None, None]
        patches *= trust[at][:, None, None, None, None]
        for column in range(lattice.patch):
            place = slice(top, top + lattice.patch), lefts + column, slice(floor, floor + lattice.depth)
            total[place] += patches[:, :, column].swapaxes(0, 1)
            trusted[place] += trust[at][:, None, None]
    return Pull(trusted, total / trusted)
