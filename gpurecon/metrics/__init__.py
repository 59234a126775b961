"""Image quality: against a reference, in regions, for a task, and by spatial frequency."""

from gpurecon.metrics.fidelity import fsim, rmse, ssim
from gpurecon.metrics.observer import detectability
from gpurecon.metrics.regions import region_mean, region_statistics, relative_bias
from gpurecon.metrics.spectra import edge_response, noise_power_spectrum

__all__ = [
    "detectability",
    "edge_response",
    "fsim",
    "noise_power_spectrum",
    "region_mean",
    "region_statistics",
    "relative_bias",
    "rmse",
    "ssim",
]
