"""The errors in the gains of a detector's cells, which make rings. Profiles are (cells, rows, channels).

What an object adds to every view alike is symmetric about the axis, and may be of any size. Gain errors are
small, or else have no mirror image. So those are the only two kinds that are taken for them.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpurecon.prep.noise import MAD_OF_FOURTH_DIFFERENCE
from gpurecon.prep.round_things import (
    has_mirror,
    is_mirrored,
    is_smoother_without,
    is_spike,
    is_steady,
    mirrored,
)

PARTS = 4  # runs of the views, each of which must show an error
_LARGEST = 3.5  # times the spread, of an ordinary error
_LEAST_SPREAD = 4e-4  # of the signal; the pixel model is no better
_RELAXATION = 1.6  # an image takes up part of each error, so the residual shows too little
_REACH = 5  # cells
_LEAST_HARM = 0.2  # of the variance of a cell's mean; errors that add less make no visible rings
_FEWEST_TELLING = 5  # cells; the narrowest detector that is examined has as many
_HALF_FAN = 0.25  # the share of the cells that have no mirror image
_HINT = 1.0  # standard deviations; a half fan has too few mirrored cells to prove that the sides agree
_AIR = 0.05  # of the largest line integral
_BROAD = 4  # cells; wider shading is left to the image


def cell_spread(profile: np.ndarray, axis: int) -> np.ndarray:
    """The standard deviation of what differs from cell to cell along `axis`."""
    low, middle = np.quantile(np.abs(np.diff(profile, 4, axis=axis)), (0.2, 0.5), axis=axis)
    # On few cells an object's edges may reach the median. For noise the ratio of the two is 2.7.
    return np.minimum(middle, 3.5 * low) / MAD_OF_FOURTH_DIFFERENCE


def _spreads(parts: np.ndarray, telling: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each channel: the variance that all parts share, and their noise.

    They are taken where the object's profile is flattest, which is in air if there is any. Of those
    cells only the `telling` ones count, (cells, rows), where no round thing could be the cause.
    """
    from scipy.ndimage import gaussian_filter1d, maximum_filter1d

    slope = np.abs(gaussian_filter1d(parts.mean(axis=3), 2, axis=1, order=1, mode="nearest")).max(axis=0)
    slope = maximum_filter1d(slope, 5, axis=0)[2:-2]
    chosen = (slope <= np.quantile(slope, 0.4)) & telling[2:-2]
    if chosen.sum() < _FEWEST_TELLING:
        return np.zeros(parts.shape[3]), np.zeros(parts.shape[3])
    rough = np.diff(parts, 4, axis=1)[:, chosen]
    signs = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, -1, -1, 1]]) / PARTS
    shared, *noises = (
        np.median(np.abs(np.tensordot(signs, rough, 1)), axis=1) / MAD_OF_FOURTH_DIFFERENCE
    ) ** 2
    noise = np.mean(noises, axis=0) + 1e-30
    # The medians are uncertain, the more so the fewer the cells. All channels together may show more.
    evidence = shared / noise - 1
    count = rough.shape[1]
    clear = (evidence > 0.5 + 16 / np.sqrt(count)) | (
        np.median(evidence) > 0.5 + 12 / np.sqrt(count * len(noise))
    )
    return np.maximum(shared - noise, 0) * clear, np.sqrt(noise)


def _is_air(profile: np.ndarray) -> np.ndarray:
    """(cells, rows, 1): cells that see no object, nor do the two on either side."""
    from scipy.ndimage import maximum_filter1d, median_filter

    level = np.abs(median_filter(profile.mean(axis=2, keepdims=True), 5, axes=(0,)))  # without the gains
    return maximum_filter1d(level, 5, axis=0) < _AIR * level.max()


def _detail(profile: np.ndarray) -> np.ndarray:
    """Less a parabola through the cells within _REACH, which a few odd cells do not pull."""
    from scipy.ndimage import convolve1d, median_filter

    parabola = np.linalg.pinv(np.vander(np.arange(-_REACH, _REACH + 1), 3))[2]
    plain = median_filter(profile, _REACH, mode="nearest", axes=(-3,))
    ends = [(0, 0)] * profile.ndim
    ends[-3] = (_REACH, _REACH)
    plain = np.pad(plain, ends, mode="reflect", reflect_type="odd")
    return profile - convolve1d(plain, parabola, axis=-3)[..., _REACH:-_REACH, :, :]


