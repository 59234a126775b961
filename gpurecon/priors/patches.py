"""The dictionary prior: each patch is pulled towards its sparse code."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.base import Backend
from gpurecon.backends.lazy import computed, lazy
from gpurecon.backends.operands import Atoms, Codes, Lattice, Pull
from gpurecon.dictionary import Dictionary
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm


def with_gains(dictionary: Dictionary, gains: np.ndarray) -> Dictionary:
    """For images whose channels are multiplied by `gains`."""
    return replace(dictionary, spectral=dictionary.spectral * gains)


def dense_lattice(shape: tuple[int, ...], patch: int, depth: int) -> Lattice:
    """A patch at every voxel of an image."""
    return Lattice(rows=shape[0], columns=shape[1], patch=patch, slices=shape[2], depth=depth)


def _coverage(backend: Backend, lattice: Lattice, scale: float = 1.0) -> list[Array]:
    """Factors whose product is `scale` times the number of patches over each voxel."""
    down, across, up = lattice.coverage()
    factors = [scale * np.outer(down, across)[..., None, None]]
    if len(up) > 1:
        factors.append(up[:, None])
    return [backend.asarray(factor) for factor in factors]


@dataclass(frozen=True, kw_only=True)
class PatchPrior:
    backend: Backend
    atoms: Atoms
    lattices: list[tuple[Lattice, list[Array]]]  # used in turn; each with its coverage
    rho: Array  # of Eqs. 3 and 29
    weight: list[Array]  # η times the coverage of a patch at every voxel
    sparsity: int
    limit: float  # the squared residual at which a patch takes no more atoms
    robust_power: float  # a patch pulls by limit over its squared residual, to this power; ½ is Huber's

    def pull(self, image: Array, iteration: int) -> Pull:
        """Eqs. 9b and 9c, and the term that they give Eq. 15."""
        backend = self.backend
        lattice, coverage = self.lattices[iteration % len(self.lattices)]
        moments = backend.patch_moments(image, lattice)
        codes = backend.code_patches(image, lattice, moments, self.atoms, self.sparsity, self.limit)
        trust = self._trust(codes, lattice)
        total, target, _ = backend.rebuild_patches(lattice, moments.means, codes, self.atoms, trust)
        del moments, codes
        # It is the same for all channels.
        weight = lazy(total) if self.rho.shape == total.shape else lazy(total[..., :1]) * 1
        for factor in coverage:
            weight /= factor
        for factor in (lazy(self.rho) * self.weight[0], *self.weight[1:]):
            weight *= factor
        return Pull(weight=computed(weight), target=target)

    def _trust(self, codes: Codes, lattice: Lattice) -> Array:
        if not self.robust_power or self.limit <= 0:
            return self.backend.full(lattice.shape, 1)
        explained = self.limit / np.maximum(lazy(codes.misfit), self.limit)
        return computed(np.maximum(explained**self.robust_power, 1e-6))


def _moving_lattices(dense: Lattice, stride: int) -> Iterator[Lattice]:
    for turn in range(stride**2):
        yield replace(
            dense,
            stride=stride,
            row_shift=turn % stride,
            column_shift=(turn + turn // stride) % stride,
            slice_shift=turn // stride % min(stride, dense.depth),
        )


def patch_prior(
    data: DataTerm,
    dictionary: Dictionary,
    *,
    weight: float,
    tolerance: float,
    sparsity: int,
    stride: int,
    robust_power: float,
) -> PatchPrior:
    """`tolerance` is in 1/mm. The dictionary is for channels of equal RMS, as stored ones are."""
    backend = data.backend
    dense = dense_lattice(data.problem.image_shape, dictionary.patch, dictionary.depth)
    down, across, up = dense.coverage()
    mean_coverage = float(np.outer(down, across).mean() * up.mean())
    squared_tolerance = (tuning.ERROR_GAIN * tolerance * data.pixel) ** 2
    return PatchPrior(
        backend=backend,
        atoms=backend.atoms(*with_gains(dictionary, data.gains / data.rms_gains).factors),
        lattices=[(lattice, _coverage(backend, lattice)) for lattice in _moving_lattices(dense, stride)],
        rho=computed(lazy(data.stiffness) / mean_coverage),
        weight=_coverage(backend, dense, weight),
        sparsity=sparsity,
        limit=squared_tolerance * math.prod(dense.block) * dictionary.channels,
        robust_power=robust_power,
    )
