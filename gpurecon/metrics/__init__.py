"""Image quality against a reference. Each function gives one value per channel."""

from gpurecon.metrics.fidelity import fsim, rmse, ssim
from gpurecon.metrics.regions import region_mean, region_statistics, relative_bias

__all__ = ["fsim", "region_mean", "region_statistics", "relative_bias", "rmse", "ssim"]
