"""The first image, and the dictionary that is learned from it."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.lazy import assign, computed, lazy
from gpurecon.dictionary import Dictionary
from gpurecon.dictionary.kcpd import k_cpd
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.filtering import filtered_back_projection
from gpurecon.solver.hardening import with_hardening
from gpurecon.solver.loop import Run, Stopping, ended_unsettled, iterate
from gpurecon.solver.patches import dense_lattice, with_gains
from gpurecon.solver.problem import Problem
from gpurecon.solver.total_variation import total_variation
from gpurecon.solver.watch import probe_misfit


def plain_start(problem: Problem) -> Array:
    """Empty; but for a cone a much blurred FDK, since few rays cross the end slices and they fill slowly."""
    xp, rays = problem.backend.xp, problem.rays()
    if not rays.cone:
        return xp.zeros(problem.image_shape, np.float32)
    return computed(
        np.maximum(
            lazy(filtered_back_projection(problem, "hann", min(1, tuning.SART_START_CUTOFF / rays.scale))), 0
        )
    )


def with_given(image: Array, problem: Problem, gains: Any = 1.0) -> Array:
    """`image`, with the user's start times `gains` written over it, as far as both reach."""
    if problem.start is None:
        return image
    given, grid = problem.start
    enclosing, window = grid.enclosing()
    corner = [
        (side - own) // 2 + part.start
        for side, own, part in zip(image.shape[:2], enclosing.shape, window, strict=True)
    ]
    corner.append(round((grid.z_limits[0] - problem.grid.z_limits[0]) / grid.step))
    sizes = list(zip(corner, given.shape[:3], image.shape[:3], strict=True))
    to = tuple(slice(max(at, 0), max(0, min(at + own, side))) for at, own, side in sizes)
    part = tuple(slice(max(-at, 0), max(0, min(own, side - at))) for at, own, side in sizes)
    assign(image[to], lazy(given[part]) * problem.backend.asarray(np.ones(problem.channels) * gains))
    return image


def smooth_fbp(data: DataTerm) -> Array:
    """A Hann FBP, with no frequency above the grid's."""
    cutoff = min(1, 1 / data.subsets[0].rays.scale)
    return data.clipped(filtered_back_projection(data.with_gains(), "hann", cutoff))


class Descent(NamedTuple):
    image: Array
    iterations: int
    unsettled: bool


def principal_tv(data: DataTerm, image: Array, weight: float, stopping: Stopping) -> Descent:
    """TV on the principal spectral components, from `image`."""
    solver = with_hardening(total_variation(data, weight, principal=True).solver(), data)
    run = Run("tv", solver.start(image))
    del image  # so that it is freed after the first iteration
    misfit = functools.partial(probe_misfit, data)
    iterate(solver, run, stopping, data.backend, progress=data.problem.progress, misfit=misfit)
    return Descent(run.state["image"], len(run.history), unsettled=ended_unsettled(run, misfit))


def patch_depth(problem: Problem) -> int:
    """The slices in a learned patch: fewer where slices lie further apart than pixels."""
    wanted = round(tuning.PATCH_DEPTH * min(problem.aspect, 1))
    return int(np.clip(wanted, 1, problem.image_shape[2]))


def learned_dictionary(data: DataTerm, image: Array, atoms: int) -> Dictionary:
    """By K-CPD on `image`, and for channels of equal RMS."""
    backend, space = data.backend, (0, 1, 2)
    if not float((lazy(image).max(axis=space) - lazy(image).min(axis=space)).max()):  # a blank scan
        image = backend.asarray(np.random.default_rng(0).random(image.shape))
    examples = max(tuning.TRAINING_EXAMPLES, image.shape[0] * image.shape[1] // tuning.PIXELS_FOR_EXAMPLE)
    lattice = dense_lattice(image.shape, tuning.PATCH, patch_depth(data.problem))
    if image.shape[2] > 1:
        lattice, examples = replace(lattice, stride=tuning.STRIDE), tuning.VOLUME_EXAMPLES
    dictionary = k_cpd(
        backend, image, lattice, atoms=atoms,
        sparsity=tuning.TRAINING_SPARSITY, passes=tuning.TRAINING_PASSES, examples=examples, seed=0,
    )  # fmt: skip
    return with_gains(dictionary, data.rms_gains / data.gains)
