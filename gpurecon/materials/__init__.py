"""Attenuation tables, the scanner's spectral model, calibration, and material maps."""

from gpurecon.materials.attenuation import Material, material
from gpurecon.materials.basis import Basis
from gpurecon.materials.calibration import Calibration
from gpurecon.materials.decomposition import decompose
from gpurecon.materials.from_scan import MaterialMaps, reconstruct_materials
from gpurecon.materials.model import ScannerModel
from gpurecon.materials.response import DetectorResponse
from gpurecon.materials.spectrum import Spectrum

__all__ = [
    "Basis",
    "Calibration",
    "DetectorResponse",
    "Material",
    "MaterialMaps",
    "ScannerModel",
    "Spectrum",
    "decompose",
    "material",
    "reconstruct_materials",
]
