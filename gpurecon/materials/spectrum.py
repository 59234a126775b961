"""The photons that a tube emits, and how energy bins divide them."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gpurecon.errors import InputError, check_choice, check_number, one_line
from gpurecon.materials.attenuation import Material, material
from gpurecon.scan import check_bin_edges

_STEP_KEV = 0.25
_TARGETS = ("W", "Mo", "Rh", "Ag", "Cu", "Cr", "Au")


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
    def tube(
        cls,
        kvp: float,
        filters_mm: Mapping[str, float] | None = None,
        *,
        anode_angle_deg: float | None = None,
        target: str = "W",
        transmission_um: float | None = None,
    ) -> "Spectrum":
        """A tube's spectrum by SpekPy. `filters_mm` gives thickness by material; by default 1 mm of Al.

        anode_angle_deg: of a reflection target; 12 by default.
        target: W, Mo, Rh, Ag, Cu, Cr or Au. All but W and Au go up to 50 kV.
        transmission_um: the thickness of a transmission target, as in many microfocus tubes.
        """
        if not 10 <= check_number("kvp", kvp) <= 500:
            raise InputError(f"kvp must be between 10 and 500, got {kvp:g}")
        anode = _anode(anode_angle_deg, target, transmission_um)
        with warnings.catch_warnings():  # SpekPy resets the process's warning filters
            import spekpy

            try:
                model = spekpy.Spek(kvp=kvp, dk=0.5, **anode)
            except Exception as error:  # SpekPy raises nothing more specific
                raise InputError(f"SpekPy has no {target} tube at {kvp:g} kV: {one_line(error)}") from error
            depth = 0.0
            for name, thickness in ({"Al": 1.0} if filters_mm is None else filters_mm).items():
                mm = check_number(f"the thickness of {name}", thickness, least=0)
                try:
                    model.filter(_name_in_spekpy(name), mm)
                except Exception:
                    depth += mm * _filter_material(name).attenuation(model.get_k())
            energies, fluence = model.get_spectrum()
        return cls(energies, fluence * np.exp(-depth))


def _symbol(name: str) -> str | None:
    """Of an element that is given by its name or its symbol, at its usual density."""
    try:
        (first, *others) = material(name).mass_fractions
    except InputError:
        return None
    return None if others or "@" in name or name.lower() in ("diamond", "graphite") else first[0]


def _name_in_spekpy(name: str) -> str:
    return "Water, Liquid" if name.lower() == "water" else _symbol(name) or name


def _filter_material(name: str) -> Material:
    try:
        found = material(name)
    except InputError as error:
        raise InputError(f"there is no filter material {name!r}; try Al, copper or water") from error
    if "@" not in name and found.density == 1:
        raise InputError(f"the filter {name} needs its density in g/mL, as in {name}@2.5")
    return found


def _anode(angle_deg: float | None, target: str, transmission_um: float | None) -> dict[str, object]:
    """SpekPy's arguments."""
    anode: dict[str, object] = {"targ": check_choice("target", _symbol(str(target)) or target, _TARGETS)}
    if transmission_um is None:
        angle = 12 if angle_deg is None else check_number("anode_angle_deg", angle_deg, least=1, most=90)
        return anode | {"th": angle}
    if angle_deg is not None:
        raise InputError("a transmission target has no anode angle; give one of the two")
    return anode | {
        "trans": True,
        "thick": check_number("transmission_um", transmission_um, above=0, most=1000),
    }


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
