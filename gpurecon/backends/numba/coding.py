"""MOMP on the patches of an image, with atoms in the vector lanes.

No patch is ever cut out. An atom has rank one, so its correlation with every patch is a sum over slices and
channels, then a filter along rows, then one along columns; overlapping patches share the first two. A thread
walks down a strip of patches in one layer, and keeps the last `patch` filtered rows in a ring.
"""

import itertools
from typing import NamedTuple

import numpy as np

from gpurecon.backends.numba import simd
from gpurecon.backends.numba.pool import ThreadPool, aligned, round_up
from gpurecon.backends.numba.simd import WIDE, helper, item, kernel, load, splat, store
from gpurecon.backends.operands import PIVOT_FLOOR, RESIDUAL_FLOOR, Atoms, Codes, Lattice, Moments

_STRIP = 8  # patches; the ring of 1024 atoms then fills half of a 512 KB cache


class _Blocks(NamedTuple):
    """Factors as (atom blocks, length, WIDE)."""

    vertical: np.ndarray
    horizontal: np.ndarray
    inner: np.ndarray  # axial ⊗ spectral, in the order of a pixel's values
    of_means: np.ndarray  # the correlation with a patch that is 1 in one channel
    gram: np.ndarray


class _Scratch(NamedTuple):
    spectral: np.ndarray  # (pixels of a strip's row, WIDE)
    ring: np.ndarray  # (atom blocks, _STRIP, patch, WIDE)
    correlations: np.ndarray  # (_STRIP, atoms)
    remaining: np.ndarray  # (atoms,): magnitudes of the correlations with the residual
    inverse: np.ndarray  # (sparsity, sparsity): inverse Cholesky factor of the chosen atoms' Gram matrix
    overlap: np.ndarray  # (sparsity,)


@helper
def _filter_row(
    pixels: np.ndarray, floor: int, lefts: np.ndarray, slot: int, blocks: _Blocks, scratch: _Scratch
) -> None:
    _, slices, channels = pixels.shape
    pitch, patch = slices * channels, blocks.horizontal.shape[1]
    origin = lefts[0]
    span = lefts[-1] + patch - origin
    for block in range(len(blocks.inner)):
        inner, horizontal = blocks.inner[block], blocks.horizontal[block]
        for x in range(0, span, 2):  # two pixels share each load of the factors
            here = (origin + x) * pitch + floor * channels
            following = here + pitch if x + 1 < span else here
            first = second = splat(0, WIDE)
            for k in range(len(inner)):
                factor = load(inner, k * WIDE, WIDE)
                first += factor * item(pixels, here + k)
                second += factor * item(pixels, following + k)
            store(scratch.spectral, x * WIDE, first)
            store(scratch.spectral, (x + 1) * WIDE, second)
        for index in range(len(lefts)):
            at = (item(lefts, index) - origin) * WIDE
            value = splat(0, WIDE)
            for j in range(patch):
                value += load(horizontal, j * WIDE, WIDE) * load(scratch.spectral, at + j * WIDE, WIDE)
            store(scratch.ring[block, index], slot * WIDE, value)


@helper
def _correlate(
    top: int,
    means: np.ndarray,
    energy: np.ndarray,
    limit: float,
    blocks: _Blocks,
    scratch: _Scratch,
) -> None:
    patch, channels = blocks.vertical.shape[1], means.shape[1]
    oldest = top % patch
    for block in range(len(blocks.vertical)):
        vertical, of_mean = blocks.vertical[block], blocks.of_means[block]
        for index in range(len(energy)):
            if item(energy, index) > limit:
                ring, slot = scratch.ring[block, index], oldest
                value = splat(0, WIDE)
                for channel in range(channels):
                    value -= load(of_mean, channel * WIDE, WIDE) * item(means, index * channels + channel)
                for i in range(patch):
                    value += load(vertical, i * WIDE, WIDE) * load(ring, slot * WIDE, WIDE)
                    slot = slot + 1 if slot + 1 < patch else 0
                store(scratch.correlations[index], block * WIDE, value)


@helper
def _best_atom(
    correlations: np.ndarray, gram: np.ndarray, chosen: np.ndarray, weights: np.ndarray, count: int,
    remaining: np.ndarray,
) -> int:  # fmt: skip
    """The atom most correlated with what `count` atoms leave of the patch; -1 if that is not a number."""
    atoms = len(remaining)
    peak = splat(0, WIDE)
    for at in range(0, atoms, 2 * WIDE):
        low, high = load(correlations, at, WIDE), load(correlations, at + WIDE, WIDE)
        for k in range(count):
            row, weight = item(chosen, k) * atoms + at, item(weights, k)
            low -= load(gram, row, WIDE) * weight
            high -= load(gram, row + WIDE, WIDE) * weight
        low, high = simd.absolute(low), simd.absolute(high)
        store(remaining, at, low)
        store(remaining, at + WIDE, high)
        peak = simd.maximum(peak, simd.maximum(low, high))
    wanted = simd.largest(peak)
    for at in range(0, atoms, WIDE):
        lane = simd.find(load(remaining, at, WIDE), wanted)
        if lane < WIDE:
            return at + lane
    return -1


