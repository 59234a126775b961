"""The scanner's model along single rays, and the paths through each material that explain a ray's readings.

Arrays are (cells, views, …), so that each cell's spectra meet all its views in one matrix product.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

_NODE_STEP = 0.05  # the most that any material's attenuation changes, as a share, from one energy to the next
_LEAST_SHARE = 1e-7
_LEAST_PASSED = 1e-12
_BRIGHTEST = 8.0  # the most that a negative path may amplify an energy, as a logarithm

# The next four are a path's effect on the line integrals.
_OWN_DETAIL = 0.1  # by which a ray may depart from its neighbours, where its own noise is larger
_PLAUSIBLE = 3.0  # beyond which a path that the data hardly fix is held back
_LONGEST_STEP = 2.0
_CLOSE = 0.02  # from here one more step leaves an error of about its square
POOLED_CELLS = 7
_MOST_STEPS = 20


def fewer_energies(
    energies: np.ndarray, shares: np.ndarray, attenuation: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Some of the energies, by their indices; and the (energies, chosen) matrix that moves photons to them.

    Each other energy's photons go to its two neighbours.
    """
    counted = np.flatnonzero(shares.max(axis=0) > _LEAST_SHARE)
    logarithms = np.log(attenuation[:, counted])
    change = np.abs(np.diff(logarithms, prepend=logarithms[:, :1])).max(axis=0)
    crossings = np.flatnonzero(np.diff(np.cumsum(change) // _NODE_STEP))
    jumps = np.flatnonzero(change > _NODE_STEP)  # a K-edge keeps the energies on both its sides
    nodes = counted[np.unique([0, len(change) - 1, *(crossings + 1), *(jumps - 1)]).astype(int)]
    spread = np.zeros((len(energies), len(nodes)))
    for index, own in enumerate(np.eye(len(nodes))):
        spread[counted, index] = np.interp(energies[counted], energies[nodes], own)
    return nodes, spread


@dataclass(frozen=True, kw_only=True)
class RayModel:
    """A ray through p mm of each material has the line integrals −log(spectra · exp(−p · attenuation))."""

    spectra: np.ndarray  # (cells or 1, channels, energies); each channel's sum to 1
    attenuation: np.ndarray  # (materials, energies), 1/mm

    def of_cells(self, cells: slice) -> Self:
        return self if len(self.spectra) == 1 else replace(self, spectra=self.spectra[cells])

    def passed(self, paths: np.ndarray) -> np.ndarray:
        """(cells, views, energies), of (cells, views, materials) paths."""
        exponents = paths @ -self.attenuation.astype(paths.dtype)
        np.clip(exponents, -60, _BRIGHTEST, out=exponents)
        return np.exp(exponents, out=exponents)

    def at(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (cells, views, channels) line integrals, and their slopes along each material behind that."""
        cells, channels, energies = self.spectra.shape
        factors = np.vstack([np.ones(energies), self.attenuation])
        moments = (self.spectra[:, :, None] * factors).reshape(cells, -1, energies).astype(paths.dtype)
        sums = self.passed(paths) @ moments.swapaxes(1, 2)
        sums = sums.reshape(*paths.shape[:2], channels, -1)
        transmitted = np.maximum(sums[..., 0], _LEAST_PASSED)
        slopes = sums[..., 1:] / transmitted[..., None]
        return -np.log(transmitted), slopes.clip(0, self.attenuation.max(axis=1).astype(paths.dtype))


class Tangent(NamedTuple):
    """The model near some paths, and what the readings say there."""

    paths: np.ndarray  # (cells, views, materials)
    residual: np.ndarray  # (cells, views, channels): measured − modelled
    slopes: np.ndarray  # (cells, views, channels, materials)
    information: np.ndarray  # (cells, views, materials, materials)
    pull: np.ndarray  # (cells, views, materials): the information times the step to the best fit

    @classmethod
    def of(cls, model: RayModel, paths: np.ndarray, lines: np.ndarray, precision: np.ndarray) -> "Tangent":
        modelled, slopes = model.at(paths.astype(np.float32))
        residual = lines - modelled
        slopes = slopes.astype(float)  # materials that are alike leave float32 no digits
        weighted = (slopes * precision[..., None]).swapaxes(2, 3)
        return cls(
            paths=paths,
            residual=residual,
            slopes=slopes,
            information=weighted @ slopes,
            pull=times(weighted, residual),
        )


def typical_slopes(model: RayModel, lines: np.ndarray) -> np.ndarray:
    """(channels, materials), at the path that explains a typical ray of (channels, rays) line integrals."""
    from scipy.optimize import least_squares

    spectra = model.spectra[model.spectra.shape[0] // 2]
    weights = np.maximum(lines.mean(axis=0), 0) + 1e-12
    typical = lines @ weights / weights.sum()
    scale = 1 / (spectra @ model.attenuation.T).mean(axis=0)

    def behind(depths: np.ndarray) -> np.ndarray:
        return spectra * np.exp(-np.minimum(depths * scale @ model.attenuation, 60))

    def misfit(depths: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(behind(depths).sum(axis=1), 1e-300)) + typical

    start = np.full(len(scale), np.clip(typical.mean(), 0.01, 50) / len(scale))
    seen = behind(least_squares(misfit, start, bounds=(0, 60)).x)
    return seen @ model.attenuation.T / seen.sum(axis=1, keepdims=True)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def solved(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """For many small positive definite systems. Eliminating across all at once is quicker than LAPACK."""
    size = vectors.shape[-1]
    rows = np.moveaxis(np.concatenate([matrices, vectors[..., None]], axis=-1), (-2, -1), (0, 1)).copy()
    for pivot in range(size):
        rows[pivot, pivot + 1 :] /= rows[pivot, pivot]
        for other in range(size):
            if other != pivot:
                rows[other, pivot + 1 :] -= rows[other, pivot] * rows[pivot, pivot + 1 :]
    return np.moveaxis(rows[:, size], 0, -1)


@dataclass(frozen=True, kw_only=True)
class RaySolver:
    """Gauss-Newton for each ray, with the ray's own slopes, which converges for any thickness."""

    model: RayModel
    basis: np.ndarray  # (channels, materials): the slopes behind a typical path

    @property
    def _effect(self) -> np.ndarray:
        """Of one mm of each material on the line integrals."""
        return np.sqrt((self.basis**2).mean(axis=0))

    @property
    def _bulk(self) -> int:
        """The material that attenuates least, of which a body is mostly made."""
        return int(self._effect.argmin())

    def _prior(self, spread: float) -> np.ndarray:
        """The bulk is all but free, or its changes would be put down to the other materials."""
        precision = (self._effect / spread) ** 2
        precision[self._bulk] *= 1e-4
        return np.diag(precision)

    def step(self, tangent: Tangent) -> np.ndarray:
        """To the paths that fit each ray's own readings."""
        return solved(tangent.information + self._prior(_PLAUSIBLE), tangent.pull)

    def to_paths(self, tangent: Tangent, precision: np.ndarray) -> np.ndarray:
        """(cells, views, materials, channels): that step, for any change of the readings."""
        weighted = (tangent.slopes * precision[..., None]).swapaxes(2, 3)
        return np.linalg.solve(tangent.information + self._prior(_PLAUSIBLE), weighted)

    def _calm_fit(self, tangent: Tangent) -> np.ndarray:
        """What a ray's own readings fix well follows them, and the rest follows its neighbours' too."""
        from scipy.ndimage import uniform_filter1d

        plausible = self._prior(_PLAUSIBLE)
        own = tangent.paths + solved(
            tangent.information + plausible, tangent.pull - tangent.paths @ plausible
        )
        shared = uniform_filter1d(own, POOLED_CELLS, axis=0, mode="nearest")
        pull = tangent.pull + times(tangent.information, tangent.paths - shared)
        return shared + solved(tangent.information + self._prior(_OWN_DETAIL), pull)

    def _first_paths(self, lines: np.ndarray) -> np.ndarray:
        paths = np.zeros((*lines.shape[:2], self.basis.shape[1]))
        paths[..., self._bulk] = lines.sum(axis=2) / self.basis[:, self._bulk].sum()
        return paths

    def tangent(self, lines: np.ndarray, precision: np.ndarray) -> Tangent:
        """Near the best fit, but with little of its noise, which the model's curvature would turn into bias.

        `lines` and their `precision` are (cells, views, channels).
        """
        tangent = Tangent.of(self.model, self._first_paths(lines), lines, precision)
        for _ in range(_MOST_STEPS):
            step = self._calm_fit(tangent) - tangent.paths
            length = (np.abs(step) * self._effect).max(axis=2, keepdims=True)
            if np.quantile(length, 0.99) < _CLOSE:
                break
            step *= _LONGEST_STEP / np.maximum(length, _LONGEST_STEP)
            tangent = Tangent.of(self.model, tangent.paths + step, lines, precision)
        return tangent

    def linear_lines(self, lines: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """What a scanner whose slopes were always the basis would have measured, with its noise."""
        tangent = self.tangent(lines, precision)
        step = self.step(tangent)
        unexplained = tangent.residual - times(tangent.slopes, step)
        return (tangent.paths + step) @ self.basis.T + unexplained
