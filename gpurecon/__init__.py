"""Low-dose spectral CT reconstruction with a tensor dictionary and the ℓ0 norm of the image gradient."""

import importlib
from typing import Any

from gpurecon import materials, metrics, simulate
from gpurecon.dictionary import Dictionary, train_dictionary
from gpurecon.errors import (
    BackendError,
    BackendWarning,
    DeviceMemoryError,
    DivergenceError,
    InputError,
    InputWarning,
)
from gpurecon.geometry import FanBeam, Grid, ParallelBeam
from gpurecon.materials import Basis, Spectrum, decompose
from gpurecon.methods import FBP, L0TDL, SART, TDL, TV, TVTDL, TVLowRank
from gpurecon.methods.loop import Progress
from gpurecon.projector import Projector
from gpurecon.reconstruct import reconstruct
from gpurecon.result import Result
from gpurecon.scan import Scan
from gpurecon.version import __version__

__all__ = [
    "FBP", "L0TDL", "SART", "TDL", "TV", "TVTDL", "BackendError", "BackendWarning", "Basis",
    "DeviceMemoryError", "Dictionary", "DivergenceError", "FanBeam", "Grid", "InputError", "InputWarning",
    "ParallelBeam", "Progress", "Projector", "Result", "Scan", "Spectrum", "TVLowRank", "__version__",
    "decompose", "materials", "metrics", "plot", "reconstruct", "simulate", "train_dictionary",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name == "plot":  # Matplotlib is slow to import
        return importlib.import_module("gpurecon.plot")
    raise AttributeError(f"module 'gpurecon' has no attribute {name!r}")