@helper
def _pursue(
    correlations: np.ndarray, energy: float, limit: float, gram: np.ndarray,
    chosen: np.ndarray, weights: np.ndarray, scratch: _Scratch,
) -> tuple[int, float]:  # fmt: skip
    """Fill in one patch's code. Returns its length and its squared residual."""
    inverse, overlap = scratch.inverse, scratch.overlap
    sparsity, atoms = len(chosen), len(gram)
    limit = max(limit, RESIDUAL_FLOOR * energy)
    for count in range(sparsity):
        atom = _best_atom(correlations, gram, chosen, weights, count, scratch.remaining)
        if atom < 0:
            return count, energy
        pivot, remaining = gram[atom, atom], correlations[atom]
        for k in range(count):
            remaining -= item(gram, item(chosen, k) * atoms + atom) * item(weights, k)
            value = np.float32(0)
            for i in range(k + 1):
                value += item(inverse, k * sparsity + i) * item(gram, item(chosen, i) * atoms + atom)
            overlap[k] = value
            pivot -= value * value
        if not pivot > PIVOT_FLOOR:
            return count, energy
        scale = np.float32(1) / np.sqrt(pivot)
        gain = remaining * scale
        for i in range(count):
            value = np.float32(0)
            for k in range(i, count):
                value -= item(overlap, k) * item(inverse, k * sparsity + i)
            inverse[count, i] = value * scale
            weights[i] += gain * value * scale
        inverse[count, count], chosen[count], weights[count] = scale, atom, gain * scale
        energy -= gain * gain
        if energy <= limit:
            return count + 1, energy
    return sparsity, energy


@kernel
def _code_strip(
    start: int, image: np.ndarray, floor: int, tops: np.ndarray, lefts: np.ndarray, moments: Moments,
    blocks: _Blocks, limit: float, codes: Codes, scratch: _Scratch,
) -> None:  # fmt: skip
    patch = blocks.vertical.shape[1]
    end = min(start + _STRIP, len(lefts))
    filtered = 0  # image rows above this one have been through the ring, or were not needed
    for row in range(len(tops)):
        energy = moments.energy[row, start:end]
        wanted = False
        for value in energy:
            wanted |= value > limit
        if not wanted:
            continue
        for y in range(max(filtered, tops[row]), tops[row] + patch):
            _filter_row(image[y], floor, lefts[start:end], y % patch, blocks, scratch)
        filtered = tops[row] + patch
        _correlate(tops[row], moments.means[row, start:end], energy, limit, blocks, scratch)
        for column in range(start, end):
            if energy[column - start] > limit:
                codes.counts[row, column], codes.misfit[row, column] = _pursue(
                    scratch.correlations[column - start], energy[column - start], limit, blocks.gram,
                    codes.atoms[row, column], codes.weights[row, column], scratch,
                )  # fmt: skip


def padded(atoms: Atoms) -> Atoms:
    """`atoms`, with all-zero ones added to fill whole vectors. No pursuit picks those."""
    extra = round_up(len(atoms.gram), 2 * WIDE) - len(atoms.gram)
    gram = aligned(len(atoms.gram) + extra, len(atoms.gram) + extra, fill=0 if extra else None)
    gram[: len(atoms.gram), : len(atoms.gram)] = atoms.gram
    return Atoms._make([*(np.pad(factor, ((0, 0), (0, extra))) for factor in atoms[:4]), gram])


def _in_blocks(factor: np.ndarray) -> np.ndarray:
    blocks = aligned(factor.shape[1] // WIDE, len(factor), WIDE)
    blocks[:] = factor.reshape(len(factor), -1, WIDE).swapaxes(0, 1)
    return blocks


def code_patches(
    pool: ThreadPool,
    image: np.ndarray,
    lattice: Lattice,
    moments: Moments,
    atoms: Atoms,
    sparsity: int,
    limit: float,
) -> Codes:
    tops, lefts, size = lattice.tops, lattice.lefts, len(atoms.gram)
    slots = (*lattice.shape, sparsity)
    counts = np.zeros(lattice.shape, np.int32)
    codes = Codes(counts, np.empty(slots, np.int32), np.empty(slots, np.float32), moments.energy.copy())
    sums = atoms.vertical.sum(axis=0), atoms.horizontal.sum(axis=0), atoms.axial.sum(axis=0)
    inner, of_means = atoms.axial[:, None] * atoms.spectral, atoms.spectral * sums[0] * sums[1] * sums[2]
    factors = atoms.vertical, atoms.horizontal, inner.reshape(-1, size), of_means
    blocks, floors = _Blocks._make([*map(_in_blocks, factors), atoms.gram]), lattice.floors
    strips = list(itertools.product(range(0, len(lefts), _STRIP), range(len(floors))))
    waiting = iter(strips)  # shared, as strips differ in cost

    def work(_part: int, _parts: int) -> None:
        scratch = _Scratch(
            aligned(_STRIP * lattice.stride + lattice.patch, WIDE),
            aligned(size // WIDE, _STRIP, lattice.patch, WIDE),
            aligned(_STRIP, size + 16),  # rows of 4 KB would all fall on the same cache sets
            aligned(size),
            aligned(sparsity, sparsity),
            aligned(sparsity),
        )
        for start, layer in waiting:
            own = Moments._make(each[layer] for each in moments), Codes._make(each[layer] for each in codes)
            _code_strip(start, image, floors[layer], tops, lefts, own[0], blocks, limit, own[1], scratch)

    pool.run(work, len(strips))
    return codes
