"""Filling in the settings that a user left to the data. The constants are in tuning.py."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends.lazy import lazy
from gpurecon.errors import InputError
from gpurecon.geometry import ConeBeam
from gpurecon.prep.gains import GainErrors
from gpurecon.prep.noise import noise_model
from gpurecon.solver import tuning
from gpurecon.solver.budget import Budget
from gpurecon.solver.data_term import DataTerm, data_term
from gpurecon.solver.filtering import filtered_back_projection
from gpurecon.solver.levels import Level
from gpurecon.solver.loop import Stopping
from gpurecon.solver.pace import QUICK
from gpurecon.solver.plausibility import is_signed
from gpurecon.solver.problem import Problem
from gpurecon.solver.quick_start import quick_tv, sketch
from gpurecon.solver.revisions import REVISIONS, Revision
from gpurecon.solver.screening import Outliers, Screened, screened, without_gain_errors
from gpurecon.solver.settings import Iterative, Regularised
from gpurecon.solver.start import (
    learned_dictionary,
    patch_depth,
    plain_start,
    principal_tv,
    smooth_fbp,
    with_given,
)
from gpurecon.solver.support import snug_grid


class Choice(NamedTuple):
    """Complete settings, and what had to be computed to choose them."""

    method: Any  # with every value but `iterations`, which `stopping` decides
    data: Problem | DataTerm  # for `method.solver`
    start: Array
    stopping: Stopping
    notes: tuple[str, ...] = ()  # how the start changed the data term, which a resuming run must repeat
    pixel_error_share: float = 0.0  # of a typical ray's variance
    unsettled: bool = False  # whether the start was


def _measured(method: Regularised, problem: Problem, constants: Revision) -> tuple[Any, Level, float]:
    """The method with its noise, the weighted problem, and the share of the pixels' error in that noise."""
    if method.noise is not None and len(method.noise) != problem.channels:
        raise InputError(
            f"noise has {len(method.noise)} values, but the scan has {problem.channels} channels"
        )
    noise, weights, pixel_error_share = noise_model(
        problem.sinogram,
        problem.weights,
        problem.geometry,
        problem.rays().scale,
        tuning.MODEL_ERROR,
        getattr(method, "reject_outliers", False),
        constants.measures_pixel_error,
    )
    chosen: Any = method.filled(noise=tuple(noise.tolist()))
    return (
        chosen,
        Level(problem, np.array(chosen.noise), weights if method.weighted else None),
        pixel_error_share,
    )


def _contrast_to_noise(data: DataTerm, image: Array) -> float:
    """How far the object stands above the noise: 1 for the paper's protocol at 80 views."""
    image = np.abs(lazy(image)) if data.least else lazy(image)
    material = image.mean(axis=3, keepdims=True).astype(np.float64)
    level = to_host((image * material).sum(axis=(0, 1, 2))) / (float(material.sum()) or 1.0)
    contrast = np.sqrt(np.mean((level / data.sweep_noise) ** 2)) * len(data.subsets) / tuning.SUBSETS
    return max(float(contrast) / tuning.REFERENCE_CONTRAST, tuning.LEAST_CONTRAST)


def _principal_weight(channels: int, weights: dict[int, float] = tuning.PRINCIPAL_TV_WEIGHT) -> float:
    """The more channels share the principal component, the further its edges stand above the noise."""
    return float(np.interp(channels, list(weights), list(weights.values())))


def _tv_stopping(data: DataTerm, contrast: float, iterations: int | None) -> Stopping:
    problem = data.problem
    sampling = float(np.clip(2 * problem.views_per_voxel / max(problem.grid.shape), tuning.LEAST_SAMPLING, 1))
    settled = tuning.TV_SETTLED * data.noise * math.sqrt(contrast) * sampling
    return Stopping(
        iterations,
        tuning.TRUNCATED_ITERATIONS if problem.overhang else tuning.TV_ITERATIONS,
        settled_below=settled,
    )


def _tv_settings(method: Any, channels: int) -> Any:
    if hasattr(method, "rank_weight"):
        return method.filled(weight=tuning.LOW_RANK_TV_WEIGHT, rank_weight=tuning.RANK_WEIGHT)
    return method.filled(weight=_principal_weight(channels) if method.principal else tuning.TV_WEIGHT)


