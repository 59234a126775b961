"""K-CPD: learning rank-one atoms by turns of sparse coding and refitting."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends.base import Backend
from gpurecon.backends.operands import Codes, Lattice, Moments
from gpurecon.dictionary.tensor import Dictionary
from gpurecon.errors import InputError

Factors = list[np.ndarray]  # vertical, horizontal, spectral and, for patches of several slices, axial

_MAX_COHERENCE = 0.99
_LEAST_USES = 3
_ATOMS_AT_ONCE = 64  # few enough that they seldom share a patch


def _unit(vectors: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(np.einsum("ki,ki->k", vectors, vectors))[:, None]
    return np.where(lengths > 1e-15, vectors / np.maximum(lengths, 1e-15), fallback)


def _inner(factors: Factors) -> np.ndarray:
    """Each atom's axial ⊗ spectral factors, in the order of a pixel's values."""
    c, *axial = factors[2:]
    return (axial[0][:, :, None] * c[:, None, :]).reshape(len(c), -1) if axial else c


def _fit_rank_one(tensors: np.ndarray, start: Factors, rounds: int) -> Factors:
    """Alternating least squares on each of (count, patch, patch, depth, channels) tensors."""
    a, b, c, *axial = start
    count, patch, _, depth, _ = tensors.shape
    flat = tensors.reshape(count, patch * patch, -1)
    for _ in range(rounds):
        spatial = (flat @ _inner([a, b, c, *axial])[:, :, None]).reshape(count, patch, patch)
        a = _unit(np.einsum("kij,kj->ki", spatial, b), a)
        b = _unit(np.einsum("kij,ki->kj", spatial, a), b)
        rest = ((a[:, :, None] * b[:, None, :]).reshape(count, 1, -1) @ flat).reshape(count, depth, -1)
        axial = [_unit(np.einsum("kzc,kc->kz", rest, c), d) for d in axial]
        c = _unit(np.einsum("kzc,kz->kc", rest, axial[0]) if axial else rest[:, 0], c)
    return [a, b, c, *axial]


def _from_examples(tensors: np.ndarray, rng: np.random.Generator) -> Factors:
    count, patch, _, depth, channels = tensors.shape
    sizes = (patch, patch, channels, depth)[: 3 + (depth > 1)]
    noise = [rng.standard_normal((count, size), np.float32) for size in sizes]
    return _fit_rank_one(tensors, [_unit(factor, factor) for factor in noise], 4)


def _dense(factors: Factors) -> np.ndarray:
    a, b, inner = *factors[:2], _inner(factors)
    return (a[:, :, None] * (b[:, :, None] * inner[:, None, :]).reshape(len(a), 1, -1)).reshape(len(a), -1)


def _refit(factors: Factors, dense: np.ndarray, codes: Any, patches: np.ndarray) -> None:
    """Fit each atom, in place, to what the other atoms leave of the patches that use it."""
    by_atom = codes.T.tocsr()
    evidence, overlap = by_atom @ patches.reshape(len(patches), -1), by_atom @ codes
    own = overlap.diagonal()[:, None]
    for start in range(0, len(dense), _ATOMS_AT_ONCE):
        block = slice(start, start + _ATOMS_AT_ONCE)
        targets = evidence[block] - overlap[block] @ dense + own[block] * dense[block]
        fitted = _fit_rank_one(targets.reshape(-1, *patches.shape[1:]), [f[block] for f in factors], 2)
        for factor, values in zip(factors, fitted, strict=True):
            factor[block] = values
        dense[block] = _dense(fitted)


def _redundant(factors: Factors, codes: Any) -> np.ndarray:
    """Atoms that are nearly unused, or nearly the same as an earlier one."""
    a = factors[0]
    first, second = np.nonzero(np.abs(a @ a.T.copy()) > _MAX_COHERENCE)
    first, second = first[first < second], second[first < second]
    coherence = np.prod([np.einsum("ki,ki->k", f[first], f[second]) for f in factors], axis=0)
    redundant = np.bincount(codes.indices, minlength=len(a)) < _LEAST_USES
    redundant[second[np.abs(coherence) > _MAX_COHERENCE]] = True
    return np.flatnonzero(redundant)


def k_cpd(
    backend: Backend,
    image: Array,
    lattice: Lattice,
    *,
    atoms: int,
    sparsity: int,
    passes: int,
    examples: int,
    seed: int,
    on_pass: Callable[[], Any] = lambda: None,
) -> Dictionary:
    """Train on the `examples` patches of highest variance in a backend's image.

    Patches are coded by the backend; atoms are refitted on the host.
    """
    rng = np.random.default_rng(seed)
    moments = backend.patch_moments(image, lattice)
    energy = to_host(moments.energy)
    if not energy.any():
        raise InputError("image is constant, so it has no patches to learn from")
    best = np.sort(np.argsort(-energy, axis=None, kind="stable")[: min(examples, np.count_nonzero(energy))])
    at = np.unravel_index(best, energy.shape)
    chosen = np.zeros_like(energy)
    chosen[at] = energy[at]  # a patch with no energy is not coded
    patches = backend.extract_patches(image, lattice, moments.means, at)
    patches /= np.sqrt(energy.max())  # so that sums of squares stay in range, whatever the units
    moments = Moments(moments.means, backend.asarray(chosen))

    factors = _from_examples(patches[rng.choice(len(patches), atoms, replace=atoms > len(patches))], rng)
    for done in range(1, passes + 1):
        coded = backend.code_patches(image, lattice, moments, backend.atoms(*factors), sparsity, 0.0)
        codes = Codes(*map(to_host, coded)).matrix(at, atoms) / np.sqrt(energy.max())
        codes = codes.astype(np.float32)
        dense = _dense(factors)
        _refit(factors, dense, codes, patches)
        if done < passes and len(stale := _redundant(factors, codes)):
            # New atoms come from what is worst explained, among a sample large enough to find it.
            sample = rng.choice(len(patches), 4 * len(stale), replace=4 * len(stale) > len(patches))
            residuals = patches[sample] - (codes[sample] @ dense).reshape(-1, *patches.shape[1:])
            worst = np.argsort(-np.einsum("pijzc,pijzc->p", residuals, residuals))[: len(stale)]
            for factor, values in zip(factors, _from_examples(residuals[worst], rng), strict=True):
                factor[stale] = values
        on_pass()
    return Dictionary(*factors)
