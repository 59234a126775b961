"""The means and energies of patches, and the image that coded patches add up to."""

import math
from typing import NamedTuple

import numpy as np

from gpurecon.backends.numba import simd
from gpurecon.backends.numba.pool import ThreadPool, aligned, round_up
from gpurecon.backends.numba.simd import LANES, WIDE, helper, item, kernel, load, load_first, splat, store
from gpurecon.backends.operands import Atoms, Codes, Lattice, Moments, Pull


@kernel
def _moments(
    part: int, parts: int, image: np.ndarray, floors: np.ndarray, tops: np.ndarray, lefts: np.ndarray,
    patch: int, depth: int, moments: Moments, columns: np.ndarray,
) -> None:  # fmt: skip
    """Each image column's mean and scatter over `patch` rows is found once, then pooled for each patch."""
    _, width, slices, channels = image.shape
    pitch = slices * channels
    line, means, scatters = width * pitch, columns[0], columns[1]
    for row in range(len(tops) * part // parts, len(tops) * (part + 1) // parts):
        band = image[tops[row]]
        for at in range(0, line, LANES):
            mean = scatter = splat(0, LANES)
            for i in range(patch):
                mean += load_first(band, i * line + at, line - at)
            mean *= np.float32(1 / patch)
            for i in range(patch):
                deviation = load_first(band, i * line + at, line - at) - mean
                scatter += deviation * deviation
            store(means, at, mean)
            store(scatters, at, scatter)
        for layer in range(len(floors)):
            for column in range(len(lefts)):
                energy = splat(0, LANES)
                for group in range(0, channels, LANES):
                    first = item(lefts, column) * pitch + item(floors, layer) * channels + group
                    mean, count = splat(0, LANES), channels - group
                    for k in range(depth):
                        for j in range(patch):
                            mean += load_first(means, first + j * pitch + k * channels, count)
                    mean *= np.float32(1 / (patch * depth))
                    for k in range(depth):
                        for j in range(patch):
                            at = first + j * pitch + k * channels
                            deviation = load_first(means, at, count) - mean
                            energy += patch * deviation * deviation + load_first(scatters, at, count)
                    simd.store_first(moments.means[layer, row, column], group, mean, count)
                moments.energy[layer, row, column] = simd.total(energy)


class _Sums(NamedTuple):
    """One image row in one layer. Means and trust are entered at a patch's first pixel, and spread later."""

    atoms: np.ndarray  # (columns, depth, channels), flat
    means: np.ndarray  # (channel groups, (patch + columns)·LANES)
    trust: np.ndarray  # (patch + columns,)


@helper
def _add_patch_row(
    layer: int, row: int, i: int, lefts: np.ndarray, depth: int, means: np.ndarray, codes: Codes,
    trust: np.ndarray, vertical: np.ndarray, lines: np.ndarray, sums: _Sums,
) -> None:  # fmt: skip
    """Add line `i` of each patch in a lattice row. `lines[k]` is atom k without its vertical factor."""
    channels, patch, length = means.shape[3], vertical.shape[1], lines.shape[1]
    for column in range(len(lefts)):
        left, share, count = item(lefts, column), trust[layer, row, column], codes.counts[layer, row, column]
        sums.trust[left + patch] += share
        for group in range(0, channels, LANES):
            into, at = sums.means[group // LANES], (left + patch) * LANES
            mean = load_first(means[layer, row, column], group, channels - group)
            store(into, at, load(into, at, LANES) + mean * share)
        chosen, weights = codes.atoms[layer, row, column], codes.weights[layer, row, column]
        for at in range(0, length if count else 0, WIDE):
            value, to = splat(0, WIDE), left * depth * channels + at
            for k in range(count):
                atom = item(chosen, k)
                weight = item(weights, k) * item(vertical, atom * patch + i)
                value += load(lines, atom * length + at, WIDE) * weight
            store(sums.atoms, to, load(sums.atoms, to, WIDE) + value * share)


@helper
def _add_layer(
    sums: _Sums,
    patch: int,
    floor: int,
    depth: int,
    columns: int,
    channels: int,
    weight: np.ndarray,
    total: np.ndarray,
) -> None:
    slices = total.shape[1]
    for x in range(columns):
        trusted = np.float32(0)
        for j in range(1, patch + 1):
            trusted += item(sums.trust, x + j)
        for group in range(0, channels, LANES):
            means = splat(0, LANES)
            for j in range(1, patch + 1):
                means += load(sums.means[group // LANES], (x + j) * LANES, LANES)
            for k in range(depth):
                at = ((x * slices + floor + k) * len(sums.means)) * LANES + group
                value = means + load(sums.atoms, (x * depth + k) * channels + group, LANES)
                store(total, at, load(total, at, LANES) + value)
        for z in range(floor, floor + depth):
            weight[x, z] += trusted


@kernel
def _rebuild(
    part: int, parts: int, floors: np.ndarray, tops: np.ndarray, lefts: np.ndarray, depth: int,
    means: np.ndarray, codes: Codes, trust: np.ndarray, vertical: np.ndarray, lines: np.ndarray,
    out: Pull, sums: _Sums, weight: np.ndarray, total: np.ndarray,
) -> None:  # fmt: skip
    """A thread owns image rows, and adds in the same order however many threads there are."""
    patch, line, (_, columns, slices, channels) = vertical.shape[1], out.target[0].size, out.target.shape
    for y in range(part, len(out.target), parts):
        simd.clear(weight)
        simd.clear(total)
        for layer in range(len(floors)):
            simd.clear(sums.atoms)
            simd.clear(sums.means)
            simd.clear(sums.trust)
            for row in range(len(tops)):
                i = y - tops[row]
                if 0 <= i < patch:
                    _add_patch_row(layer, row, i, lefts, depth, means, codes, trust, vertical, lines, sums)
            _add_layer(sums, patch, floors[layer], depth, columns, channels, weight, total)
        for voxel in range(columns * slices):  # each overwrites what the one before had to spare
            trusted = splat(item(weight, voxel), LANES)
            for group in range(0, channels, LANES):
                at, value = voxel * channels + group, load(total, voxel * total.shape[2] + group, LANES)
                simd.store_first(out.weight[y], at, trusted, line - at)
                simd.store_first(out.target[y], at, value / trusted, line - at)


def patch_moments(pool: ThreadPool, image: np.ndarray, lattice: Lattice) -> Moments:
    places = lattice.floors, lattice.tops, lattice.lefts
    moments = Moments(aligned(*lattice.shape, image.shape[3]), aligned(*lattice.shape))

    def work(part: int, parts: int) -> None:
        columns = aligned(2, round_up(image[0].size, LANES))
        _moments(part, parts, image, *places, lattice.patch, lattice.depth, moments, columns)

    pool.run(work, len(lattice.tops))
    return moments


def rebuild_patches(
    pool: ThreadPool, lattice: Lattice, means: np.ndarray, codes: Codes, atoms: Atoms, trust: np.ndarray
) -> Pull:
    size, channels, patch, depth = len(atoms.gram), means.shape[3], lattice.patch, lattice.depth
    lines = aligned(size, round_up(patch * depth * channels, WIDE), fill=0)
    inner = atoms.axial[:, None] * atoms.spectral
    lines[:, : patch * depth * channels] = (atoms.horizontal[:, None, None] * inner).reshape(-1, size).T
    shape = lattice.rows, lattice.columns, lattice.slices, channels
    out = Pull(aligned(*shape), aligned(*shape))
    arguments = (lattice.floors, lattice.tops, lattice.lefts, depth, means, codes, trust)

    def work(part: int, parts: int) -> None:
        width = round_up(lattice.columns + patch, LANES)
        sums = _Sums(
            aligned(width * depth * channels + WIDE),
            aligned(math.ceil(channels / LANES), width * LANES),
            aligned(width),
        )
        voxels = round_up(lattice.columns, LANES), lattice.slices
        rows = aligned(*voxels), aligned(*voxels, round_up(channels, LANES))  # in whole vectors
        _rebuild(part, parts, *arguments, atoms.vertical.T.copy(), lines, out, sums, *rows)

    pool.run(work, lattice.rows)
    return out
