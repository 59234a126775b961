"""Each cell's spectra, from slabs that were measured in every cell.

Three things set a cell apart from the middle ones: a bowtie, other smooth changes across the detector, and
what is its own, such as its thresholds. The first two are shared among neighbours. The third is kept only in
those patterns over the stacks that stand above the slabs' noise, so that noise makes no rings.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpurecon.materials.attenuation import material
from gpurecon.materials.calibration import smooth_shapes
from gpurecon.materials.cells import BOWTIE, Cells, behind_bowtie

_SMOOTH_SPREAD = 0.2  # of a channel's spectrum, across the detector
_THRESHOLD_KEV = 1.5  # by which a threshold may be off, and over which that shows
_KNOT_SPREADS = (0, 0.003, 0.01, 0.03, 0.1, 0.3, 1)  # of those likely sizes
_DISTRUSTS = (1, 3, 10, 30, 100, 1000)
_MOST_NEGATIVE = 0.04  # of a cell's photons
_MOST_MODES = 14
_LEAST_ERROR = 1e-4  # in a line integral
_ABOVE_NOISE = 1.1  # times the largest singular value that noise alone reaches


def spline_basis(cells: int, pieces: int) -> np.ndarray:
    """(cells, functions): cubic B-splines."""
    from scipy.interpolate import BSpline

    knots = np.pad(np.linspace(0, cells - 1, pieces + 1), 3, mode="edge")
    return BSpline.design_matrix(np.arange(cells), knots, 3).toarray()


def smoothed_across(values: np.ndarray) -> np.ndarray:
    """(cells,) values by the spline with as many pieces as they justify, by Schwarz's criterion."""
    cells = len(values)
    fits = {1: np.full(cells, values.mean())}
    for pieces in (1, 2, 4, 8, 16, 32):
        if 4 * (pieces + 3) <= cells:
            basis = spline_basis(cells, pieces)
            fits[pieces + 3] = basis @ np.linalg.lstsq(basis, values)[0]

    def cost(freedom: int) -> float:
        return float(cells * np.log(np.mean((values - fits[freedom]) ** 2) + 1e-20) + freedom * np.log(cells))

    return fits[min(fits, key=cost)]


@dataclass(frozen=True, kw_only=True)
class CellSlabs:
    energies_kev: np.ndarray
    passed: np.ndarray  # (cells, stacks, energies)
    lines: np.ndarray  # (rows, channels, stacks, cells); NaN where a cell has no reading


