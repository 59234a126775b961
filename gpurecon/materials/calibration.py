"""Fitting each channel's spectrum to the line integrals of slabs.

Slabs fix only a few smooth features of a spectrum. So the fit starts from the given one as a real detector
would see it, blurred and with a tail, and multiplies that by the smoothest function that explains the slabs.
Scatter and dead time are fitted too, and kept if the slabs give clear evidence of them.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpurecon.materials.stray_counts import MOST_LOSS, beam_mixing, scattered_share, without_losses

_STEP_KEV = 0.25
_BLURS_KEV = (0, 1, 2, 3, 4.5, 6.5)  # tried for the start, with each of the tails
_TAILS = (0, 0.1, 0.2, 0.3, 0.45, 0.6)
_SMOOTH_KEV = 8.0
_SPREAD = 0.5  # of the logarithm of the correction
_FLOOR = 1e-3  # of all photons, which any channel may turn out to count
_LEAST_ERROR = 1e-3  # in a line integral
_POOR_FIT = 0.03
_LIKELY_SCATTER = 0.03
_LIKELY_LOSS = 0.2
_CLEAR_EVIDENCE = 6.0  # the logarithm of the odds
# Less than these could be errors of the attenuation tables.
_LEAST_SCATTER = 0.003
_LEAST_LOSS = 0.02


@dataclass(frozen=True)
class Calibration:
    """How well a model fits its slabs or vials. Errors are in line integrals, one for each channel.

    measured, misfits: (channels, stacks), and what the model gives less that. Of a model for each cell, they
        are those of the middle cells, and `cell_errors` is each cell's RMS error.
    vials: whether the stacks are vials. `misfits` is then (materials, vials) in mg/mL, beside what they hold.
    """

    rms_error: tuple[float, ...]
    largest_error: tuple[float, ...]
    rms_error_before: tuple[float, ...]
    thickest: tuple[float, ...]  # the largest line integral among the slabs
    materials: tuple[str, ...]
    elements: tuple[str, ...]  # that the slabs hold
    stacks: int
    measured: tuple[tuple[float, ...], ...] = ()
    misfits: tuple[tuple[float, ...], ...] = ()
    cell_errors: tuple[float, ...] = ()
    vials: bool = False

    def __post_init__(self) -> None:
        for name in ("measured", "misfits"):
            object.__setattr__(self, name, tuple(tuple(map(float, row)) for row in getattr(self, name)))

    def __str__(self) -> str:
        return (
            f"{self.stacks} {'vials' if self.vials else 'stacks'} of {', '.join(self.materials)}: RMS error "
            f"{max(self.rms_error):.4f} in the worst channel (before: {max(self.rms_error_before):.4f}), "
            f"largest {max(self.largest_error):.4f}"
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """Of slabs. A model of format 1 has no other record of them."""
        if self.vials or max(self.rms_error) <= _POOR_FIT:
            return ()
        return (
            f"no spectrum explains the slabs well ({self}); check their thicknesses in mm, the channels' "
            "order, and pile-up",
        )


def on_even_energies(energies: np.ndarray, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    widths = np.gradient(energies) if len(energies) > 1 else np.array([_STEP_KEV])
    bounds = np.concatenate(
        [energies[:1] - widths[0] / 2, (energies[1:] + energies[:-1]) / 2, energies[-1:] + widths[-1] / 2]
    )
    even = np.arange(max(bounds[0], 1), bounds[-1] + _STEP_KEV, _STEP_KEV)
    upto = [np.interp(even, bounds, np.concatenate([[0], np.cumsum(row)])) for row in spectra]
    return (even[1:] + even[:-1]) / 2, np.maximum(np.diff(upto), 0)


def smooth_shapes(energies: np.ndarray, smooth_kev: float = _SMOOTH_KEV) -> np.ndarray:
    """(energies, shapes): with standard normal weights, they give smooth functions of variance 1."""
    values, vectors = np.linalg.eigh(np.exp(-((np.subtract.outer(energies, energies) / smooth_kev) ** 2) / 2))
    return (vectors * np.sqrt(np.abs(values)))[:, values > 1e-3 * values[-1]]


def correction_shapes(energies: np.ndarray) -> np.ndarray:
    """The same, for the logarithm of a spectrum's correction."""
    return _SPREAD * smooth_shapes(energies)


