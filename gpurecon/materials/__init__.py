"""Attenuation tables, the scanner's spectral model, calibration, and material maps."""

from gpurecon.materials.attenuation import Material, material
from gpurecon.materials.basis import Basis
from gpurecon.materials.calibration import Calibration
from gpurecon.materials.decomposition import decompose
from gpurecon.materials.from_scan import reconstruct_materials
from gpurecon.materials.material_maps import MaterialMaps
from gpurecon.materials.model import ScannerModel
from gpurecon.materials.response import DetectorResponse
from gpurecon.materials.spectrum import Spectrum
from gpurecon.materials.stray_counts import DeadTime, Scatter
from gpurecon.materials.vial_calibration import calibrated_on_vials

__all__ = [
    "Basis",
    "Calibration",
    "DeadTime",
    "DetectorResponse",
    "Material",
    "MaterialMaps",
    "ScannerModel",
    "Scatter",
    "Spectrum",
    "calibrated_on_vials",
    "decompose",
    "material",
    "reconstruct_materials",
]
