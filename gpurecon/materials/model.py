"""What each channel of a scanner counts at each energy."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from gpurecon.errors import InputError, check_type
from gpurecon.materials.attenuation import Material, material
from gpurecon.materials.calibration import Calibration, fitted_spectra, slab_paths
from gpurecon.materials.response import as_response
from gpurecon.materials.spectrum import Spectrum, sample_bins
from gpurecon.scan import check_bin_edges
from gpurecon.storage import materials as storage


def _numbers(name: str, values: Any) -> np.ndarray:
    try:
        array = np.array(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from error
    array.flags.writeable = False
    return array


def _photons(spectrum: Spectrum) -> np.ndarray:
    """At each of its energies."""
    energies = spectrum.energies_kev
    return spectrum.fluence * (np.gradient(energies) if len(energies) > 1 else 1)


@dataclass(frozen=True, eq=False, repr=False)
class ScannerModel:
    """What each channel counts of the open beam, at each energy.

    energies_kev: rising.
    spectra: (channels, energies), in any unit.
    bin_edges_kev: those of its channels, where it has bins.
    calibration: how well it fits its slabs, if it is `calibrated`.
    """

    energies_kev: np.ndarray
    spectra: np.ndarray
    bin_edges_kev: tuple[float, ...] | None = None
    calibration: Calibration | None = None

    def __post_init__(self) -> None:
        energies = _numbers("energies_kev", self.energies_kev)
        spectra = _numbers("spectra", self.spectra)
        if energies.ndim != 1 or not energies.size or not (np.diff(energies, prepend=0) > 0).all():
            raise InputError("energies_kev must be a list of positive, rising energies")
        if spectra.ndim != 2 or spectra.shape[1] != len(energies):
            raise InputError(f"spectra must be (channels, {len(energies)} energies), got {spectra.shape}")
        if not (np.isfinite(spectra).all() and (spectra >= 0).all()):
            raise InputError("spectra must be finite and not negative")
        if blind := np.flatnonzero(~spectra.any(axis=1)).tolist():
            raise InputError(
                f"channel {blind[0]} counts nothing at any energy; check the bins and the spectrum"
            )
        object.__setattr__(self, "energies_kev", energies)
        object.__setattr__(self, "spectra", spectra)
        if self.bin_edges_kev is not None:
            object.__setattr__(self, "bin_edges_kev", check_bin_edges(self.bin_edges_kev, len(spectra)))

    @classmethod
    def from_bins(
        cls, spectrum: Spectrum | None, bin_edges_kev: Sequence[float], response: Any = None
    ) -> "ScannerModel":
        """A photon-counting detector in the beam of one tube. With ideal bins, None is a flat spectrum.

        response: None for ideal bins; a `DetectorResponse`; or a (recorded, incident) matrix whose index k
            is k + 1 keV.
        """
        if spectrum is not None or response is not None:
            check_type("spectrum", spectrum, Spectrum, "a gr.Spectrum")
        edges = check_bin_edges(bin_edges_kev)
        if spectrum is not None and response is not None:
            counted = as_response(response, spectrum).in_bins(edges, spectrum.energies_kev)
            return cls(spectrum.energies_kev, counted * _photons(spectrum), edges)
        bins = sample_bins(edges, spectrum)
        energies = np.concatenate([own for own, _ in bins])
        channel = np.repeat(np.arange(len(bins)), [len(own) for own, _ in bins])
        photons = np.concatenate([photons for _, photons in bins])
        return cls(energies, (channel == np.arange(len(bins))[:, None]) * photons, edges)

    @classmethod
    def from_tubes(cls, spectra: Sequence[Spectrum], *, integrating: bool = True) -> "ScannerModel":
        """One spectrum for each channel, as in scans at several voltages.

        integrating: the detector weights each photon by its energy. Otherwise it counts them.
        """
        if isinstance(spectra, Spectrum) or not spectra or not all(isinstance(s, Spectrum) for s in spectra):
            raise InputError("spectra must be a list with one gr.Spectrum for each channel")
        energies = np.unique(np.concatenate([each.energies_kev for each in spectra]).round(6))
        rows = np.zeros((len(spectra), len(energies)))
        for row, each in zip(rows, spectra, strict=True):
            row[np.searchsorted(energies, each.energies_kev.round(6))] = _photons(each)
        return cls(energies, rows * energies**integrating)

    @property
    def channels(self) -> int:
        return len(self.spectra)

    @property
    def shares(self) -> np.ndarray:
        """`spectra`, with each channel's summing to 1."""
        return self.spectra / self.spectra.sum(axis=1, keepdims=True)

    def attenuation(self, materials: Sequence[str | Material]) -> np.ndarray:
        """(materials, energies), in 1/mm."""
        return np.array([material(each).attenuation(self.energies_kev) for each in materials])

    def line_integrals(self, thickness_mm: Mapping[Any, Any]) -> np.ndarray:
        """What it measures, as (channels, n), behind n thicknesses of each named material."""
        materials, paths = slab_paths(thickness_mm)
        return -np.log(np.maximum(self.shares @ np.exp(-self.attenuation(materials).T @ paths), 1e-300))

    def calibrated(self, slab_mm: Mapping[Any, Any], line_integrals: Any) -> "ScannerModel":
        """The model nearest this one that explains measured stacks of slabs.

        slab_mm: for each material's name, its thickness in each of n stacks. An agent's is that of the pure
            element: mg/mL × mm of solution / (1000 × its density in g/mL).
        line_integrals: (channels, n), as measured behind the stacks.

        Returns a new model, whose `calibration` says how well it fits. A poor fit gives an `InputWarning`.
        """
        before = self.line_integrals(slab_mm)
        energies, spectra, report = fitted_spectra(
            self.energies_kev, self.spectra, slab_mm, line_integrals, before
        )
        return replace(self, energies_kev=energies, spectra=spectra, calibration=report)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an HDF5 file at `path`. One that exists is replaced only with `overwrite`."""
        storage.write(path, "model", asdict(self), overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "ScannerModel":
        """The model in a file that `save` wrote."""
        with storage.opened(path, "model") as values:
            report = values.pop("calibration", None)
            return cls(**values, calibration=report and Calibration(**report))

    def __repr__(self) -> str:
        energies = f"{self.energies_kev[0]:g} to {self.energies_kev[-1]:g} keV"
        return f"ScannerModel({self.channels} channels, {energies}{', calibrated' * bool(self.calibration)})"
