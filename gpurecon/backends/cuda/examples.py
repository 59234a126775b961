"""Launching refit.cu."""

import math

import cupy
import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.cuda.launch import blocks, kernel
from gpurecon.backends.cuda.patches import block, layout
from gpurecon.backends.examples import ATOMS_AT_ONCE, REFIT_ROUNDS, Factors
from gpurecon.backends.operands import Codes, Lattice

_THREADS = 128


class DeviceExamples:
    """They stay in the image. Only the atoms' factors, and samples of the residuals, reach the host."""

    def __init__(
        self,
        image: Array,
        lattice: Lattice,
        means: Array,
        at: tuple[np.ndarray, ...],
        norm: float,
        budget: int,
    ) -> None:
        self._patches = (image, *layout(lattice), means)
        self._shape = (*lattice.block, image.shape[3])
        self._numbers = np.ravel_multi_index(at, lattice.shape).astype(np.int64)
        self._scale = 1 / float(norm)
        self._chosen = cupy.asarray(self._numbers)
        self._budget = budget
        self._defines = block(lattice)
        unused = cupy.empty(1, np.int32)
        self._codes = (unused, unused, means, 0)
        self._fitted = means

    def refit(self, factors: Factors, codes: Codes) -> np.ndarray:
        size = len(factors[0])
        _, _, depth, channels = self._shape
        table = cupy.asarray(np.hstack([*factors, np.ones((size, 4 - len(factors)))], dtype=np.float32))
        self._codes = (*codes[:3], codes.atoms.shape[3])
        self._fitted = cupy.empty_like(table)
        together = min(size, ATOMS_AT_ONCE)
        uses = cupy.empty(size, np.int32)
        scratch = cupy.empty(
            (together, math.prod(self._shape) + depth * channels + table.shape[1]), np.float32
        )
        kernel("refit", "refit_atoms", channels, **self._defines).in_turns(
            blocks(size, together),
            together,
            _THREADS,
            *self._patches,
            *self._codes,
            self._chosen,
            len(self._chosen),
            self._scale,
            table,
            size,
            together,
            REFIT_ROUNDS,
            scratch,
            uses,
            self._fitted,
        )
        ends = np.cumsum([factor.shape[1] for factor in factors])
        for factor, values in zip(factors, np.hsplit(self._fitted.get(), ends), strict=False):
            factor[...] = values
        return uses.get()

    def residuals(self, sample: np.ndarray) -> np.ndarray:
        found = np.empty((len(sample), *self._shape), np.float32)
        at_once = max(1, self._budget // found[0].nbytes)
        for run in (slice(start, start + at_once) for start in range(0, len(sample), at_once)):
            out = cupy.empty(found[run].shape, np.float32)
            kernel("refit", "example_residuals", self._shape[3], **self._defines).over(
                out.size,
                *self._patches,
                *self._codes,
                cupy.asarray(self._numbers[sample[run]]),
                len(out),
                self._scale,
                self._fitted,
                out,
            )
            found[run] = out.get()
        return found
