"""The means and energies of patches, and the image that coded patches add up to."""

import math
from typing import NamedTuple

import numpy as np

from gpurecon.backends.numba import simd
from gpurecon.backends.numba.simd import LANES, WIDE, helper, item, kernel, load, load_first, splat, store
from gpurecon.backends.numba.team import Team, aligned, round_up
from gpurecon.backends.operands import Atoms, Codes, Lattice, Moments, Pull


@kernel
def _moments(
    part: int, parts: int, image: np.ndarray, tops: np.ndarray, lefts: np.ndarray, patch: int,
    moments: Moments, columns: np.ndarray,
) -> None:  # fmt: skip
    """Each image column's mean and scatter over `patch` rows is found once, then pooled along the row."""
    _, width, channels = image.shape
    line, share = width * channels, np.float32(1 / patch)
    means, scatters = columns[0], columns[1]
    for row in range(len(tops) * part // parts, len(tops) * (part + 1) // parts):
        band = image[tops[row]]
        for at in range(0, line, LANES):
            mean = scatter = splat(0, LANES)
            for i in range(patch):
                mean += load_first(band, i * line + at, line - at)
            mean *= share
            for i in range(patch):
                deviation = load_first(band, i * line + at, line - at) - mean
                scatter += deviation * deviation
            store(means, at, mean)
            store(scatters, at, scatter)
        for column in range(len(lefts)):
            energy = splat(0, LANES)
            for group in range(0, channels, LANES):
                at, count = item(lefts, column) * channels + group, channels - group
                mean = splat(0, LANES)
                for j in range(patch):
                    mean += load_first(means, at + j * channels, count)
                mean *= share
                for j in range(patch):
                    deviation = load_first(means, at + j * channels, count) - mean
                    energy += patch * deviation * deviation + load_first(scatters, at + j * channels, count)
                simd.store_first(moments.means[row, column], group, mean, count)
            moments.energy[row, column] = simd.total(energy)


class _Sums(NamedTuple):
    """One image row. Means and trust are entered at each patch's first pixel only, and spread later."""

    atoms: np.ndarray  # as the image's row
    means: np.ndarray  # (channel groups, (patch + columns)·LANES)
    trust: np.ndarray  # (patch + columns,)


@helper
def _add_patch_row(
    row: int, i: int, lefts: np.ndarray, means: np.ndarray, codes: Codes, trust: np.ndarray,
    vertical: np.ndarray, lines: np.ndarray, sums: _Sums,
) -> None:  # fmt: skip
    """Add line `i` of each patch in a lattice row. `lines[k]` is atom k without its vertical factor."""
    channels, patch, length = means.shape[2], vertical.shape[1], lines.shape[1]
    for column in range(len(lefts)):
        left, share, count = item(lefts, column), trust[row, column], codes.counts[row, column]
        sums.trust[left + patch] += share
        for group in range(0, channels, LANES):
            into, at = sums.means[group // LANES], (left + patch) * LANES
            store(
                into,
                at,
                load(into, at, LANES) + load_first(means[row, column], group, channels - group) * share,
            )
        chosen, weights = codes.atoms[row, column], codes.weights[row, column]
        for at in range(0, length if count else 0, WIDE):
            value = splat(0, WIDE)
            for k in range(count):
                atom = item(chosen, k)
                value += load(lines, atom * length + at, WIDE) * (
                    item(weights, k) * item(vertical, atom * patch + i)
                )
            store(
                sums.atoms, left * channels + at, load(sums.atoms, left * channels + at, WIDE) + value * share
            )


@kernel
def _rebuild(
    part: int, parts: int, tops: np.ndarray, lefts: np.ndarray, means: np.ndarray, codes: Codes,
    trust: np.ndarray, vertical: np.ndarray, lines: np.ndarray, down: np.ndarray, across: np.ndarray,
    out: Pull, sums: _Sums,
) -> None:  # fmt: skip
    """A thread owns image rows, and adds in the same order however many threads there are."""
    rows, columns, channels = out.target.shape
    patch = vertical.shape[1]
    for y in range(part, rows, parts):
        simd.clear(sums.atoms)
        simd.clear(sums.means)
        simd.clear(sums.trust)
        for row in range(len(tops)):
            if 0 <= y - tops[row] < patch:
                _add_patch_row(row, y - tops[row], lefts, means, codes, trust, vertical, lines, sums)
        for x in range(columns):
            trusted = np.float32(0)
            for j in range(1, patch + 1):
                trusted += item(sums.trust, x + j)
            for group in range(0, channels, LANES):
                value = load(sums.atoms, x * channels + group, LANES)
                for j in range(1, patch + 1):
                    value += load(sums.means[group // LANES], (x + j) * LANES, LANES)
                at, count = (y * columns + x) * channels + group, channels - group
                simd.store_first(out.target, at, value / trusted, count)
                simd.store_first(out.weight, at, splat(trusted / (down[y] * across[x]), LANES), count)


def patch_moments(team: Team, image: np.ndarray, lattice: Lattice) -> Moments:
    tops, lefts = lattice.tops, lattice.lefts
    moments = Moments(aligned(*lattice.shape, image.shape[2]), aligned(*lattice.shape))

    def work(part: int, parts: int) -> None:
        columns = aligned(2, round_up(image[0].size, LANES))
        _moments(part, parts, image, tops, lefts, lattice.patch, moments, columns)

    team.run(work, len(tops))
    return moments


def rebuild_patches(
    team: Team, lattice: Lattice, means: np.ndarray, codes: Codes, atoms: Atoms, trust: np.ndarray
) -> Pull:
    size, channels, patch = len(atoms.gram), means.shape[2], lattice.patch
    lines = aligned(size, round_up(patch * channels, WIDE), fill=0)
    lines[:, : patch * channels] = (atoms.horizontal[:, None] * atoms.spectral).reshape(-1, size).T
    out = Pull(*(aligned(lattice.rows, lattice.columns, channels) for _ in range(2)))
    arguments = (lattice.tops, lattice.lefts, means, codes, trust, atoms.vertical.T.copy(), lines)

    def work(part: int, parts: int) -> None:
        width = round_up(lattice.columns + patch, LANES)
        sums = _Sums(
            aligned(width * channels + WIDE),
            aligned(math.ceil(channels / LANES), width * LANES),
            aligned(width),
        )
        _rebuild(part, parts, *arguments, *lattice.coverage(), out, sums)

    team.run(work, lattice.rows)
    return out
