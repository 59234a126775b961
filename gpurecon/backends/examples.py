"""The patches that a dictionary is learned from, and the refit of its atoms to them, on the host."""

from typing import Any, Protocol

import numpy as np

from gpurecon.backends.operands import Codes

Factors = list[np.ndarray]  # vertical, horizontal, spectral and, for patches of several slices, axial

ATOMS_AT_ONCE = 64  # few enough that they seldom share a patch
REFIT_ROUNDS = 2


class Examples(Protocol):
    def refit(self, factors: Factors, codes: Codes) -> np.ndarray:
        """Fit each atom, in place, to what the other atoms leave of the examples that use it.

        Returns how many examples use each.
        """

    def residuals(self, sample: np.ndarray) -> np.ndarray:
        """What the last refit leaves of these examples, as (sample, *block, channels) on the host."""


def unit(vectors: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(np.einsum("ki,ki->k", vectors, vectors))[:, None]
    return np.where(lengths > 1e-15, vectors / np.maximum(lengths, 1e-15), fallback)


def _inner(factors: Factors) -> np.ndarray:
    """Each atom's axial ⊗ spectral factors, in the order of a pixel's values."""
    c, *axial = factors[2:]
    return (axial[0][:, :, None] * c[:, None, :]).reshape(len(c), -1) if axial else c


def fit_rank_one(tensors: np.ndarray, start: Factors, rounds: int) -> Factors:
    """Alternating least squares on each of (count, patch, patch, depth, channels) tensors."""
    a, b, c, *axial = start
    count, patch, _, depth, _ = tensors.shape
    flat = tensors.reshape(count, patch * patch, -1)
    for _ in range(rounds):
        spatial = (flat @ _inner([a, b, c, *axial])[:, :, None]).reshape(count, patch, patch)
        a = unit(np.einsum("kij,kj->ki", spatial, b), a)
        b = unit(np.einsum("kij,ki->kj", spatial, a), b)
        rest = ((a[:, :, None] * b[:, None, :]).reshape(count, 1, -1) @ flat).reshape(count, depth, -1)
        axial = [unit(np.einsum("kzc,kc->kz", rest, c), d) for d in axial]
        c = unit(np.einsum("kzc,kz->kc", rest, axial[0]) if axial else rest[:, 0], c)
    return [a, b, c, *axial]


def _dense(factors: Factors) -> np.ndarray:
    a, b, inner = *factors[:2], _inner(factors)
    return (a[:, :, None] * (b[:, :, None] * inner[:, None, :]).reshape(len(a), 1, -1)).reshape(len(a), -1)


class HostExamples:
    def __init__(self, patches: np.ndarray, at: tuple[np.ndarray, ...], norm: Any) -> None:
        patches /= norm
        self._patches = patches
        self._at = at
        self._norm = norm
        self._fit: tuple[Any, np.ndarray] | None = None

    def refit(self, factors: Factors, codes: Codes) -> np.ndarray:
        patches = self._patches
        dense = _dense(factors)
        matrix = (codes.matrix(self._at, len(dense)) / self._norm).astype(np.float32)
        by_atom = matrix.T.tocsr()
        evidence = by_atom @ patches.reshape(len(patches), -1)
        overlap = by_atom @ matrix
        own = overlap.diagonal()[:, None]
        for start in range(0, len(dense), ATOMS_AT_ONCE):
            block = slice(start, start + ATOMS_AT_ONCE)
            targets = evidence[block] - overlap[block] @ dense + own[block] * dense[block]
            fitted = fit_rank_one(
                targets.reshape(-1, *patches.shape[1:]), [f[block] for f in factors], REFIT_ROUNDS
            )
            for factor, values in zip(factors, fitted, strict=True):
                factor[block] = values
            dense[block] = _dense(fitted)
        self._fit = matrix, dense
        return np.bincount(matrix.indices, minlength=len(dense))

    def residuals(self, sample: np.ndarray) -> np.ndarray:
        patches = self._patches[sample]
        return (
            patches
            if self._fit is None
            else patches - (self._fit[0][sample] @ self._fit[1]).reshape(patches.shape)
        )
