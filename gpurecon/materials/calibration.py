"""Fitting each channel's spectrum to the line integrals of slabs.

Slabs fix only a few smooth features of a spectrum. So the fit starts from the given one as a real detector
would see it, blurred and with a tail, and multiplies that by the smoothest function that explains the slabs.
"""

import itertools
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurecon.arrays import as_host_float32
from gpurecon.errors import InputError, InputWarning
from gpurecon.materials.attenuation import Material, material

_STEP_KEV = 0.25
_BLURS_KEV = (0, 1, 2, 3, 4.5, 6.5)  # tried for the start, with each of the tails
_TAILS = (0, 0.1, 0.2, 0.3, 0.45, 0.6)
_SMOOTH_KEV = 8.0
_SPREAD = 0.5  # of the logarithm of the correction
_FLOOR = 1e-3  # of all photons, which any channel may turn out to count
_LEAST_ERROR = 1e-3  # in a line integral
_POOR_FIT = 0.03


@dataclass(frozen=True)
class Calibration:
    """How well a model fits its slabs. The errors are in line integrals, with one value for each channel."""

    rms_error: tuple[float, ...]
    largest_error: tuple[float, ...]
    rms_error_before: tuple[float, ...]
    thickest: tuple[float, ...]  # the largest line integral among the slabs
    materials: tuple[str, ...]
    elements: tuple[str, ...]  # that the slabs hold
    stacks: int

    def __str__(self) -> str:
        return (
            f"{self.stacks} stacks of {', '.join(self.materials)}: RMS error {max(self.rms_error):.4f} in "
            f"the worst channel (before: {max(self.rms_error_before):.4f}), largest "
            f"{max(self.largest_error):.4f}"
        )


def slab_paths(slab_mm: Mapping[Any, Any]) -> tuple[list[Material], np.ndarray]:
    """The materials, and their (materials, stacks) thicknesses."""
    if not isinstance(slab_mm, Mapping) or not slab_mm:
        raise InputError("slab_mm must map each material's name to its thicknesses in mm")
    rows = [as_host_float32(f"the thickness of {name}", mm).ravel() for name, mm in slab_mm.items()]
    if len({len(row) for row in rows}) > 1 or min(row.min() for row in rows) < 0:
        counts = ", ".join(f"{name}: {len(row)}" for name, row in zip(slab_mm, rows, strict=True))
        raise InputError(f"every material needs one thickness of 0 or more for each stack; got {counts}")
    return [material(name) for name in slab_mm], np.array(rows, float)


def _on_even_energies(energies: np.ndarray, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    widths = np.gradient(energies) if len(energies) > 1 else np.array([_STEP_KEV])
    bounds = np.concatenate(
        [energies[:1] - widths[0] / 2, (energies[1:] + energies[:-1]) / 2, energies[-1:] + widths[-1] / 2]
    )
    even = np.arange(max(bounds[0], 1), bounds[-1] + _STEP_KEV, _STEP_KEV)
    upto = [np.interp(even, bounds, np.concatenate([[0], np.cumsum(row)])) for row in spectra]
    return (even[1:] + even[:-1]) / 2, np.maximum(np.diff(upto), 0)


def _start(spectra: np.ndarray, energies: np.ndarray, passed: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """The spectra under the blur and the tail that fit best."""
    from scipy.ndimage import gaussian_filter1d

    total = spectra.sum(axis=0)
    counted = spectra / np.maximum(total, 1e-12 * total.max())  # of the photons at each energy
    lower = np.cumsum(counted, axis=1) * _STEP_KEV / energies

    def seen(blur: float, tail: float) -> np.ndarray:
        share = (1 - tail) * counted + tail * lower
        share = gaussian_filter1d(share, blur / _STEP_KEV, mode="nearest") if blur else share
        values = (share + _FLOOR) * total
        return values / values.sum(axis=1, keepdims=True)

    options = (seen(*pair) for pair in itertools.product(_BLURS_KEV, _TAILS))
    return min(options, key=lambda shares: float(((np.log(shares @ passed) + measured) ** 2).sum()))


def _corrected(start: np.ndarray, shapes: np.ndarray, passed: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """One channel's spectrum. The slabs' own error is estimated by turns with the fit."""
    from scipy.optimize import least_squares

    def spectrum(weights: np.ndarray) -> np.ndarray:
        values = start * np.exp(np.clip(shapes @ weights, -20, 20))
        return values / values.sum()

    def residuals(weights: np.ndarray, error: np.ndarray) -> np.ndarray:
        return np.concatenate([(np.log(spectrum(weights) @ passed) + measured) / error, weights])

    weights = np.zeros(shapes.shape[1])
    noise = np.exp(measured / 4)
    level = 0.01
    for _ in range(3):
        fit = least_squares(residuals, weights, args=(level * noise,), max_nfev=40)
        fitted = np.linalg.svd(fit.jac[: len(measured)], compute_uv=False) ** 2
        freedom = max(len(measured) - (fitted / (1 + fitted)).sum(), 1)
        weights = fit.x
        level = max(level * np.sqrt((fit.fun[: len(measured)] ** 2).sum() / freedom), _LEAST_ERROR)
    return spectrum(weights)


def fitted_spectra(
    energies: np.ndarray,
    spectra: np.ndarray,
    slab_mm: Mapping[Any, Any],
    line_integrals: Any,
    before: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, Calibration]:
    """New energies and spectra, and how they fit. `before` is what the given ones predict."""
    materials, paths = slab_paths(slab_mm)
    measured = as_host_float32("line_integrals", line_integrals).astype(float)
    if measured.shape != before.shape:
        hint = "; its transpose would fit" * (measured.shape == before.shape[::-1])
        raise InputError(
            f"line_integrals must be ({len(before)} channels, {before.shape[1]} stacks), got "
            f"{measured.shape}{hint}"
        )
    if np.count_nonzero(paths.any(axis=0)) < 3 or np.abs(measured).max() > 30:
        raise InputError("a calibration needs three or more stacks, each with its −log(counts / flat)")
    energies, spectra = _on_even_energies(energies, spectra)
    passed = np.exp(-np.minimum(np.array([each.attenuation(energies) for each in materials]).T @ paths, 80))
    values, vectors = np.linalg.eigh(
        np.exp(-((np.subtract.outer(energies, energies) / _SMOOTH_KEV) ** 2) / 2)
    )
    shapes = _SPREAD * (vectors * np.sqrt(np.abs(values)))[:, values > 1e-3 * values[-1]]
    starts = _start(spectra, energies, passed, measured)
    shares = np.array(
        [_corrected(start, shapes, passed, own) for start, own in zip(starts, measured, strict=True)]
    )

    errors = -np.log(shares @ passed) - measured
    used = [m for m, row in zip(materials, paths, strict=True) if row.any()]
    figures = (
        np.sqrt((errors**2).mean(axis=1)),
        np.abs(errors).max(axis=1),
        np.sqrt(((before - measured) ** 2).mean(axis=1)),
        measured.max(axis=1),
    )
    rms, largest, rms_before, thickest = (tuple(each.tolist()) for each in figures)
    elements = tuple(sorted({element for each in used for element, _ in each.mass_fractions}))
    report = Calibration(
        rms, largest, rms_before, thickest, tuple(each.name for each in used), elements, paths.shape[1]
    )
    if max(rms) > _POOR_FIT:
        warnings.warn(
            f"no spectrum explains the slabs well ({report}); check their thicknesses in mm, the channels' "
            "order, and pile-up or scatter",
            InputWarning,
            stacklevel=3,
        )
    return energies, shares * spectra.sum(axis=1, keepdims=True), report
