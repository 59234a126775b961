"""Attenuation tables, material decomposition and monoenergetic images."""

from gpurecon.materials.attenuation import Material, material
from gpurecon.materials.basis import Basis
from gpurecon.materials.decomposition import decompose
from gpurecon.materials.spectrum import Spectrum

__all__ = ["Basis", "Material", "Spectrum", "decompose", "material"]
