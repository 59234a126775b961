"""Tensor dictionary learning."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.operands import MAX_SPARSITY
from gpurecon.dictionary import Dictionary
from gpurecon.errors import InputError, brief, check_count, check_flag, check_number, check_type
from gpurecon.methods.base import MAX_ITERATIONS, Regularised, setting
from gpurecon.methods.memory import Footprint, Shapes
from gpurecon.methods.patch_memory import PatchSizes
from gpurecon.methods.plan import FirstImage, Measured, Plan, chosen
from gpurecon.methods.table_one import row_for
from gpurecon.priors.patches import PatchPrior, patch_prior
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.loop import Solver, State, Stopping
from gpurecon.solver.pace import QUICK, THOROUGH, Pace
from gpurecon.solver.revisions import LATEST, REVISIONS
from gpurecon.start.dictionary import learned_dictionary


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
            dictionary=_check_dictionary("dictionary", dictionary),
            iterations=iterations,
            subsets=10,
            dictionary_weight=row.eta,
            tolerance=row.epsilon,
            sparsity=row.sparsity,
            stride=1,
            robust=False,
            start_iterations=0,
            weighted=False,
            non_negative=True,
        )

    @property
    def _has_tv_start(self) -> bool:
        return self.start_iterations != 0

    @property
    def _takes_shortcuts(self) -> bool:
        return self.shortcuts and self.weighted and self._has_tv_start

    @property
    def _usual_revision(self) -> int:
        """The later revisions build on the weights and the TV start."""
        return LATEST if self.weighted and self._has_tv_start else 1

    @property
    def _patch(self) -> int:
        return self.dictionary.patch if self.dictionary else tuning.PATCH

    @property
    def pace(self) -> Pace:
        return QUICK if self._takes_shortcuts else THOROUGH

    def _depth(self, measured: Measured) -> int:
        """The slices in a patch. A learned one has fewer where slices lie further apart than pixels."""
        if self.dictionary:
            return self.dictionary.depth
        wanted = round(tuning.PATCH_DEPTH * min(measured.aspect, 1))
        return int(np.clip(wanted, 1, measured.prior_slices))

    def _atoms(self, channels: int) -> int:
        return self.dictionary.atoms if self.dictionary else tuning.ATOMS

    def plan(self) -> Plan:
        constants = REVISIONS[self.revision or self._usual_revision]
        usual_bands = None if self._takes_shortcuts else ()
        return replace(
            super().plan(),
            first_image=FirstImage.TV if self._has_tv_start else FirstImage.RAMP_FBP,
            start_iterations=self.start_iterations,
            reject_outliers=self.reject_outliers,
            fit_gains=self.fit_gains,
            shortcuts=self._takes_shortcuts,
            bands=usual_bands if self.bands is None else self.bands,
            dictionary_channels=self.dictionary.channels if self.dictionary else None,
            restoration=self.restoration if constants.finishes else None,
            revision=self.revision,
            constants=constants,
        )

    def check_suits(self, measured: Measured) -> None:
        if self.dictionary and self.dictionary.channels != measured.channels:
            raise InputError(
                f"dictionary has {self.dictionary.channels} channels, but the scan has {measured.channels}"
            )
        if min(measured.shape) < self._patch:
            raise InputError(f"the grid of {measured.shape} is smaller than a patch of {self._patch} pixels")
        if self._depth(measured) > measured.prior_slices:
            raise InputError(
                f"the dictionary's patches are {self._depth(measured)} slices deep, but the prior here spans "
                f"{measured.prior_slices}; use a cone, a stack with volumetric=True, or a dictionary from "
                "one slice"
            )
        if (self.stride or 1) > self._patch:
            raise InputError(
                f"stride is {self.stride}, which leaves gaps between patches of {self._patch} pixels"
            )

    def with_defaults(self, measured: Measured) -> Self:
        return self.filled(
            revision=self._usual_revision,
            dictionary_weight=tuning.DICTIONARY_WEIGHT,
            tolerance=tuning.TOLERANCE * measured.noise_per_mm * measured.contrast**tuning.TOLERANCE_POWER,
            sparsity=tuning.SPARSITY if self._patch <= tuning.PATCH else tuning.LARGE_PATCH_SPARSITY,
            stride=tuning.STRIDE,
        )

    def trained(self, data: DataTerm, image: Array) -> Self:
        if self.dictionary:
            return self
        measured = Measured.of(data, None)
        atoms = self._atoms(measured.channels)
        return self.filled(
            dictionary=learned_dictionary(data, image, atoms=atoms, depth=self._depth(measured))
        )

    def solver(self, problem: DataTerm) -> Solver:
        return TDLSolver(data=problem, patches=self._patch_prior(problem))

    def _patch_prior(self, data: DataTerm, robust_power: float = tuning.ROBUST_POWER) -> PatchPrior:
        return patch_prior(
            data,
            chosen(self.dictionary),
            weight=chosen(self.dictionary_weight),
            tolerance=self.strength * chosen(self.tolerance),
            sparsity=chosen(self.sparsity),
            stride=chosen(self.stride),
            robust_power=robust_power if self.robust else 0.0,
        )

    def stopping(self, measured: Measured) -> Stopping:
        return Stopping(
            iterations=self.iterations,
            most=tuning.DICTIONARY_ITERATIONS,
            stalled_above=tuning.DICTIONARY_STALLED,
        )

    def view_pairs(self, views: float) -> float:
        iterations = self.iterations or self.pace.iterations
        if self._takes_shortcuts:
            return 700 + 9 * views + iterations * (views / 2 + 60)
        return 35 * views + iterations * (views + 150)

    def footprint(self, shapes: Shapes) -> Footprint:
        prior_slices = 1 if self.volumetric is False else shapes.slices
        nominal = Measured(channels=shapes.channels, shape=shapes.plane, prior_slices=prior_slices)
        complete = self.with_defaults(nominal)
        patches = PatchSizes(
            shapes=shapes,
            side=self._patch,
            depth=self._depth(nominal),
            atoms=complete._atoms(shapes.channels),
            stride=chosen(complete.stride),
            sparsity=chosen(complete.sparsity),
        )
        tv = super().footprint(shapes)
        own = complete._step_footprint(shapes, patches)
        iterating = own.device + patches.kept
        training = 3.3 * shapes.image + (0 if self.dictionary else patches.training)
        # The start also holds a coarser image and its own steps, or the image that screening goes on from.
        starting = tv.device + 1.4 * shapes.image if self._has_tv_start else 0
        return Footprint(
            device=max(iterating, training, starting),
            host_images=tv.host_images + own.host_images,
            host_others=patches.kept + patches.codes + patches.correlations + own.host_others,
        )

    def _step_footprint(self, shapes: Shapes, patches: PatchSizes) -> Footprint:
        """Of the solver's step. On the host it is what that adds to the start's and the patches'."""
        return Footprint(device=7 * shapes.image + max(patches.coding, 3 * shapes.image), host_images=0)


@dataclass(frozen=True, kw_only=True)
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
