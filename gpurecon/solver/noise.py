"""A problem's noise."""

import numpy as np

from gpurecon.arrays import to_host
from gpurecon.backends.lazy import lazy
from gpurecon.errors import InputError
from gpurecon.prep.noise import NoiseModel, noise_model
from gpurecon.prep.weak_noise import sampled_rays, weak_noise
from gpurecon.solver import tuning
from gpurecon.solver.problem import Problem, WeightedProblem


def measured_noise(
    problem: Problem, *, stated: tuple[float, ...] | None, cap_weights: bool, measure_pixel_error: bool
) -> NoiseModel:
    """The weights are measured even if the noise is `stated`."""
    if stated is not None and len(stated) != problem.channels:
        raise InputError(f"noise has {len(stated)} values, but the scan has {problem.channels} channels")
    geometry = problem.geometry
    return noise_model(
        problem.sinogram,
        problem.weights,
        geometry,
        cells_per_pixel=problem.rays().scale,
        model_error=tuning.MODEL_ERROR,
        cap_weights=cap_weights,
        measure_pixel_error=measure_pixel_error,
    )


def weak_share(weighted: WeightedProblem, pixel_error_share: float) -> float:
    """The pixels' error is hardly in the weak components. To smooth them for it would bias the maps."""
    problem = weighted.problem
    some = sampled_rays(problem.sinogram.shape)
    lines = to_host(lazy(problem.sinogram[some]) * 1)
    measured = weak_noise(lines, weighted.noise, to_host(lazy(weighted.weights[some]) * 1))
    return float(np.clip(measured, max(1 - pixel_error_share, tuning.LEAST_WEAK_NOISE), 1))
