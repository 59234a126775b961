"""K-CPD: learning rank-one atoms by turns of sparse coding and refitting."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends.base import Backend
from gpurecon.backends.examples import Factors, fit_rank_one, unit
from gpurecon.backends.operands import Lattice, Moments
from gpurecon.dictionary.tensor import Dictionary
from gpurecon.errors import InputError

_MAX_COHERENCE = 0.99
_LEAST_USES = 3


def _from_examples(tensors: np.ndarray, rng: np.random.Generator) -> Factors:
    count, patch, _, depth, channels = tensors.shape
    sizes = (patch, patch, channels, depth)[: 3 + (depth > 1)]
    noise = [rng.standard_normal((count, size), np.float32) for size in sizes]
    return fit_rank_one(tensors, [unit(factor, factor) for factor in noise], 4)


def _redundant(factors: Factors, uses: np.ndarray) -> np.ndarray:
    """Atoms that are nearly unused, or nearly the same as an earlier one."""
    a = factors[0]
    first, second = np.nonzero(np.abs(a @ a.T.copy()) > _MAX_COHERENCE)
    rising = first < second
    first = first[rising]
    second = second[rising]
    coherence = np.prod([np.einsum("ki,ki->k", f[first], f[second]) for f in factors], axis=0)
    redundant = uses < _LEAST_USES
    redundant[second[np.abs(coherence) > _MAX_COHERENCE]] = True
    return np.flatnonzero(redundant)


def _highest(values: np.ndarray, count: int) -> np.ndarray:
    """Their rising indices. Of equal values, the first count."""
    least = np.partition(values, -count)[-count]
    above = np.flatnonzero(values > least)
    return np.union1d(above, np.flatnonzero(values == least)[: count - len(above)])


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

    The backend codes the patches and refits the atoms. New atoms are made on the host, from a few patches.
    """
    rng = np.random.default_rng(seed)
    moments = backend.patch_moments(image, lattice)
    energy = to_host(moments.energy)
    if not energy.any():
        raise InputError("image is constant, so it has no patches to learn from")
    examples = min(examples, int(np.count_nonzero(energy)))
    at = np.unravel_index(_highest(energy.ravel(), examples), energy.shape)
    chosen = np.zeros_like(energy)
    chosen[at] = energy[at]  # a patch with no energy is not coded
    patches = backend.examples(image, lattice, moments.means, at, np.sqrt(energy.max()))
    moments = Moments(moments.means, backend.asarray(chosen))

    factors = _from_examples(patches.residuals(rng.choice(examples, atoms, replace=atoms > examples)), rng)
    for done in range(1, passes + 1):
        uses = patches.refit(
            factors, backend.code_patches(image, lattice, moments, backend.atoms(*factors), sparsity, 0.0)
        )
        if done < passes and len(stale := _redundant(factors, uses)):
            # New atoms come from what is worst explained, among a sample large enough to find it.
            residuals = patches.residuals(
                rng.choice(examples, 4 * len(stale), replace=4 * len(stale) > examples)
            )
            worst = np.argsort(-np.einsum("pijzc,pijzc->p", residuals, residuals))[: len(stale)]
            for factor, values in zip(factors, _from_examples(residuals[worst], rng), strict=True):
                factor[stale] = values
        on_pass()
    return Dictionary(*factors)