def _shared_detail(parts: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """A part counts less where the object makes it rougher than the gains and the noise would."""
    from scipy.ndimage import uniform_filter1d

    details = _detail(parts)
    weights = np.maximum(uniform_filter1d(details**2, 2 * _REACH - 1, axis=1), 2 * scatter**2 + 1e-20) ** -1
    return (weights * details).sum(axis=0) / weights.sum(axis=0)


def _lone_errors(parts: np.ndarray, detail: np.ndarray, scatter: np.ndarray, axis_cell: float) -> np.ndarray:
    from scipy.ndimage import maximum_filter1d

    size = np.abs(detail)
    if not (lone := size > 5 * scatter).any():
        return lone
    lone &= (_detail(parts) * np.sign(detail)).min(axis=0) > size / 2
    return lone & (mirrored(maximum_filter1d(size, 3, axis=0), axis_cell) < size / 2)


@dataclass(frozen=True)
class GainErrors:
    """In line integrals."""

    values: np.ndarray
    share: np.ndarray  # of what a cell shows, the part that is its error and not noise
    largest: np.ndarray
    doubt: np.ndarray  # what the pixel model may leave in a cell's mean residual
    in_air: np.ndarray
    axis_cell: float

    @classmethod
    def of(cls, parts: np.ndarray, axis_cell: float, spare_round: bool) -> "GainErrors":
        """From the mean views of `PARTS` runs of the views. `spare_round` tests harder for round things."""
        from scipy.ndimage import maximum_filter1d, median_filter

        mean = parts.mean(axis=0)
        detail = _detail(mean)
        layered = is_mirrored(detail, axis_cell) & spare_round
        unmirrored = ~has_mirror(len(mean), axis_cell) & spare_round
        is_half_fan = unmirrored.mean() > _HALF_FAN
        suspect = is_mirrored(detail, axis_cell, _HINT) if is_half_fan else layered
        unsure = (suspect | unmirrored) & ~_is_air(mean)
        variance, noise = _spreads(parts, telling=np.ones(mean.shape[:2], bool))
        if unsure.any():  # the cells that are left may be few, so they can only lower it
            variance = np.minimum(variance, _spreads(parts, telling=~unsure[..., 0])[0])
        least = _LEAST_SPREAD * np.sqrt((mean**2).mean(axis=(0, 1)))
        variance *= variance > least**2
        # Behind the object, fewer photons make the mean noisier.
        own_noise = noise * np.exp(np.clip(mean - np.quantile(mean, 0.2, axis=(0, 1)), 0, 6) / 2)
        scatter = np.sqrt(variance + own_noise**2)
        lone = _lone_errors(parts, detail, scatter + least, axis_cell)
        unconfirmed = unmirrored & ~is_spike(mean, scatter)
        if spare_round:
            lone &= is_steady(parts, scatter) & ~unconfirmed
            lone &= is_smoother_without(mean, lone * detail)
        share = np.where(lone, 1, ~layered * variance / (scatter**2 + 1e-30))
        largest = np.where(lone, 2 * np.abs(detail), ~layered * _LARGEST * np.sqrt(variance))
        values = detail
        in_air = np.zeros_like(lone)
        if variance.any():
            # In air the reading is the error itself, however many cells share it.
            in_air = maximum_filter1d(median_filter(np.abs(mean), 5, axes=(0,)), 5, axis=0) < 2 * largest
            values = np.where(lone, detail, _shared_detail(parts, np.sqrt(variance + PARTS * own_noise**2)))
            values = np.where(in_air, mean, values)
            alone = mirrored(np.abs(mean), axis_cell) < np.abs(mean) / 2
            largest = np.where(in_air, np.maximum(2 * largest, 2 * np.abs(mean) * alone), largest)
        values = share * values * (share * np.abs(values) < largest)
        if np.mean((values / (own_noise + least)) ** 2) < _LEAST_HARM:
            values = share = largest = np.zeros_like(values)
        # What is sharp on both sides of the axis belongs to the object, and pixels cannot quite follow it.
        sharp = maximum_filter1d(np.abs(detail), 5, axis=0)
        doubt = np.where(unconfirmed, sharp, np.minimum(sharp, mirrored(sharp, axis_cell)))
        doubt += 0.05 * np.abs(np.gradient(mean, axis=0))
        return cls(values, share, largest, doubt + 5 * least, in_air, axis_cell)

    def __bool__(self) -> bool:
        return bool(self.largest.any())

    def refined(self, residual: np.ndarray, noise: np.ndarray) -> "GainErrors":
        """With the mean over the views of what an image leaves unexplained, once `values` are taken out."""
        from scipy.ndimage import gaussian_filter1d

        # An image takes up half of a lone error as a ring, which leaves its opposite in the mirror cell.
        fine = residual - gaussian_filter1d(residual, 2, axis=0, mode="nearest")
        odd = np.abs(fine - mirrored(fine, self.axis_cell))
        limit = 7 * noise + self.doubt
        lone = (odd > limit) & (np.abs(fine) > limit / 2) & (self.largest < 4 * np.abs(fine))
        share = np.where(lone, 1, self.share)
        largest = np.where(lone, 6 * np.abs(fine), self.largest)
        total = np.clip(self.values + _RELAXATION * residual, -2 * largest, 2 * largest)
        ordinary = (share < 1) & ~self.in_air
        total -= ordinary * gaussian_filter1d(total * ordinary, _BROAD, axis=0, mode="nearest")
        values = np.where(self.in_air, self.values, np.clip(share * total, -largest, largest))
        return replace(self, values=values, share=share, largest=largest)