def corrected(starts: np.ndarray, shapes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(channels, energies) shares, from (channels, shapes) weights."""
    values = starts * np.exp(np.clip(weights @ shapes.T, -20, 20))
    return values / values.sum(axis=1, keepdims=True)


def as_detected(spectra: np.ndarray, energies: np.ndarray, blur_kev: float, tail: float) -> np.ndarray:
    """The spectra on a detector that blurs energies, and records a share `tail` too low."""
    from scipy.ndimage import gaussian_filter1d

    total = spectra.sum(axis=0)
    counted = spectra / np.maximum(total, 1e-12 * total.max())  # of the photons at each energy
    lower = np.cumsum(counted, axis=1) * _STEP_KEV / energies
    share = (1 - tail) * counted + tail * lower
    if blur_kev:
        share = gaussian_filter1d(share, blur_kev / _STEP_KEV, mode="nearest")
    return (share + _FLOOR) * total


def _best_detector(
    spectra: np.ndarray, energies: np.ndarray, passed: np.ndarray, lines: np.ndarray
) -> np.ndarray:
    """The spectra under the blur and the tail that fit best."""

    def misfit(detected: np.ndarray) -> float:
        return float(((np.log(detected @ passed / detected.sum(axis=1, keepdims=True)) + lines) ** 2).sum())

    pairs = itertools.product(_BLURS_KEV, _TAILS)
    return min((as_detected(spectra, energies, blur_kev, tail) for blur_kev, tail in pairs), key=misfit)


class SlabFit(NamedTuple):
    shares: np.ndarray  # (channels, energies)
    totals: np.ndarray  # (channels, 1): the open beam's likely counts
    primary: np.ndarray  # the line integrals, without scatter and dead time
    scatter: float  # its strength
    open_loss: float
    misfits: np.ndarray  # (channels, stacks)
    evidence: float  # the logarithm of the slabs' probability under this kind of model


@dataclass(frozen=True, kw_only=True)
class _Fitting:
    """The unknowns are each channel's weights, the scatter and the loss; all over their spreads."""

    starts: np.ndarray
    shapes: np.ndarray
    passed: np.ndarray  # (energies, stacks)
    measured: np.ndarray  # (channels, stacks)
    whole_beam: np.ndarray  # the same
    scatter_spread: float  # 0 leaves it out
    loss_spread: float

    @property
    def _count(self) -> int:
        return len(self.starts) * self.shapes.shape[1]

    def _strays(self, unknowns: np.ndarray) -> tuple[float, float]:
        return float(self.scatter_spread * unknowns[-2]), float(
            min(self.loss_spread * unknowns[-1], MOST_LOSS)
        )

    def _shares(self, unknowns: np.ndarray) -> np.ndarray:
        return corrected(self.starts, self.shapes, unknowns[: self._count].reshape(len(self.starts), -1))

    def _misfits(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Modelled − measured, and its (channels, stacks, unknowns) slopes."""
        shares = self._shares(unknowns)
        scatter, loss = self._strays(unknowns)
        lines = without_losses(self.measured, self.whole_beam, loss)
        scattered = scattered_share(np.exp(-without_losses(-np.log(self.whole_beam), self.whole_beam, loss)))
        primary_share = np.maximum(1 - scatter * scattered, 1e-3)
        primary = shares @ self.passed
        slopes = np.zeros((*lines.shape, len(unknowns)))
        size = self.shapes.shape[1]
        for channel, own in enumerate(shares):
            changes = (own[:, None] * (self.shapes - own @ self.shapes)).T @ self.passed
            slopes[channel, :, channel * size : (channel + 1) * size] = -(changes / primary[channel]).T
        slopes[..., -2] = -self.scatter_spread * scattered / primary_share
        by_loss = self.whole_beam / (1 - np.minimum(loss * self.whole_beam, MOST_LOSS)) - 1 / (1 - loss)
        slopes[..., -1] = self.loss_spread * by_loss
        return np.log(primary_share / primary) - lines, slopes

    def _descended(self, unknowns: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """By Gauss-Newton, with steps that are halved until they help."""

        def cost(at: np.ndarray) -> float:
            return float(((self._misfits(at)[0] / errors) ** 2).sum() + at @ at)

        for _ in range(25):
            misfits, slopes = self._misfits(unknowns)
            design = (slopes / errors[..., None]).reshape(misfits.size, -1)
            pull = design.T @ (misfits / errors).ravel() + unknowns
            step = np.linalg.solve(design.T @ design + np.eye(len(unknowns)), pull)
            before = cost(unknowns)
            for halvings in range(8):
                trial = unknowns - step / 2**halvings
                trial[self._count :] = np.maximum(trial[self._count :], 0)
                if (gain := before - cost(trial)) > 0:
                    unknowns = trial
                    break
            if gain < 0.02:
                break
        return unknowns

    def fit(self) -> SlabFit:
        """The slabs' own error in each channel is estimated by turns with the fit."""
        channels, stacks = self.measured.shape
        unknowns = np.zeros(self._count + 2)
        growth = np.exp(self.measured / 4)
        levels = np.full((channels, 1), 0.01)
        for _ in range(3):
            errors = levels * growth
            unknowns = self._descended(unknowns, errors)
            misfits, slopes = self._misfits(unknowns)
            design = slopes / errors[..., None]
            information = np.linalg.svd(design, compute_uv=False) ** 2
            freedom = np.maximum(stacks - (information / (1 + information)).sum(axis=1), 1)
            squares = ((misfits / errors) ** 2).sum(axis=1)
            levels = np.maximum(levels * np.sqrt(squares / freedom)[:, None], _LEAST_ERROR)
        flexibility = np.log1p(np.linalg.svd(design.reshape(misfits.size, -1), compute_uv=False) ** 2).sum()
        scatter, loss = self._strays(unknowns)
        return SlabFit(
            shares=self._shares(unknowns),
            totals=self.starts.sum(axis=1, keepdims=True),
            primary=-np.log(self._shares(unknowns) @ self.passed) - misfits,
            scatter=scatter,
            open_loss=loss,
            misfits=misfits,
            evidence=-(squares.sum() + unknowns @ unknowns + flexibility) / 2 - np.log(errors).sum(),
        )


def fitted_to_slabs(
    energies: np.ndarray,
    spectra: np.ndarray,
    passed: np.ndarray,
    measured: np.ndarray,
    *,
    has_bins: bool,
    may_lose_counts: bool,
) -> SlabFit:
    """`energies` are evenly spaced, `passed` is (energies, stacks), and `measured` (channels, stacks)."""
    shapes = correction_shapes(energies)

    def fitted(primary: np.ndarray, *, scatter: bool, loss: bool) -> SlabFit:
        starts = _best_detector(spectra, energies, passed, primary)
        fitting = _Fitting(
            starts=starts,
            shapes=shapes,
            passed=passed,
            measured=measured,
            whole_beam=beam_mixing(starts, has_bins=has_bins) @ np.exp(-measured),
            scatter_spread=_LIKELY_SCATTER if scatter else 0.0,
            loss_spread=_LIKELY_LOSS if loss else 0.0,
        )
        fit = fitting.fit()
        return fit._replace(evidence=fit.evidence - _CLEAR_EVIDENCE * (scatter + loss))

    fits = [fitted(measured, scatter=False, loss=False)]
    kinds = [(True, False), (False, True), (True, True)] if may_lose_counts else [(True, False)]
    for scatter, loss in kinds:
        fit = fitted(measured, scatter=scatter, loss=loss)
        if (scatter and fit.scatter < _LEAST_SCATTER) or (loss and fit.open_loss < _LEAST_LOSS):
            continue
        fits += [fit, fitted(fit.primary, scatter=scatter, loss=loss)]  # stray counts misled the first start
    return max(fits, key=lambda fit: fit.evidence)
