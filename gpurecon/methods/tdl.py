"""Tensor dictionary learning."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.operands import MAX_SPARSITY
from gpurecon.dictionary import Dictionary
from gpurecon.errors import InputError, brief, check_count, check_flag, check_number, check_type
from gpurecon.methods.table_one import row_for
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.loop import Solver, State
from gpurecon.solver.pace import QUICK, THOROUGH, Pace
from gpurecon.solver.patches import PatchPrior, patch_prior
from gpurecon.solver.revisions import LATEST, REVISIONS, Revision
from gpurecon.solver.settings import MAX_ITERATIONS, Regularised, setting


def _check_dictionary(name: str, value: Any) -> Dictionary:
    check_type(name, value, Dictionary, "a gr.Dictionary, from gr.train_dictionary or gr.Dictionary.load")
    return value


def _check_bands(name: str, values: Any) -> tuple[int, ...]:
    if isinstance(values, list | tuple) or np.ndim(values) == 1:
        firsts = tuple(check_count(name, value, least=0) for value in values)
        if firsts[:1] in ((), (0,)) and list(firsts) == sorted(set(firsts)):
            return firsts
    raise InputError(f"{name} must list the first channel of each band, rising from 0; got {brief(values)}")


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
    reject_outliers: whether readings that the first image cannot explain lose their weight.
    fit_gains: whether a gain is fitted for each detector cell, which removes rings, and for each view. Both
        need a TV start.
    shortcuts: whether the start goes from coarse pixels to fine ones, air round the object is left out, early
        iterations take a part of the views, and a stack's slices are solved together.
    bands: the first channel of each band. Many channels of few materials are reconstructed as a few bands,
        from which each channel then follows. With `()` every channel is reconstructed by itself.
    restoration: how much is put back of what the priors took and the data still show. At 1 a faint lesion
        can be found as well as in FBP. 0 leaves flat regions flat, and more restores more of a faint agent.
    revision: which release's constants are used. By default the latest; 1 without weights or a TV start.
        Revision 1 restores nothing.
    """

    name: ClassVar[str] = "tdl"
    dictionary: Dictionary | None = setting(_check_dictionary)
    dictionary_weight: float | None = setting(check_number, least=0)
    tolerance: float | None = setting(check_number, least=0)
    sparsity: int | None = setting(check_count, most=MAX_SPARSITY)
    stride: int | None = setting(check_count)
    robust: bool = setting(check_flag, True)
    start_iterations: int | None = setting(check_count, least=0, most=MAX_ITERATIONS)
    reject_outliers: bool = setting(check_flag, True, earlier=False)
    fit_gains: bool = setting(check_flag, True, earlier=False)
    shortcuts: bool = setting(check_flag, True, earlier=False)
    bands: tuple[int, ...] | None = setting(_check_bands, earlier=())
    restoration: float = setting(check_number, 1.0, least=0)
    revision: int | None = setting(check_count, most=LATEST, earlier=1)

    @classmethod
    def paper(
        cls, dictionary: Dictionary, views: int = 80, photons: float | None = 5000, iterations: int = 200
    ) -> Self:
        """The paper's algorithm, with the row of its Table 1 for so many `views` and `photons` in a ray.

        `photons=None` picks the rows of its measured mouse. Returns settings for `gr.reconstruct`.
        """
        row = row_for(views, photons)
        return cls(
            dictionary=_check_dictionary("dictionary", dictionary), iterations=iterations, subsets=10,
            dictionary_weight=row.dictionary_weight, tolerance=row.tolerance, sparsity=row.sparsity,
            stride=1, robust=False, start_iterations=0, weighted=False, non_negative=True,
        )  # fmt: skip

    def with_revision(self) -> Self:
        """The later revisions build on the weights and the TV start."""
        return self.filled(revision=LATEST if self.weighted and self.start_iterations != 0 else 1)

    @property
    def constants(self) -> Revision:
        return REVISIONS[self.revision or LATEST]

    @property
    def pace(self) -> Pace:
        quick = self.shortcuts and self.weighted and self.start_iterations != 0
        return QUICK if quick else THOROUGH

    def view_pairs(self, views: float) -> float:
        if self.pace is QUICK:
            return 700 + 9 * views + (self.iterations or QUICK.iterations) * (views / 2 + 60)
        return 35 * views + (self.iterations or THOROUGH.iterations) * (views + 150)

    def solver(self, problem: DataTerm) -> Solver:
        return TDLSolver(problem, self._patch_prior(problem))

    def _patch_prior(self: Any, data: DataTerm, robust_power: float = tuning.ROBUST_POWER) -> PatchPrior:
        return patch_prior(
            data, self.dictionary, weight=self.dictionary_weight, tolerance=self.strength * self.tolerance,
            sparsity=self.sparsity, stride=self.stride, robust_power=self.robust * robust_power,
        )  # fmt: skip


@dataclass(frozen=True)
class TDLSolver(Solver):
    data: DataTerm
    patches: PatchPrior

    def step(self, state: State, iteration: int) -> State:
        backend = self.data.backend
        image, gradient = self.data.sweep(state["image"])
        image = backend.surrogate(image, gradient, self.data.curvature, [self.patches.pull(image, iteration)])
        return {"image": self.data.clipped(image)}

    def attenuation(self, image: Array) -> Array:
        return self.data.attenuation(image)
