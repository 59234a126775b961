"""How much noise a detector's blur hides from differences between neighbouring cells.

Summing runs of cells gives the noise at lower frequencies, which is what reaches the image. For white noise
the estimate does not depend on the run's length. For blurred noise it rises and then levels off. The object
makes it rise too, but without end, and only where the object is.
"""

import itertools

import numpy as np

from gpurecon.arrays import Array, module_of, to_host

_RUNS = (1, 2, 4, 8)
_MOST_VALUES = 2**19
_BANDS, _QUIET_BANDS = 12, 3  # of detector columns
# On fewer cells, an object looks like blurred noise; most of all in one row and one channel.
_LEAST_CELLS, _LEAST_CELLS_ALONE = 160, 256
_LEVEL, _STILL_RISING = 1.12, 1.5  # the estimate's growth when the runs are doubled


def _sample(values: Array) -> Array:
    """A few views, the first channels and, unbroken, the middle rows."""
    first = max(0, values.shape[2] // 2 - 32)
    values = values[:, :, first : first + 64, :4]
    return values[:: -(-values.size // _MOST_VALUES)].astype(np.float32)


def _without_object(lines: Array, counts: Array) -> tuple[Array, Array]:
    """Each channel less its fit to the next, and the counts that would give that noise."""
    if lines.shape[3] == 1:
        return lines, counts
    own, other, rays = lines[..., :-1], lines[..., 1:], (0, 1, 2)
    share = (own * other).sum(axis=rays) / ((other * other).sum(axis=rays) + 1e-30)
    spread = counts[..., 1:] + share * share * counts[..., :-1] + 1e-30
    return own - share * other, counts[..., :-1] * (counts[..., 1:] / spread)


def _running_mean(values: Array, run: int) -> Array:
    """Along the cells, of which `run` − 1 are lost."""
    return sum(values[:, shift : shift + values.shape[1] - run + 1] for shift in range(run)) / run


def _scatter(lines: Array, counts: Array, run: int, height: int) -> np.ndarray:
    """(bands, channels): the median fourth difference of sums over run × height cells, for one count."""
    xp, (views, cells, rows, channels) = module_of(lines), lines.shape

    def means(values: Array) -> Array:
        values = values[:, :, : rows // height * height].reshape(views, cells, -1, height, channels)
        return _running_mean(values.mean(axis=3), run)

    difference = means(lines)
    for _ in range(4):
        difference = difference[:, run:] - difference[:, :-run]
    level = _running_mean(means(counts), 5)[:, 2 * run - 2 :][:, : difference.shape[1]]
    if height > 1 and difference.shape[2] > 1:  # a difference along z too removes most of the object
        difference = (difference[:, :, 1:] - difference[:, :, :-1]) / 2**0.5
        level = (level[:, :, 1:] + level[:, :, :-1]) / 2
    scatter = xp.abs(difference) * xp.sqrt(xp.maximum(level, 0) * run * height)
    edges = np.linspace(0, scatter.shape[1], _BANDS + 1).astype(int).tolist()
    bands = (scatter[:, low:high].reshape(-1, channels) for low, high in itertools.pairwise(edges))
    return np.array([to_host(xp.median(band, axis=0)) for band in bands])


def hidden_noise(sinogram: Array, counts: Array, run: int) -> float:
    """The noise at low frequencies, over what fourth differences of sums of `run` cells show. At least 1."""
    if sinogram.shape[1] < (_LEAST_CELLS_ALONE if sinogram.shape[2:] == (1, 1) else _LEAST_CELLS):
        return 1.0
    lines, counts = _without_object(_sample(sinogram), _sample(counts))
    seen = _scatter(lines, counts, run, 1)
    if not (usable := (seen > 0).all(axis=0)).any():  # no noise in the air, or an empty channel
        return 1.0
    scatter = np.array([_scatter(lines, counts, each, min(each, lines.shape[2])) for each in _RUNS])
    ratios = np.median(scatter[..., usable] / seen[:, usable], axis=2)
    quiet = np.argsort(ratios[-2:].sum(axis=0))[:_QUIET_BANDS]
    levels = np.maximum(ratios[:, quiet].mean(axis=1), 1e-30)
    growth = levels[1:] / levels[:-1]
    flattest = int(np.argmax(growth < _LEVEL) if (growth < _LEVEL).any() else np.argmin(growth))
    if flattest == 0 or growth[flattest] > _STILL_RISING:
        return 1.0
    return max(1.0, float(levels[flattest] * np.clip(growth[flattest], 1, _LEVEL)))