def _bowtie_mm(shares: np.ndarray, energies: np.ndarray, passed: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """For each cell, by Gauss-Newton on all channels. `lines` are (cells, stacks, channels)."""
    attenuation = material(BOWTIE).attenuation(energies)
    weights = np.nan_to_num(np.exp(-lines))
    bowtie_mm = np.zeros(len(lines))
    for _ in range(6):
        own = behind_bowtie(shares, energies, bowtie_mm)
        own = (own / own.sum(axis=2, keepdims=True)).astype(np.float32)
        transmitted = passed @ own.swapaxes(1, 2)
        behind = passed @ (own * attenuation.astype(np.float32)).swapaxes(1, 2) / transmitted
        slope = behind - (own @ attenuation)[:, None]
        residual = np.nan_to_num(lines + np.log(transmitted))
        pull = (weights * slope * residual).sum(axis=(1, 2))
        step = pull / ((weights * slope**2).sum(axis=(1, 2)) + 1e-12)
        bowtie_mm = np.clip(bowtie_mm + step, -3, 200)
    read = np.flatnonzero(weights.any(axis=(1, 2)))
    return smoothed_across(np.interp(np.arange(len(lines)), read, bowtie_mm[read]))


def _likely_changes(spectra: np.ndarray, energies: np.ndarray, channel: int) -> np.ndarray:
    """(energies, shapes): how a channel's shares may differ between cells, each in about its likely size."""
    from scipy.ndimage import gaussian_filter1d

    step = energies[1] - energies[0]
    total = spectra.sum(axis=0)
    counted = spectra[channel] / np.maximum(total, 1e-9 * total.max())
    steepness = gaussian_filter1d(np.abs(np.gradient(counted, step)), _THRESHOLD_KEV / step)
    at_thresholds = _THRESHOLD_KEV * steepness * total
    smooth = _SMOOTH_SPREAD * spectra[channel][:, None] * smooth_shapes(energies)
    sharp = at_thresholds[:, None] * smooth_shapes(energies, 2 * _THRESHOLD_KEV)
    return np.hstack([smooth, sharp]) / spectra[channel].sum()


class _Linear(NamedTuple):
    """One channel's readings as a linear function of its modes' amounts, with each stack at equal noise.

    A cell's spectrum is linear in those, and so is its transmission once the sum is fixed.
    """

    residual: np.ndarray  # (rows, cells, stacks)
    design: np.ndarray  # (cells, stacks, modes)
    usable: np.ndarray  # (rows, cells)
    model_error: float  # which no averaging over cells removes


def _linear(
    shares: np.ndarray,
    modes: np.ndarray,
    through_bowtie: np.ndarray,
    passed: np.ndarray,
    lines: np.ndarray,
    misfits: np.ndarray,
) -> _Linear:
    """`lines` are (rows, cells, stacks), and `through_bowtie` is (cells, energies)."""
    spectra = through_bowtie[:, :, None] * np.column_stack([shares, modes])
    sums = spectra.sum(axis=1, keepdims=True)
    transmitted = passed @ (spectra / sums[..., :1]).astype(np.float32)
    modelled = transmitted[..., :1]
    design = transmitted[..., 1:] / modelled - sums[..., 1:] / sums[..., :1]
    usable = np.isfinite(lines).all(axis=2)
    residual = np.where(usable[..., None], np.exp(-lines) / modelled[..., 0] - 1, 0)
    # What the middle cells' own spectra leave unexplained is the tables' error, and no difference of a cell.
    residual -= usable[..., None] * misfits
    # Photon noise, and the flat's, which all stacks share.
    scale = np.sqrt(np.median(modelled[..., 0], axis=0))
    whitening = np.linalg.cholesky(np.linalg.inv(np.diag(scale**-2) + 1)).T
    return _Linear(
        residual=residual @ whitening.T,
        design=whitening @ design,
        usable=usable,
        model_error=max(_LEAST_ERROR, float(np.sqrt(np.mean((whitening @ misfits) ** 2)))),
    )


def _noise(residual: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """For each cell: from the patterns over the stacks in which neighbours differ the least."""
    from scipy.ndimage import median_filter

    steps = np.diff(residual, axis=1) / np.sqrt(2)
    patterns = np.linalg.svd(steps.reshape(-1, steps.shape[2]), full_matrices=False).Vh
    strong = patterns[: min(len(patterns) // 3, 6)]
    rest = steps - steps @ strong.T @ strong
    variance = (rest**2).sum(axis=2).mean(axis=0) / (steps.shape[2] - len(strong))
    variance = median_filter(np.append(variance, variance[-1]), 15, mode="reflect")
    return np.sqrt(variance + (_LEAST_ERROR / 10) ** 2)


def _shared_amounts(linear: _Linear, noise: np.ndarray) -> np.ndarray:
    """(cells, modes): splines across the detector, the same in all rows."""
    cells, _, modes = linear.design.shape
    splines = spline_basis(cells, int(np.clip(cells // 16, 1, 16)))
    rows = linear.usable.sum(axis=0)
    weights = rows / (noise**2 + linear.model_error**2 * rows * cells / splines.shape[1])
    mean = linear.residual.sum(axis=0) / np.maximum(rows, 1)[:, None]
    information = linear.design.swapaxes(1, 2) @ linear.design * weights[:, None, None]
    pull = np.einsum("dnk,dn->dk", linear.design, mean) * weights[:, None]
    normal = np.einsum("da,db,dkl->akbl", splines, splines, information, optimize=True)
    size = splines.shape[1] * modes
    normal = normal.reshape(size, size)
    pull = (splines.T @ pull).ravel()

    places = np.linspace(0, 1, splines.shape[1])
    closeness = np.exp(-np.abs(np.subtract.outer(places, places)))

    def fit(spread: float) -> tuple[float, np.ndarray]:
        """The evidence for knots that differ by so much, and those knots."""
        covariance = spread**2 * np.kron(closeness, np.eye(modes))
        widened = np.eye(size) + covariance @ normal
        knots = np.linalg.solve(widened, covariance @ pull)
        return float(knots @ pull - np.linalg.slogdet(widened).logabsdet), knots

    _, knots = max(map(fit, _KNOT_SPREADS), key=lambda each: each[0])
    return splines @ knots.reshape(-1, modes)


def _own_amounts(linear: _Linear, residual: np.ndarray, noise: np.ndarray, distrust: float) -> np.ndarray:
    """(rows, cells, modes), under a prior that is learned from all the cells."""
    scores = (residual / noise[:, None])[linear.usable]
    count, stacks = scores.shape
    _, sizes, patterns = np.linalg.svd(scores, full_matrices=False)
    # Noise alone gives this median. The estimate was low, as it left out the strongest patterns.
    excess = max(1.0, np.median(sizes) / np.sqrt(max(count, stacks) - min(count, stacks) / 3))
    noise = noise * excess
    sizes = sizes / excess
    real = sizes > _ABOVE_NOISE * (np.sqrt(count) + np.sqrt(stacks))
    variances = sizes[real] ** 2 / count - 1
    design = linear.design / noise[:, None, None]
    typical = np.median(design, axis=0)
    to_modes = np.linalg.solve(typical.T @ typical + distrust**2 * np.eye(typical.shape[1]), typical.T)
    directions = to_modes @ patterns[real].T * np.sqrt(variances)  # (modes, real)
    design = design @ directions
    to_amounts = np.linalg.solve(design.swapaxes(1, 2) @ design + np.eye(real.sum()), design.swapaxes(1, 2))
    return np.einsum("dkn,rdn->rdk", to_amounts, residual / noise[:, None]) @ directions.T


def _amounts(linear: _Linear, shares: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """(rows, cells, modes). Readings that only negative photons would explain are trusted less, until none
    do.
    """
    noise = _noise(linear.residual, linear.usable)
    for distrust in _DISTRUSTS:
        shared = _shared_amounts(linear._replace(model_error=distrust * linear.model_error), noise)
        rest = (linear.residual - np.einsum("dnk,dk->dn", linear.design, shared)) * linear.usable[..., None]
        amounts = shared + _own_amounts(linear, rest, noise, distrust)
        negative = -np.minimum(shares + amounts[len(amounts) // 2] @ changes.T, 0).sum(axis=1)
        if np.quantile(negative, 0.9) < _MOST_NEGATIVE:
            break
    return amounts


def _visible(changes: np.ndarray, shares: np.ndarray, passed: np.ndarray) -> np.ndarray:
    """The mixtures of the `changes` that the slabs see best."""
    middle = passed[len(passed) // 2]
    effects = middle @ changes / (middle @ shares)[:, None] - changes.sum(axis=0)
    visible = changes @ np.linalg.svd(effects, full_matrices=False).Vh[:_MOST_MODES].T
    return np.pad(visible, ((0, 0), (0, _MOST_MODES - visible.shape[1])))


def fitted_cells(spectra: np.ndarray, misfits: np.ndarray, slabs: CellSlabs, *, bowtie_only: bool) -> Cells:
    """`spectra` are those of the middle cells, at even energies, with (channels, stacks) `misfits`."""
    energies = slabs.energies_kev
    shares = spectra / spectra.sum(axis=1, keepdims=True)
    passed = slabs.passed
    lines = slabs.lines.transpose(0, 3, 2, 1)
    bowtie_mm = _bowtie_mm(shares, energies, passed, np.ma.masked_invalid(lines).mean(axis=0).filled(np.nan))
    if bowtie_only:
        return Cells.of_bowtie(bowtie_mm, *shares.shape)
    through_bowtie = behind_bowtie(np.ones(1), energies, bowtie_mm)[:, 0]
    modes = []
    amounts = []
    for channel, own_shares in enumerate(shares):
        changes = _visible(_likely_changes(spectra, energies, channel), own_shares, passed)
        linear = _linear(own_shares, changes, through_bowtie, passed, lines[..., channel], misfits[channel])
        modes.append(changes.T)
        amounts.append(_amounts(linear, own_shares, changes))
    return Cells(
        bowtie_mm=np.tile(bowtie_mm, (len(lines), 1)),
        modes=np.array(modes),
        amounts=np.stack(amounts, axis=2).astype(np.float32),
    )
