"""Linear attenuation of named materials, elements and formulas, from xraydb's tables."""

import functools
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurecon.errors import InputError, check_number

_TABLE_KEV = (0.1, 800.0)


def _tables() -> Any:
    with warnings.catch_warnings():  # importing it changes the process's warning filters
        import xraydb
    return xraydb


@functools.cache
def _symbols() -> dict[str, str]:
    """By the elements' names."""
    xraydb = _tables()
    return {xraydb.atomic_name(z): xraydb.atomic_symbol(z) for z in range(1, 99)}


@functools.lru_cache(maxsize=256)
def _per_gram(element: str, energies_kev: bytes) -> np.ndarray:
    """xraydb takes 30 ms, and a calibration asks for the same energies again and again."""
    return np.asarray(_tables().mu_elam(element, np.frombuffer(energies_kev) * 1000))


@dataclass(frozen=True)
class Material:
    name: str
    density: float  # g/mL
    mass_fractions: tuple[tuple[str, float], ...]

    def attenuation(self, energies_kev: np.ndarray) -> np.ndarray:
        """In 1/mm, at the material's own density."""
        energies = np.atleast_1d(np.asarray(energies_kev, float))
        if not (energies.min() >= _TABLE_KEV[0] and energies.max() <= _TABLE_KEV[1]):
            raise InputError(
                f"attenuation is tabulated from {_TABLE_KEV[0]:g} to {_TABLE_KEV[1]:g} keV, "
                f"got {energies.min():g} to {energies.max():g}"
            )
        per_gram = sum(
            share * _per_gram(element, energies.tobytes()) for element, share in self.mass_fractions
        )
        return np.asarray(per_gram) * self.density / 10


def _tissue(name: str, density: float, **percent: float) -> Material:
    return Material(name, density, tuple((element, share / 100) for element, share in percent.items()))


# Compositions and densities of ICRU Report 44.
_TISSUES = {
    tissue.name: tissue
    for tissue in (
        _tissue("soft tissue", 1.06, H=10.2, C=14.3, N=3.4, O=70.8, Na=0.2, P=0.3, S=0.3, Cl=0.2, K=0.3),
        _tissue("blood", 1.06, H=10.2, C=11, N=3.3, O=74.5, Na=0.1, P=0.1, S=0.2, Cl=0.3, K=0.2, Fe=0.1),
        _tissue("fat", 0.95, H=11.4, C=59.8, N=0.7, O=27.8, Na=0.1, S=0.1, Cl=0.1),
        _tissue("bone", 1.92, H=3.4, C=15.5, N=4.2, O=43.5, Na=0.1, Mg=0.2, P=10.3, S=0.3, Ca=22.5),
    )
}


# Formulas and densities of what goes by a common name, and is not among xraydb's materials.
_COMPOUNDS = {
    "hydroxyapatite": ("Ca10(PO4)6(OH)2", 3.16),
    "hydroxylapatite": ("Ca10(PO4)6(OH)2", 3.16),
    "ha": ("Ca10(PO4)6(OH)2", 3.16),
    "calcite": ("CaCO3", 2.71),
    "calcium carbonate": ("CaCO3", 2.71),
    "acrylic": ("C5H8O2", 1.19),
    "perspex": ("C5H8O2", 1.19),
    "plexiglas": ("C5H8O2", 1.19),
    "ptfe": ("C2F4", 2.2),
    "pom": ("CH2O", 1.41),
    "delrin": ("CH2O", 1.41),
    "pvc": ("C2H3Cl", 1.38),
    "polyethylene": ("C2H4", 0.94),
    "polystyrene": ("C8H8", 1.05),
}
_SYNONYMS = {"adipose": "fat", "adipose tissue": "fat", "cortical bone": "bone", "tissue": "soft tissue"}


def _parses(formula: str) -> bool:
    try:
        return bool(_tables().chemparse(formula))
    except ValueError:
        return False


def _is_formula(text: str) -> bool:
    """TiN is one, though it spells an element's name. TIN and Tin are not."""
    return any(map(str.islower, text)) and any(map(str.isupper, text[1:])) and _parses(text)


def _of_formula(name: str, formula: str, density: float) -> Material:
    xraydb = _tables()
    masses = {element: n * xraydb.atomic_mass(element) for element, n in xraydb.chemparse(formula).items()}
    return Material(name, density, tuple((e, mass / sum(masses.values())) for e, mass in masses.items()))


def material(name: "str | Material") -> Material:
    """A tissue, an element by name or symbol, one of xraydb's materials, or a formula.

    `formula@density` sets the density in g/mL. A compound's is otherwise 1, which leaves its
    concentration in mg/mL right.
    """
    xraydb = _tables()
    if isinstance(name, Material):
        return name
    text, _, given = str(name).partition("@")
    text = text.strip()
    plain = text.lower().replace("_", " ").replace("-", " ").replace("aluminium", "aluminum")
    plain = "" if _is_formula(text) else _SYNONYMS.get(plain, plain)
    elements = _symbols()
    try:
        if plain in _TISSUES:
            found = _TISSUES[plain]
        elif (symbol := elements.get(plain, text)) in elements.values():
            found = _of_formula(text, symbol, xraydb.atomic_density(symbol))
        elif known := xraydb.get_materials().get(plain):
            found = _of_formula(text, known.formula, known.density)
        elif plain in _COMPOUNDS:
            found = _of_formula(text, *_COMPOUNDS[plain])
        elif text.capitalize() in elements.values() and not _parses(text):  # AL, but not CO
            found = _of_formula(text, text.capitalize(), xraydb.atomic_density(text.capitalize()))
        else:
            found = _of_formula(text, text, 1.0)
        density = float(given) if given else found.density
    except ValueError:
        found = Material(text, 0.0, ())
    if not found.mass_fractions or any(
        element not in elements.values() for element, _ in found.mass_fractions
    ):
        raise InputError(
            f"{name!r} is not a known material; use {', '.join(_TISSUES)}, water, an element such as iodine "
            "or Gd, or a formula such as CaCO3 or CaCO3@2.71"
        )
    return Material(found.name, check_number("density", density, above=0), found.mass_fractions)
