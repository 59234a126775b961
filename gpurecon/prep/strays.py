"""Stray readings: short runs of cells that leap away from their row and from the views before and after.

A wire or a bead is dark, and the gap between two of them is no brighter than the next views. So only a bright
run counts, or one of no photons at all among bright cells. The solver finds what this leaves.
"""

import numpy as np

from gpurecon.arrays import Array, hand_back, module_of, to_host

_WIDEST = 8  # cells
_LEAST_LEAP = 0.15  # in line integrals, of a bright run
_LEAST_DROP = 3.0  # the same, of one with no photons
_CALM = 0.5  # of the leap: the largest step near it, in three of the four views beside
_OVER_NOISE = 9  # times the median step, which is six standard deviations


def _usual_steps(sizes: Array, seen: Array) -> np.ndarray:
    """Each plane's median. Two cells that both saw no photon are equal, and say nothing of the noise."""
    some = np.s_[:, :: -(-sizes.shape[1] // 16)]
    lit = to_host(seen[some][..., 1:] | seen[some][..., :-1])
    medians = [
        np.median(own[used]) if used.any() else 0
        for own, used in zip(to_host(sizes[some].copy()), lit, strict=True)
    ]
    return np.array(medians, np.float32)


def _leaps(sinogram: Array, signal: Array, seen: Array) -> tuple[np.ndarray, ...]:
    """The plane, view and cell from which the next cell differs by far more than the noise."""
    xp = module_of(sinogram)
    size = xp.abs(sinogram[..., 1:] - sinogram[..., :-1])
    large = size > _LEAST_LEAP
    size *= xp.sqrt(xp.minimum(signal[..., 1:], signal[..., :-1]))
    usual = hand_back(_usual_steps(size, seen)[:, None, None], size, torch=False)
    return np.unravel_index(np.flatnonzero(to_host(large & (size > _OVER_NOISE * usual))), size.shape)


def _runs(around: np.ndarray, inside: np.ndarray, least: float) -> np.ndarray:
    """Which cells are low runs. `around` is (leaps, 5 views, cells); its cell 2 follows the leap."""
    own = around[:, 2]
    ahead = np.arange(around.shape[2] - 2)
    low = (own[:, 2:] < (own[:, 1] - (own[:, 1] - own[:, 2]) / 3)[:, None]) & inside[:, 2:]
    length = np.minimum(np.argmin(low, axis=1) + low.all(axis=1) * len(ahead), _WIDEST + 1)
    run = ahead < length[:, None]
    leaps = np.arange(len(own))
    beyond = own[leaps[:, None], length[:, None] + [2, 3]]
    flanks = np.stack([own[:, :2], np.where(inside[leaps, length + 2][:, None], beyond, own[:, :2])], axis=1)
    depth = np.minimum(flanks[:, 0, 1], flanks[:, 1, 0]) - np.where(run, own[:, 2:], -np.inf).max(axis=1)
    sharp = (length <= _WIDEST) & (depth > np.maximum(0.7 * least, 2 * np.ptp(flanks, axis=2).min(axis=1)))
    others = np.sort(around[:, [0, 1, 3, 4], 2:], axis=1)[:, 1]  # one of which may be stray too
    # The first and the last view have neighbours on one side only, so a moving edge seems to leap in them.
    at_end = (around[:, 1] == around[:, 3]).all(axis=1, keepdims=True)
    motion = at_end * 2 * np.abs(around[:, 4, 2:] - around[:, 3, 2:])
    alone = others - own[:, 2:] > depth[:, None] / 2 + motion
    # A gap between two bones moves, and so shows as steps nearby in the other views too.
    steps = np.abs(np.diff(around[:, [0, 1, 3, 4]], axis=2)).max(axis=2)
    calm = np.sort(steps, axis=1)[:, 2] < _CALM * (own[:, 1] - own[:, 2])
    return run & alone & (sharp & calm)[:, None]


def find_strays(sinogram: Array, signal: Array, seen: Array) -> Array:
    """Each is (…, views, detectors). `signal` is positive, and `seen` says where it truly was."""
    xp = module_of(sinogram)
    views, cells = sinogram.shape[-2:]
    found = xp.zeros_like(seen).reshape(-1)
    if min(views, cells) < 5:
        return found.reshape(seen.shape)
    plane, view, cell = _leaps(*(each.reshape(-1, views, cells) for each in (sinogram, signal, seen)))
    times = np.abs(view[:, None] + np.arange(-2, 3))
    times = np.where(times < views, times, 2 * views - 2 - times)
    for first, way in ((cell + 1, 1), (cell, -1)) if len(cell) else ():
        places = first[:, None] + way * np.arange(-2, _WIDEST + 3)
        inside = (places >= 0) & (places < cells)
        index = (plane[:, None, None] * views + times[..., None]) * cells + places.clip(0, cells - 1)[:, None]
        around, lit = (
            to_host(xp.take(each, hand_back(index, each, torch=False))) for each in (sinogram, seen)
        )
        falls = around[:, 2, 1:2] > around[:, 2, 2:3]
        stray = _runs(around, inside, _LEAST_LEAP) & falls
        stray |= _runs(-around, inside, _LEAST_DROP) & ~lit[:, 2, 2:] & ~falls
        found[hand_back(index[:, 2, 2:][stray], found, torch=False)] = True
    return found.reshape(seen.shape)
