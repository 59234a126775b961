"""Low-dose spectral CT reconstruction with a tensor dictionary and the ℓ0 norm of the image gradient."""

import importlib
from typing import Any

from gpurecon import jobs, materials, metrics, simulate
from gpurecon.align import align, direction_is_reversed, estimate_offset
from gpurecon.align.channels import line_up
from gpurecon.beam_hardening import correct_beam_hardening
from gpurecon.dictionary import Dictionary
from gpurecon.errors import (
    BackendError,
    BackendWarning,
    DeviceMemoryError,
    DivergenceError,
    InputError,
    InputWarning,
    VolumeError,
)
from gpurecon.geometry import ConeBeam, FanBeam, Grid, ParallelBeam
from gpurecon.io import load, load_result, save
from gpurecon.learning import train_dictionary
from gpurecon.materials import (
    Basis,
    DetectorResponse,
    MaterialMaps,
    ScannerModel,
    Spectrum,
    decompose,
    reconstruct_materials,
)
from gpurecon.methods import FBP, L0TDL, SART, TDL, TV, TVTDL, PlugAndPlay, TVLowRank
from gpurecon.metrics.regions import Circle
from gpurecon.motion import correct_drift
from gpurecon.notebook import Shown as _Shown
from gpurecon.prep.binning import counters_to_bins
from gpurecon.preprocessing import bin_detectors, suppress_rings
from gpurecon.projector import Projector
from gpurecon.readers.image import load_image
from gpurecon.readers.opening import open_source
from gpurecon.reconstruct import reconstruct
from gpurecon.result import Result
from gpurecon.run.options import Progress
from gpurecon.scan import Scan
from gpurecon.storage.image import Image
from gpurecon.version import __version__
from gpurecon.volume import decompose_volume, open_volume, reconstruct_volume

__all__ = [
    "FBP",
    "L0TDL",
    "SART",
    "TDL",
    "TV",
    "TVTDL",
    "BackendError",
    "BackendWarning",
    "Basis",
    "Circle",
    "ConeBeam",
    "DetectorResponse",
    "DeviceMemoryError",
    "Dictionary",
    "DivergenceError",
    "FanBeam",
    "Grid",
    "Image",
    "InputError",
    "InputWarning",
    "MaterialMaps",
    "ParallelBeam",
    "PlugAndPlay",
    "Progress",
    "Projector",
    "Result",
    "Scan",
    "ScannerModel",
    "Spectrum",
    "TVLowRank",
    "VolumeError",
    "__version__",
    "align",
    "bin_detectors",
    "correct_beam_hardening",
    "correct_drift",
    "counters_to_bins",
    "decompose",
    "decompose_volume",
    "direction_is_reversed",
    "estimate_offset",
    "jobs",
    "line_up",
    "load",
    "load_image",
    "load_result",
    "materials",
    "metrics",
    "open_source",
    "open_volume",
    "plot",
    "reconstruct",
    "reconstruct_materials",
    "reconstruct_volume",
    "save",
    "simulate",
    "suppress_rings",
    "train_dictionary",
]


def _thumbnail(thing: _Shown) -> bytes:
    from gpurecon.plot.preview import thumbnail  # Matplotlib is slow to import

    return thumbnail(thing)


_Shown.draw_with(_thumbnail)


def __getattr__(name: str) -> Any:
    if name == "plot":  # Matplotlib is slow to import
        return importlib.import_module("gpurecon.plot")
    raise AttributeError(f"module 'gpurecon' has no attribute {name!r}")
