"""Many channels of few materials, as a few bands from which each channel follows."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends.base import Backend
from gpurecon.backends.lazy import computed, joined, lazy
from gpurecon.errors import InputError
from gpurecon.solver.problem import Problem

BANDED = "bands: "
_FEWEST_CHANNELS = 24
_FEWEST_BANDS = 8
_RUN = 4  # cells
_MOST_VALUES = 2**23
_ABOVE_NOISE = 3.0  # noise alone reaches about 1.5


class _Spectra(NamedTuple):
    noise: np.ndarray  # (channels,)
    vectors: np.ndarray  # (channels, rank): what the signal spans, with the channels at equal noise


def _spectra(problem: Problem) -> _Spectra | None:
    """From the covariance of the outer and the inner two of four cells, which share only their signal."""
    _, cells, rows, channels = problem.sinogram.shape
    rows_apart = min(rows, math.ceil(problem.sinogram.size / _MOST_VALUES))
    views_apart = math.ceil(problem.sinogram.size / rows_apart / _MOST_VALUES)
    end = cells // _RUN * _RUN

    def runs(values: Array) -> list[Array]:
        return [lazy(values[::views_apart, first:end:_RUN, ::rows_apart]) for first in range(_RUN)]

    a, b, c, d = runs(problem.sinogram)
    outer = to_host(a + d)
    inner = to_host(b + c)
    third_difference = to_host(a - d + 3 * (c - b))
    good = np.ones(outer.shape[:3], bool)
    if problem.weights is not None:
        good = np.all([to_host(each.min(axis=3)) > 0 for each in runs(problem.weights)], axis=0)
    if good.sum() < 10 * channels:
        return None
    # Of a sum of two cells.
    noise = np.abs(third_difference[good]).mean(axis=0, dtype=float) * math.sqrt(math.pi / 20)
    noise = np.maximum(noise, 1e-3 * noise.max() or 1.0)
    covariance = (outer[good] / noise).T @ (inner[good] / noise) / good.sum()
    values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
    shared_noise = np.clip(np.median(values), 0, 0.5)  # which neighbours have in common
    is_signal = values > shared_noise + _ABOVE_NOISE * math.sqrt(channels / good.sum())
    return _Spectra(noise=noise, vectors=vectors[:, is_signal])


def _firsts(spectra: _Spectra) -> tuple[int, ...]:
    """By Ward's rule: the neighbours are joined that lose the least of the signal's span."""
    count = max(_FEWEST_BANDS, 4 * math.ceil(1.5 * spectra.vectors.shape[1] / 4))
    if 2 * count > len(spectra.noise):
        return ()
    firsts = np.arange(len(spectra.noise))
    while len(firsts) > count:
        weights = np.add.reduceat(spectra.noise**-2, firsts)
        means = np.add.reduceat(spectra.vectors / spectra.noise[:, None], firsts) / weights[:, None]
        losses = (np.diff(means, axis=0) ** 2).sum(axis=1) / (1 / weights[1:] + 1 / weights[:-1])
        firsts = np.delete(firsts, 1 + losses.argmin())
    return tuple(firsts.tolist())


class Bands(NamedTuple):
    firsts: tuple[int, ...]  # each band's first channel
    shares: np.ndarray  # (channels, bands): each band is this mean of its channels
    to_channels: Array  # (bands, channels)

    def noise_of_bands(self, noise: tuple[float, ...]) -> tuple[float, ...]:
        return tuple((np.add.reduceat(np.power(noise, -2.0), self.firsts) ** -0.5).tolist())

    def noise_of_channels(self, noise: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(((self.shares @ np.power(noise, -2.0)) ** -0.5).tolist())

    @property
    def note(self) -> str:
        return f"{BANDED}the channels follow from {len(self.firsts)} bands; bands=() reconstructs each"


def _bands(backend: Backend, firsts: tuple[int, ...], spectra: _Spectra) -> Bands:
    noise = spectra.noise
    band_of_channel = np.searchsorted(firsts, np.arange(len(noise)), "right") - 1
    members = np.eye(len(firsts))[band_of_channel]
    precision = noise**-2 @ members
    shares = members / noise[:, None] ** 2 / precision
    signal = spectra.vectors * noise[:, None]
    # A channel is its band, plus what sets it apart from its band in the signal that the bands show.
    whitening = np.sqrt(precision)
    to_signal = np.linalg.pinv(shares.T @ signal * whitening[:, None], rcond=0.1) * whitening
    to_channels = members + (signal - members @ shares.T @ signal) @ to_signal
    return Bands(firsts=firsts, shares=shares, to_channels=backend.asarray(to_channels.T))


def find_bands(problem: Problem, firsts: tuple[int, ...] | None) -> Bands | None:
    """`firsts` of None are chosen from the data. Returns None if each channel stays by itself."""
    channels = problem.channels
    if firsts == () or (firsts is None and channels < _FEWEST_CHANNELS):
        return None
    if firsts and firsts[-1] >= channels:
        raise InputError(f"a band starts at channel {firsts[-1]}, but the scan has {channels} channels")
    spectra = _spectra(problem)
    if firsts is None and spectra is not None:
        firsts = _firsts(spectra)
    if not firsts:
        return None
    unmeasured = _Spectra(noise=np.ones(channels), vectors=np.zeros((channels, 0)))
    return _bands(problem.backend, firsts, spectra or unmeasured)


def _mixed(backend: Backend, lines: Array, matrix: np.ndarray) -> Array:
    """`lines` are (rows, channels, views, detectors), as they lie in memory."""
    rows = [(backend.asarray(matrix.T) @ row.reshape(len(matrix), -1))[None] for row in lines]
    return joined(rows).reshape(len(lines), -1, *lines.shape[2:]).transpose(2, 3, 0, 1)


def in_bands(problem: Problem, bands: Bands) -> Problem:
    backend = problem.backend
    weights = None
    if problem.weights is not None:
        variances = computed(1 / (lazy(problem.weights.transpose(2, 3, 0, 1)) + 1e-20))
        variances = _mixed(backend, variances, bands.shares**2)
        weights = 1 / lazy(variances)
        del variances
        weights = computed(np.where(weights > 1e-12, weights, 0))
    sinogram = _mixed(backend, problem.sinogram.transpose(2, 3, 0, 1), bands.shares)
    return replace(problem, sinogram=sinogram, weights=weights)