def _dictionary_settings(method: Any, data: DataTerm, contrast: float) -> Any:
    patch = method.dictionary.patch if method.dictionary else tuning.PATCH
    depth = method.dictionary.depth if method.dictionary else patch_depth(data.problem)
    shape, channels, noise = data.problem.grid.shape, data.problem.channels, data.noise / data.pixel
    if method.dictionary and method.dictionary.channels != channels:
        raise InputError(f"dictionary has {method.dictionary.channels} channels, but the scan has {channels}")
    if min(shape) < patch:
        raise InputError(f"the grid of {shape} is smaller than a patch of {patch} pixels")
    if depth > (slices := data.problem.image_shape[2] if data.problem.volumetric else 1):
        raise InputError(
            f"the dictionary's patches are {depth} slices deep, but the prior here spans {slices}; "
            "use a cone, a stack with volumetric=True, or a dictionary from one slice"
        )
    if (method.stride or 1) > patch:
        raise InputError(f"stride is {method.stride}, which leaves gaps between patches of {patch} pixels")
    method = method.filled(principal=method.start_iterations != 0)
    if getattr(method, "principal", False):
        method = method.filled(
            dictionary_weight=tuning.PRINCIPAL_DICTIONARY_WEIGHT,
            stride=method.pace.stride if patch >= tuning.PATCH and depth == 1 else None,
            sparsity=tuning.PRINCIPAL_SPARSITY if patch <= tuning.PATCH else None,
            smoothing_weight=tuning.PRINCIPAL_SMOOTHING_WEIGHT * patch**2 * depth,
            edge_penalty=(tuning.PRINCIPAL_EDGE_HEIGHT * noise * contrast**tuning.EDGE_POWER) ** 2,
        )
    weak = tuning.GUIDED_WEIGHT if getattr(method, "joint_edges", False) else tuning.MINOR_COMPONENT_WEIGHT
    if data.problem.polychromatic is not None:
        weak *= tuning.VOLUME_MATERIALS_WEIGHT if data.problem.volumetric else tuning.MATERIALS_WEIGHT
    return method.filled(
        weak_weight=weak * _principal_weight(channels),
        anchor_weight=tuning.ANCHOR_WEIGHT,
        dictionary_weight=tuning.DICTIONARY_WEIGHT,
        tolerance=tuning.TOLERANCE * noise * contrast**tuning.TOLERANCE_POWER,
        sparsity=tuning.SPARSITY if patch <= tuning.PATCH else tuning.LARGE_PATCH_SPARSITY,
        stride=tuning.STRIDE,
        tv_weight=tuning.TDL_TV_WEIGHT,
        smoothing_weight=tuning.SMOOTHING_WEIGHT * patch**2 * depth,
        edge_penalty=(tuning.EDGE_HEIGHT * noise * contrast**tuning.EDGE_POWER) ** 2,
    )


def _start_weight(method: Any, problem: Problem) -> float:
    return float(method.strength * _principal_weight(problem.channels, method.constants.start_weights))


def _screened_start(
    method: Any,
    data: DataTerm,
    images: list[Array],
    stopping: Stopping,
    errors: GainErrors | None,
    sketched: bool,
) -> tuple[Any, Screened, bool]:
    """The method with its start's iterations, the start, and whether that is unsettled."""
    weight, descend = _start_weight(method, data.problem), quick_tv if method.pace is QUICK else principal_tv
    if sketched:
        views_in_part = method.constants.focused_views_in_part
        start, taken, unsettled = quick_tv(data, images.pop(), weight, stopping, views_in_part)
    else:
        start, taken, unsettled = descend(data, images.pop(), weight, stopping)
    images.append(start)
    del start

    def go_on(revised: DataTerm, image: Array, iterations: int) -> Array:
        return descend(revised, image, weight, Stopping(iterations, iterations)).image

    outliers = Outliers(need_cliff=method.constants.outliers_need_cliff) if method.reject_outliers else None
    mended = screened(data, images.pop(), errors, outliers, go_on)
    return method.filled(start_iterations=taken), mended, unsettled


