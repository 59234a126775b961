"""Cutting, coding and rebuilding patches, a batch at a time."""

from collections.abc import Iterator

import numpy as np

from gpurecon.backends.operands import PIVOT_FLOOR, RESIDUAL_FLOOR, Atoms, Codes, Lattice, Moments, Pull

_BATCH = 2048


def _batches(chosen: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    rows, columns = np.nonzero(chosen)
    for start in range(0, len(rows), _BATCH):
        yield rows[start : start + _BATCH], columns[start : start + _BATCH]


def _dense(atoms: Atoms) -> np.ndarray:
    return np.einsum("ik,jk,ck->kijc", *atoms[:3], order="C").reshape(len(atoms.gram), -1)


def patch_moments(image: np.ndarray, lattice: Lattice) -> Moments:
    means = np.empty((*lattice.shape, image.shape[2]), np.float32)
    energy = np.empty(lattice.shape, np.float32)
    for at in _batches(np.ones(lattice.shape, bool)):
        patches = lattice.cut(image, at)
        means[at] = np.einsum("pijc->pc", patches) / lattice.patch**2
        patches -= means[at][:, None, None]
        energy[at] = np.einsum("pijc,pijc->p", patches, patches)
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
    live, remaining = np.arange(len(energy)), correlations
    for size in range(1, sparsity + 1):
        chosen[live, size - 1] = np.abs(remaining).argmax(axis=1)
        support = chosen[live, :size]
        normal = gram[support[:, :, None], support[:, None, :]].astype(np.float64)
        independent = np.linalg.det(normal) > PIVOT_FLOOR * np.linalg.det(normal[:, :-1, :-1])
        live, support, normal = live[independent], support[independent], normal[independent]
        right = correlations[live[:, None], support]
        solved = np.linalg.solve(normal, right[..., None])[..., 0]
        weights[live, :size], counts[live] = solved, size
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
        patches = lattice.cut(image, at) - moments.means[at][:, None, None]
        correlations = patches.reshape(len(patches), -1) @ dense.T
        batch = _pursue(correlations, moments.energy[at], atoms.gram, sparsity, limit)
        codes.counts[at], codes.atoms[at], codes.weights[at], codes.misfit[at] = batch
    return codes


def rebuild_patches(
    lattice: Lattice, means: np.ndarray, codes: Codes, atoms: Atoms, trust: np.ndarray
) -> Pull:
    size, channels = lattice.patch, means.shape[2]
    dense = _dense(atoms)
    total = np.zeros((lattice.rows, lattice.columns, channels), np.float32)
    trusted = np.zeros_like(total)
    lefts = lattice.lefts
    for row, top in enumerate(lattice.tops):
        at = (np.full(len(lefts), row), np.arange(len(lefts)))
        patches = (codes.matrix(at, len(dense)) @ dense).reshape(-1, size, size, channels)
        patches += means[row][:, None, None]
        patches *= trust[row][:, None, None, None]
        for column in range(size):
            total[top : top + size, lefts + column] += patches[:, :, column].swapaxes(0, 1)
            trusted[top : top + size, lefts + column] += trust[row][:, None]
    return Pull(trusted / np.outer(*lattice.coverage())[..., None], total / trusted)
