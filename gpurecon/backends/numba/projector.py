"""The projector pair for fans and parallel rays, and sweeps over their subsets."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpurecon.backends.numba import tickets
from gpurecon.backends.numba.fan_kernel import BAND, Scratch, Work, take_steps
from gpurecon.backends.numba.footprint import Beam, beam_of, row_buffers
from gpurecon.backends.numba.opposites import pairs_of
from gpurecon.backends.numba.pool import ThreadPool, aligned
from gpurecon.backends.numba.simd import LANES
from gpurecon.backends.operands import Rays, Subset

_MOST_LINES = 0.7  # for each view, or pairing does not pay for its lanes
_LEAST_SHARE = 2**14  # pixels times views; less is done before another thread wakes
_NOTHING = np.empty((0, 0, 0), np.float32)
_ONE_WAY: dict[str, Any] = {
    "forward": False, "backward": False, "measured": _NOTHING, "weights": _NOTHING, "gains": np.ones(1),
    "curvature": _NOTHING, "floor": 0.0, "shares": np.empty(0), "tally": _NOTHING,
}  # fmt: skip


def _flat(values: np.ndarray) -> np.ndarray:
    """Slices share their rays, so the kernel takes them as further channels."""
    return values.reshape(*values.shape[:2], math.prod(values.shape[2:]))


def _lanes(channels: int) -> int:
    """Sixteen fill a register of AVX-512."""
    return LANES if math.ceil(channels / LANES) % 2 else 2 * LANES


def _planned(
    parts: Sequence[Rays], channels: int, fbp: bool = False, **fields: Any
) -> tuple[Beam, Work, np.ndarray]:
    """With a step for each part. The lines are (groups of channels, views or pairs, cells, lanes)."""
    firsts = np.cumsum([0, *(rays.views for rays in parts)])
    can_pair = channels <= LANES and not any(parts[0].middle)
    pairs = [pairs_of(rays) for rays in parts] if can_pair else []
    if paired := 0 < sum(map(len, pairs)) <= _MOST_LINES * firsts[-1]:
        bounds, views = np.cumsum([0, *map(len, pairs)]), np.concatenate(pairs)
        views += (views >= 0) * firsts[:-1].repeat(np.diff(bounds))[:, None]
    else:
        bounds, views = firsts, np.arange(firsts[-1]).repeat(2).reshape(-1, 2)
    beam = beam_of(parts[0], fbp)
    beam = beam._replace(directions=np.concatenate([rays.directions for rays in parts]))
    lanes, slots = _lanes(channels * (1 + paired)), int(np.diff(bounds).max())
    lines = aligned(math.ceil(channels / lanes), slots, beam.detectors + 2 * beam.margin, lanes, fill=0)
    halves = aligned(slots, 2, lines[0, 0].size) if paired and fields.get("forward") else _NOTHING
    return beam, Work(bounds, views, bool(paired), halves=halves, **_ONE_WAY | fields), lines


def _places(
    beam: Beam, work: Work, lines: np.ndarray, channels: int
) -> Iterator[tuple[np.ndarray, Any, Any]]:
    """Some lanes of the lines, which of them are used, and where those lie in a flat sinogram."""
    cells, lanes = lines[:, :, beam.margin : -beam.margin], lines.shape[3]
    if work.paired:
        for first, views in zip((0, lanes // 2), work.views.T, strict=True):
            yield cells[0, ..., first : first + channels], views >= 0, views[views >= 0]
        return
    for group, first in zip(cells, range(0, channels, lanes), strict=True):
        yield group[..., : channels - first], ..., (..., slice(first, first + lanes))


def _run(pool: ThreadPool, beam: Beam, work: Work, lines: np.ndarray, image: np.ndarray) -> None:
    (groups, _, _, lanes), counters = lines.shape, tickets.counters()

    def join(_part: int, _parts: int) -> None:
        cells, sums = aligned(groups, 1, lines[0, 0].size), aligned(groups, BAND, len(beam.x) * lanes)
        scratch = Scratch(*row_buffers(beam, len(beam.x)), cells, sums)
        take_steps(beam, work, _flat(image), _flat(lines), counters, scratch, (True,) * lanes)

    pool.run(join, max(1, len(beam.directions) * beam.rows * beam.columns // _LEAST_SHARE))


def project(pool: ThreadPool, image: np.ndarray, rays: Rays) -> np.ndarray:
    channels, sinogram = (
        image[0, 0].size,
        np.empty((rays.views, rays.detectors, *image.shape[2:]), np.float32),
    )
    beam, work, lines = _planned([rays], channels, forward=True)
    _run(pool, beam, work, lines, image if image.flags.writeable else image.copy())
    for lanes, used, place in _places(beam, work, lines, channels):
        _flat(sinogram)[place] = lanes[used]
    return sinogram


def back_project(pool: ThreadPool, sinogram: np.ndarray, rays: Rays, fbp: bool) -> np.ndarray:
    channels, image = sinogram[0, 0].size, aligned(rays.rows, rays.columns, *sinogram.shape[2:])
    beam, work, lines = _planned([rays], channels, fbp, backward=True)
    for lanes, used, place in _places(beam, work, lines, channels):
        lanes[used] = _flat(sinogram)[place]
    _run(pool, beam, work, lines, image)
    return image


def _both_ways(steps: Sequence[tuple[Subset, float]], **fields: Any) -> tuple[Beam, Work, np.ndarray]:
    subsets, gains = zip(*steps, strict=True)
    weights, parts = _flat(np.concatenate([own.weights for own in subsets])), [own.rays for own in subsets]
    return _planned(
        parts,
        weights.shape[2],
        forward=True,
        backward=True,
        weights=weights,
        gains=np.array(gains, float),
        **fields,
    )


def sweep(
    pool: ThreadPool,
    start: np.ndarray,
    steps: Sequence[tuple[Subset, float]],
    curvature: np.ndarray,
    floor: float,
) -> np.ndarray:
    image, measured = aligned(*start.shape), np.concatenate([own.measured for own, _ in steps])
    image[...] = start
    _run(pool, *_both_ways(steps, measured=_flat(measured), curvature=_flat(curvature), floor=floor), image)
    return image


def curvatures(
    pool: ThreadPool, need: np.ndarray, steps: Sequence[tuple[Subset, float]]
) -> tuple[np.ndarray, np.ndarray]:
    (rows, columns, slices, _), views = need.shape, np.array([own.rays.views for own, _ in steps])
    image = aligned(rows, columns, slices, steps[0][0].weights.shape[3])
    image[...] = need
    beam, work, lines = _both_ways(steps, shares=views / views.sum())
    tally = aligned(len(lines), rows, columns, 2, lines.shape[3], fill=0)
    _run(pool, beam, work._replace(tally=tally.reshape(len(lines), rows, -1)), lines, image)
    mean, largest = (np.concatenate(tally[:, :, :, kind], axis=2)[..., : image[0, 0].size] for kind in (0, 1))
    return np.ascontiguousarray(mean).reshape(image.shape), np.ascontiguousarray(largest).reshape(image.shape)