def _dictionary_choice(method: Any, problem: Problem, least: float, resuming: bool, budget: Budget) -> Choice:
    errors, rough, snug = None, None, None
    method = method.with_revision()
    constants = method.constants
    if method.fit_gains and method.start_iterations != 0:
        problem, errors = without_gain_errors(problem, constants.spares_round_things)
    copies = int(bool(errors))  # of the sinogram, without the gains' errors
    if method.pace is QUICK:
        budget.check_before_cropping(method, problem, copies)
    else:
        budget.check(method, problem, None, copies)
    method, level, pixel_error_share = _measured(method, problem, constants)
    if method.pace is QUICK:
        budget.check(method, problem, snug := snug_grid(level), copies)
        if not resuming:
            weight = _start_weight(method, problem)
            rough = sketch(level, snug, method.subsets, least, weight, constants.focused_views_in_part)
    data, start = data_term(*level, method.subsets, least, snug), None
    notes: tuple[str, ...] = ()
    unsettled = False
    del level
    if not resuming:
        # In a list, so that it can be given away and freed.
        images = [rough.enlarged(data, snug) if rough and snug else smooth_fbp(data)]
        contrast = _contrast_to_noise(data, images[0])
        method = _dictionary_settings(method, data, contrast)
        if method.start_iterations == 0:
            start = with_given(filtered_back_projection(data.with_gains()), problem, data.gains * data.pixel)
        else:
            stopping = _tv_stopping(data, contrast, method.start_iterations)
            with_given(images[0], problem, data.gains * data.pixel)
            method, (data, start, notes), unsettled = _screened_start(
                method, data, images, stopping, errors, rough is not None
            )
    if method.dictionary is None:
        atoms = (
            method.pace.lone_atoms
            if problem.channels == 1 and getattr(method, "principal", False)
            else tuning.ATOMS
        )
        method = method.filled(dictionary=learned_dictionary(data, start, atoms))
    stopping = Stopping(
        method.iterations, tuning.DICTIONARY_ITERATIONS, stalled_above=tuning.DICTIONARY_STALLED
    )
    if getattr(method, "principal", False):
        stopping = Stopping(method.iterations, method.pace.iterations_for(problem.channels))
    return Choice(
        method=method,
        data=data,
        start=start,
        stopping=stopping,
        notes=notes,
        pixel_error_share=pixel_error_share,
        unsettled=unsettled,
    )


def choose_settings(
    method: Iterative, problem: Problem, *, resuming: bool = False, budget: Budget | None = None
) -> Choice:
    """Fill in every setting of `method` that is None. A run that is `resuming` needs no start."""
    subsets = int(np.clip(problem.views_per_voxel // tuning.VIEWS_IN_SUBSET, 1, tuning.SUBSETS))
    method = method.filled(subsets=subsets, volumetric=isinstance(problem.geometry, ConeBeam))
    views, cells, rows, channels = problem.sinogram.shape
    budget = budget or Budget.of(problem.backend, method, problem.grid, (rows, channels, views, cells))
    if not hasattr(method, "dictionary"):
        budget.check(method, problem)
    if not isinstance(method, Regularised):
        return Choice(
            method,
            problem,
            with_given(plain_start(problem), problem),
            Stopping(method.iterations, tuning.SART_ITERATIONS),
        )

    problem = replace(problem, volumetric=bool(method.volumetric) and problem.image_shape[2] > 1)
    method = method.filled(non_negative=not is_signed(problem))
    least = 0.0 if method.non_negative else -math.inf
    if hasattr(method, "dictionary"):
        return _dictionary_choice(method, problem, least, resuming, budget)
    chosen, level, _ = _measured(method, problem, REVISIONS[1])
    data = data_term(*level, chosen.subsets, least)
    del level
    start = smooth_fbp(data)
    stopping = _tv_stopping(data, _contrast_to_noise(data, start), chosen.iterations)
    return Choice(
        _tv_settings(chosen, problem.channels),
        data,
        with_given(start, problem, data.gains * data.pixel),
        stopping,
    )
