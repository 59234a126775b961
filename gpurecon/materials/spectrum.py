"""The photons that a tube emits, and how energy bins divide them."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gpurecon.errors import InputError, check_number
from gpurecon.scan import check_bin_edges

_STEP_KEV = 0.25


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Relative photons per keV at rising energies."""

    energies_kev: np.ndarray
    fluence: np.ndarray

    def __post_init__(self) -> None:
        energies = np.array(self.energies_kev, float)
        fluence = np.array(self.fluence, float)
        if energies.ndim != 1 or energies.shape != fluence.shape or not (np.diff(energies) > 0).all():
            raise InputError("a spectrum needs rising energies_kev, and one fluence for each")
        if not (np.isfinite(fluence).all() and (fluence >= 0).all() and fluence.any()):
            raise InputError("a spectrum's fluence must be finite, not negative and not all zero")
        object.__setattr__(self, "energies_kev", energies)
        object.__setattr__(self, "fluence", fluence)

    @classmethod
    def tube(cls, kvp: float, filters_mm: Mapping[str, float] | None = None) -> "Spectrum":
        """A tungsten tube by SpekPy. `filters_mm` gives thickness by material; by default 1 mm of Al."""
        if not 10 <= check_number("kvp", kvp) <= 500:
            raise InputError(f"kvp must be between 10 and 500, got {kvp:g}")
        with warnings.catch_warnings():  # SpekPy resets the process's warning filters
            import spekpy

            model = spekpy.Spek(kvp=kvp, th=12, dk=0.5)
            for name, thickness in ({"Al": 1.0} if filters_mm is None else filters_mm).items():
                check_number(f"the thickness of {name}", thickness, least=0)
                try:
                    model.filter("Water, Liquid" if name == "water" else name, thickness)
                except Exception as error:  # SpekPy raises nothing more specific
                    raise InputError(
                        f"SpekPy knows no filter material {name!r}; try Al, Cu or water"
                    ) from error
            return cls(*model.get_spectrum())


def sample_bins(
    bin_edges_kev: Sequence[float], spectrum: Spectrum | None, step_kev: float = _STEP_KEV
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each bin, energies across it and the relative photons at each. No spectrum means a flat one."""
    edges = check_bin_edges(bin_edges_kev)
    bins = []
    for low, high in itertools.pairwise(edges):
        bounds = np.linspace(low, high, max(2, round((high - low) / step_kev) + 1))
        energies = (bounds[1:] + bounds[:-1]) / 2
        photons = np.diff(bounds)
        if spectrum is not None:
            photons *= np.interp(energies, spectrum.energies_kev, spectrum.fluence, left=0, right=0)
        if not photons.any():
            raise InputError(f"the spectrum has no photons in the bin from {low:g} to {high:g} keV")
        bins.append((energies, photons))
    return bins
