"""At what energy a detector records a photon."""

import itertools
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurecon.arrays import as_host_float32
from gpurecon.errors import InputError, InputWarning, check_number
from gpurecon.materials.spectrum import Spectrum

_STEP_KEV = 0.5
_HIGHEST_KEV = 500
_BEYOND_BLUR_KEV = 5


@dataclass(frozen=True, eq=False, repr=False)
class DetectorResponse:
    """`matrix[r, i]` is the counts at `recorded_kev[r]` for one photon of `incident_kev[i]`.

    A column may sum to more than 1, as when charge is shared between cells.
    """

    recorded_kev: np.ndarray
    incident_kev: np.ndarray
    matrix: np.ndarray

    def __post_init__(self) -> None:
        for name in ("recorded_kev", "incident_kev", "matrix"):
            object.__setattr__(self, name, as_host_float32(name, getattr(self, name)).astype(float))
        if self.matrix.shape != (*self.recorded_kev.shape, *self.incident_kev.shape) or self.matrix.ndim != 2:
            raise InputError(
                f"a response must be ({self.recorded_kev.size} recorded, {self.incident_kev.size} incident) "
                f"energies, got {self.matrix.shape}"
            )
        if min(np.diff(self.recorded_kev).min(initial=1), np.diff(self.incident_kev).min(initial=1)) <= 0:
            raise InputError("a response's energies must rise")
        if self.matrix.min() < -1e-6 * self.matrix.max() or not self.matrix.any():
            raise InputError("a response must not be negative, or all zero")

    @classmethod
    def blurred(cls, sigma_kev: float, tail: float = 0.0) -> "DetectorResponse":
        """A Gaussian blur of `sigma_kev`, after a share `tail` of the photons lose some of their energy."""
        from scipy.ndimage import gaussian_filter1d

        sigma = check_number("sigma_kev", sigma_kev, least=0)
        tail = check_number("tail", tail, least=0)
        if tail >= 1 or sigma > 50:
            raise InputError(f"tail must be under 1, and sigma_kev at most 50; got {tail:g} and {sigma:g}")
        energies = np.arange(_STEP_KEV / 2, _HIGHEST_KEV, _STEP_KEV)
        lower = np.triu(np.ones((len(energies),) * 2)) / np.arange(1, len(energies) + 1)
        matrix = (1 - tail) * np.eye(len(energies)) + tail * lower
        if sigma:
            matrix = gaussian_filter1d(matrix, sigma / _STEP_KEV, axis=0, mode="constant")
        return cls(energies, energies, matrix)

    def in_bins(self, edges_kev: tuple[float, ...], energies_kev: np.ndarray) -> np.ndarray:
        """(bins, energies): the counts from one photon. A bin takes its lower edge, and not its upper."""
        index = np.searchsorted(self.recorded_kev, np.array(edges_kev) - 1e-6)
        sums = np.array([self.matrix[low:high].sum(axis=0) for low, high in itertools.pairwise(index)])
        return np.array([np.interp(energies_kev, self.incident_kev, row) for row in np.maximum(sums, 0)])


def _of_matrix(values: Any, spectrum: Spectrum) -> DetectorResponse:
    """Index k is k + 1 keV. With a column for each of the spectrum's energies, it may mean those."""
    matrix = as_host_float32("response", values)
    if matrix.ndim != 2:
        raise InputError(f"response must be a (recorded, incident) matrix, got shape {matrix.shape}")
    own = spectrum.energies_kev
    recorded, incident = (np.arange(1.0, count + 1) for count in matrix.shape)
    if len(incident) != len(own) or np.allclose(own, incident):
        return DetectorResponse(recorded_kev=recorded, incident_kev=incident, matrix=matrix)
    if own[-1] <= incident[-1] + 1 and not np.allclose(np.diff(own), 1):
        warnings.warn(
            f"the response has {len(own)} columns, and the spectrum as many energies; index k is read as k "
            "+ 1 keV, and not as those. To state its energies, use gr.DetectorResponse",
            InputWarning,
            stacklevel=4,
        )
        return DetectorResponse(recorded_kev=recorded, incident_kev=incident, matrix=matrix)
    return DetectorResponse(
        recorded_kev=own if len(recorded) == len(own) else recorded, incident_kev=own, matrix=matrix
    )


def _warn_if_transposed(response: DetectorResponse, spectrum: Spectrum) -> None:
    """A detector loses energy far more often than it gains any."""
    gain = np.subtract.outer(response.recorded_kev, response.incident_kev)
    emitted = np.maximum.outer(response.recorded_kev, response.incident_kev) <= spectrum.energies_kev[-1]
    gained = response.matrix[emitted & (gain > _BEYOND_BLUR_KEV)].sum()
    lost = response.matrix[emitted & (gain < -_BEYOND_BLUR_KEV)].sum()
    if gained > 2 * lost and gained > 0.02 * response.matrix[emitted].sum():
        warnings.warn(
            "in this response photons mostly gain energy, so it looks transposed; its axes must be "
            "(recorded, incident)",
            InputWarning,
            stacklevel=4,
        )


def as_response(given: Any, spectrum: Spectrum) -> DetectorResponse:
    response = given if isinstance(given, DetectorResponse) else _of_matrix(given, spectrum)
    beyond = spectrum.energies_kev > response.incident_kev[-1] + 1
    if spectrum.fluence[beyond].sum() > 1e-3 * spectrum.fluence.sum():
        raise InputError(
            f"the response ends at {response.incident_kev[-1]:g} keV, but the spectrum goes on to "
            f"{spectrum.energies_kev[-1]:g}; its axes must be (recorded, incident)"
        )
    _warn_if_transposed(response, spectrum)
    return response
