"""What each channel of a scanner counts at each energy."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from types import NoneType
from typing import Any

import numpy as np

from gpurecon.arrays import as_host_float32
from gpurecon.errors import InputError, check_type, kept_warnings, warn_of
from gpurecon.materials.attenuation import Material, material
from gpurecon.materials.calibration import Calibration, on_even_energies
from gpurecon.materials.cells import Cells
from gpurecon.materials.response import as_response
from gpurecon.materials.slabs import Slabs, calibrated_on_slabs, slab_paths
from gpurecon.materials.spectrum import Spectrum, sample_bins
from gpurecon.materials.stray_counts import DeadTime, Scatter, beam_mixing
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
    cells: how each detector cell differs from `spectra`, which are then those of the middle.
    scatter, dead_time: a `Scatter` and a `DeadTime`, which are taken out of each scan first.
    doubts: the warnings that making it drew, which each use repeats.
    """

    energies_kev: np.ndarray
    spectra: np.ndarray
    bin_edges_kev: tuple[float, ...] | None = None
    calibration: Calibration | None = None
    cells: Cells | None = None
    scatter: Scatter | None = None
    dead_time: DeadTime | None = None
    doubts: tuple[str, ...] = ()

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
        check_type("cells", self.cells, Cells | NoneType, "those of a calibrated model")
        check_type("scatter", self.scatter, Scatter | NoneType, "a gr.materials.Scatter")
        check_type("dead_time", self.dead_time, DeadTime | NoneType, "a gr.materials.DeadTime")
        if self.cells and self.cells.modes.shape[::2] != spectra.shape:
            raise InputError("the cells are of a model with other channels or energies")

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
            with kept_warnings() as doubts:
                counted = as_response(response, spectrum).in_bins(edges, spectrum.energies_kev)
            return cls(spectrum.energies_kev, counted * _photons(spectrum), edges, doubts=tuple(doubts))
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

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.doubts, *(self.calibration.warnings if self.calibration else ()))

    @property
    def rows(self) -> int:
        """The detector rows that have a model of their own. One serves all rows."""
        return self.cells.rows if self.cells else 1

    @property
    def beam_mixing(self) -> np.ndarray:
        """(channels, channels): from their transmissions to that of the beam which each is a part of."""
        return beam_mixing(self.spectra, has_bins=self.bin_edges_kev is not None)

    def cell_shares(self, row: int = 0) -> np.ndarray:
        """`shares` in each cell of a detector row, as (detectors or 1, channels, energies)."""
        return self.cells.shares(self.shares, self.energies_kev, row) if self.cells else self.shares[None]

    def select_rows(self, rows: range) -> "ScannerModel":
        """For a scan of only these detector rows."""
        return replace(self, cells=self.cells.select_rows(rows)) if self.cells else self

    def with_bowtie(self, aluminium_mm: Any) -> "ScannerModel":
        """With so much more filter in front of each cell than in its own spectra."""
        if self.cells:
            raise InputError("this model has spectra for each cell, which hold its bowtie already")
        bowtie_mm = as_host_float32("aluminium_mm", aluminium_mm).astype(float).ravel()
        return replace(self, cells=Cells.of_bowtie(bowtie_mm, *self.spectra.shape))

    def with_dead_time(self, dead_time: DeadTime) -> "ScannerModel":
        """Give it before `calibrated`, so that the slabs are corrected too."""
        return replace(self, dead_time=dead_time)

    def attenuation(self, materials: Sequence[str | Material]) -> np.ndarray:
        """(materials, energies), in 1/mm."""
        return np.array([material(each).attenuation(self.energies_kev) for each in materials])

    def line_integrals(self, thickness_mm: Mapping[Any, Any]) -> np.ndarray:
        """The primary beam's, on the central ray, as (channels, n): behind n thicknesses of each material."""
        materials, paths = slab_paths(thickness_mm)
        return -np.log(np.maximum(self.shares @ np.exp(-self.attenuation(materials).T @ paths), 1e-300))

    def calibrated(self, slab_mm: Mapping[Any, Any], line_integrals: Any, flat: Any = None) -> "ScannerModel":
        """The model nearest this one that explains measured stacks of slabs.

        slab_mm: for each material's name, its thickness in each of n stacks; or (n, detectors) for slanted
            paths. An agent's is that of the pure element: mg/mL × mm of solution / (1000 × its density in
            g/mL).
        line_integrals: (channels, n), as measured behind the stacks. With ([rows,] channels, n, detectors),
            each cell gets spectra of its own. One row's model serves all rows.
        flat: the slabs' open beam in counts of one view, as ([rows,] channels[, detectors]). A `dead_time`
            that is given per count needs it.

        Returns a new model, whose `calibration` says how well it fits. It has the scatter and the dead time
        that the slabs show. A poor fit gives an `InputWarning`, here and at each use.
        """
        slabs = Slabs.of(slab_mm, line_integrals, self.channels)
        if self.dead_time:
            slabs = replace(slabs, lines=self._without_losses(self.dead_time, slabs.lines, flat))
        energies, spectra = on_even_energies(self.energies_kev, self.spectra)
        has_bins = self.bin_edges_kev is not None
        may_lose_counts = has_bins and self.dead_time is None
        found = calibrated_on_slabs(
            energies, spectra, slabs, has_bins=has_bins, may_lose_counts=may_lose_counts
        )
        warn_of(found.report.warnings)
        return ScannerModel(
            energies_kev=energies,
            spectra=found.spectra,
            bin_edges_kev=self.bin_edges_kev,
            calibration=found.report,
            cells=found.cells,
            scatter=found.scatter,
            dead_time=self.dead_time or found.dead_time,
        )

    def _without_losses(self, dead_time: DeadTime, lines: np.ndarray, flat: Any) -> np.ndarray:
        rows, channels, _, cells = lines.shape
        if flat is None and dead_time.per_count:
            raise InputError(
                "this model has a dead time, so its slabs need their flat, in counts of one view"
            )
        beam = self.spectra.sum(axis=1) if flat is None else as_host_float32("flat", flat)
        if beam.shape not in ((channels,), (channels, cells), (rows, channels, cells)):
            raise InputError(
                f"flat must be ([rows,] {channels} channels[, {cells} detectors]), got {beam.shape}"
            )
        beam = beam.reshape(-1, channels, 1, beam.shape[-1] if beam.ndim > 1 else 1)
        return dead_time.removed(lines, beam, self.beam_mixing)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an HDF5 file at `path`. One that exists is replaced only with `overwrite`."""
        storage.write(path, "model", asdict(self), overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "ScannerModel":
        """The model in a file that `save` wrote."""
        with storage.opened(path, "model") as values:
            report = values.pop("calibration", None)
            cells = values.pop("cells", None)
            scatter = values.pop("scatter", None)
            dead_time = values.pop("dead_time", None)
            return cls(
                **values,
                calibration=report and Calibration(**report),
                cells=cells and Cells(**cells),
                scatter=scatter and Scatter(**scatter),
                dead_time=dead_time and DeadTime(**dead_time),
            )

    def __repr__(self) -> str:
        parts = [f"{self.channels} channels", f"{self.energies_kev[0]:g} to {self.energies_kev[-1]:g} keV"]
        if self.calibration:
            parts.append("calibrated")
        if self.cells:
            parts.append(f"{self.cells.rows} x {self.cells.detectors} cells")
        if self.scatter:
            parts.append("scatter")
        if self.dead_time:
            parts.append("dead time")
        return f"ScannerModel({', '.join(parts)})"
