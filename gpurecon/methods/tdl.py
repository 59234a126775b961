"""Tensor dictionary learning, alone and with total variation."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.operands import MAX_SPARSITY, Lattice, Pull
from gpurecon.dictionary import Dictionary
from gpurecon.dictionary.kcpd import k_cpd
from gpurecon.errors import InputError, check_count, check_flag, check_number, check_type
from gpurecon.methods.base import Regularised, Solver, State, setting
from gpurecon.methods.data_term import DataTerm
from gpurecon.methods.filtering import filtered_back_projection
from gpurecon.methods.loop import iterate
from gpurecon.methods.problem import Problem
from gpurecon.methods.table_one import row_for
from gpurecon.methods.tv import TV, TV_STEPS, TVSolver

_ERROR_GAIN = 1.128  # the authors' factor between ε and the residual at which MOMP stops
_OWN_PATCH, _OWN_ATOMS = 6, 512


def _check_dictionary(name: str, value: Any) -> Dictionary:
    check_type(name, value, Dictionary, "a gr.Dictionary, from gr.train_dictionary or gr.Dictionary.load")
    return value


@dataclass(frozen=True, kw_only=True)
class TDL(Regularised):
    """Patches are drawn towards their sparse codes in a tensor dictionary.

    dictionary: learned from the scan itself if None.
    dictionary_weight: η, the pull of the coded patches.
    tolerance: ε, the RMS residual in 1/mm at which a patch takes no more atoms.
    sparsity: L, the most atoms for a patch.
    stride: the distance between coded patches. Their origin moves with each iteration.
    robust: whether a patch that its atoms cannot explain pulls less.
    start_iterations: of principal-component TV, which makes the first image. 0 starts from FBP.
    """

    name: ClassVar[str] = "tdl"
    dictionary: Dictionary | None = setting(_check_dictionary)
    dictionary_weight: float | None = setting(check_number, least=0)
    tolerance: float | None = setting(check_number, least=0)
    sparsity: int | None = setting(check_count, most=MAX_SPARSITY)
    stride: int | None = setting(check_count)
    robust: bool = setting(check_flag, True)
    start_iterations: int | None = setting(check_count, least=0)

    @classmethod
    def paper(
        cls, dictionary: Dictionary, views: int = 80, photons: float | None = 5000, iterations: int = 200
    ) -> Self:
        """The paper's algorithm with a row of its Table 1. `photons=None` picks the measured mouse's rows."""
        row = row_for(views, photons)
        return cls(
            dictionary=_check_dictionary("dictionary", dictionary), iterations=iterations, subsets=10,
            dictionary_weight=row.dictionary_weight, tolerance=row.tolerance, sparsity=row.sparsity,
            stride=1, robust=False, start_iterations=0, weighted=False,
        )  # fmt: skip

    def bytes_needed(self, grid: tuple[int, int], sinogram: tuple[int, ...]) -> int:
        codes = math.prod(grid) * (2 * (self.sparsity or 12) + 6) // (self.stride or 2) ** 2
        gram = 2 * (self.dictionary.atoms if self.dictionary else _OWN_ATOMS) ** 2
        return super().bytes_needed(grid, sinogram) + 4 * (codes + gram)

    def solver(self, problem: Problem) -> Solver:
        return TDLSolver(self, problem)


@dataclass(frozen=True, kw_only=True)
class TVTDL(TDL):
    """TDL with total variation where ℓ0TDL has the ℓ0 norm. `tv_weight` is in multiples of the noise."""

    name: ClassVar[str] = "tv-tdl"
    tv_weight: float | None = setting(check_number, above=0)

    def solver(self, problem: Problem) -> Solver:
        return _TVTDLSolver(self.filled(tv_weight=0.15), problem)


def _regained(dictionary: Dictionary, gains: np.ndarray) -> Dictionary:
    return replace(dictionary, spectral=dictionary.spectral * gains)


class TDLSolver(Solver):
    most_iterations = 40
    stalled_above = 0.8  # patches and edges that flicker keep the change from reaching zero

    def __init__(self, method: TDL, problem: Problem) -> None:
        self.data = data = DataTerm(problem, method)
        self.problem, backend = data.problem, problem.backend
        patch = _OWN_PATCH if method.dictionary is None else method.dictionary.patch
        self._check(method, patch)
        self.method = method.filled(
            **data.chosen, dictionary_weight=2.7, sparsity=6 if patch <= _OWN_PATCH else 12, stride=2,
            tolerance=0.85 * data.noise * data.clarity**0.15 / data.pixel,
        )  # fmt: skip
        if method.start_iterations is None or method.dictionary is None:
            _ = self._first_image  # which fills in start_iterations
        # Stored dictionaries are for channels of equal RMS, whatever scaling a method works in.
        if method.dictionary is None:
            self.method = replace(
                self.method, dictionary=_regained(self._learn(), data.rms_gains / data.gains)
            )
        self._atoms = backend.atoms(*_regained(self.method.dictionary, data.gains / data.rms_gains).factors)

        self._lattice = Lattice(*problem.grid.shape, patch)
        coverage = np.outer(*self._lattice.coverage())[..., None]
        self.rho = data.stiffness / float(coverage.mean())  # Eqs. 3 and 29
        self._weight = self.rho * backend.asarray(self.method.dictionary_weight * coverage)
        tolerance = method.strength * self.method.tolerance * data.pixel
        self._limit = (_ERROR_GAIN * tolerance * patch) ** 2 * problem.channels

    def _check(self, method: TDL, patch: int) -> None:
        shape, channels = self.problem.grid.shape, self.problem.channels
        if method.dictionary is not None and method.dictionary.channels != channels:
            raise InputError(
                f"dictionary has {method.dictionary.channels} channels, but the scan has {channels}"
            )
        if min(shape) < patch:
            raise InputError(f"the grid of {shape} is smaller than a patch of {patch} pixels")
        if (method.stride or 1) > patch:
            raise InputError(
                f"stride is {method.stride}, which leaves gaps between patches of {patch} pixels"
            )

    @functools.cached_property
    def _first_image(self) -> Array:
        if self.method.start_iterations == 0:
            return filtered_back_projection(self.problem)
        start = TV(principal=True, iterations=self.method.start_iterations, strength=self.method.strength)
        run = iterate(TVSolver(start, self.data))
        self.method = replace(self.method, start_iterations=len(run.history))
        return run.state["image"]

    def _learn(self) -> Dictionary:
        backend, image = self.problem.backend, self._first_image
        if not float((image.max(axis=(0, 1)) - image.min(axis=(0, 1))).max()):  # a blank scan
            image = backend.asarray(np.random.default_rng(0).random(image.shape))
        lattice = Lattice(*self.problem.grid.shape, _OWN_PATCH)
        examples = max(6000, lattice.rows * lattice.columns // 25)
        return k_cpd(
            backend, image, lattice, atoms=_OWN_ATOMS, sparsity=3, passes=5, examples=examples, seed=0
        )

    def start(self) -> State:
        return {"image": self._first_image}

    def patch_pull(self, image: Array, iteration: int) -> Pull:
        """Eqs. 9b and 9c, and the term that they give Eq. 15."""
        backend, xp, stride = self.problem.backend, self.problem.backend.xp, self.method.stride
        lattice = replace(
            self._lattice, stride=stride, row_shift=iteration % stride,
            column_shift=(iteration + iteration // stride) % stride,
        )  # fmt: skip
        moments = backend.patch_moments(image, lattice)
        codes = backend.code_patches(image, lattice, moments, self._atoms, self.method.sparsity, self._limit)
        if self.method.robust and self._limit > 0:  # Huber's weights
            trust = xp.maximum(xp.sqrt(self._limit / xp.maximum(codes.misfit, self._limit)), 1e-6)
        else:
            trust = xp.ones_like(codes.misfit)
        coded = backend.rebuild_patches(lattice, moments.means, codes, self._atoms, trust)
        return Pull(self._weight * coded.weight, coded.target)

    def step(self, state: State, iteration: int) -> State:
        backend = self.problem.backend
        image, gradient = self.data.sweep(state["image"])
        image = backend.surrogate(image, gradient, self.data.curvature, [self.patch_pull(image, iteration)])
        return {"image": backend.xp.maximum(image, 0)}

    def attenuation(self, state: State) -> Array:
        return self.data.attenuation(state["image"])


class _TVTDLSolver(TDLSolver):
    def __init__(self, method: TVTDL, problem: Problem) -> None:
        super().__init__(method, problem)
        weights = self.method.strength * self.method.tv_weight * self.data.sweep_noise
        self._tv_weight = self.data.stiffness * problem.backend.asarray(weights)

    def start(self) -> State:
        return super().start() | {
            "tv_dual": self.problem.backend.xp.zeros((2, *self.problem.image_shape), np.float32)
        }

    def step(self, state: State, iteration: int) -> State:
        backend, dual = self.problem.backend, state["tv_dual"].copy()
        image, gradient = self.data.sweep(state["image"])
        patches = self.patch_pull(image, iteration)
        image = backend.surrogate(image, gradient, self.data.curvature, [patches])
        image = backend.tv_denoise(
            image, self._tv_weight / (self.data.curvature + patches.weight), dual, TV_STEPS
        )
        return {"image": backend.xp.maximum(image, 0), "tv_dual": dual}
