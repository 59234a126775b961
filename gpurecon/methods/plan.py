"""What passes between a method and the code that runs it."""

import enum
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends.lazy import lazy
from gpurecon.errors import InputError
from gpurecon.fbp.filter import Filter
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.problem import Problem
from gpurecon.solver.revisions import REVISIONS, Revision

_Value = TypeVar("_Value")


class FirstImage(enum.Enum):
    """Where a regularised iteration begins."""

    SMOOTH_FBP = enum.auto()
    RAMP_FBP = enum.auto()  # as in the paper
    TV = enum.auto()  # on the principal spectral components; faulty readings are then screened out


@dataclass(frozen=True, kw_only=True)
class Plan:
    """All that shared code may know of a method. It follows from the settings, and is never stored.

    Names that are also settings mean the same here, and None leaves them to the data.
    """

    filter: Filter | None = None  # with one, the image is FBP, and nothing iterates
    extrapolate: bool = True
    iterations: int | None = None
    subsets: int | None = None
    non_negative: bool | None = False

    regularised: bool = False  # whether the solver gets a `DataTerm`; the rest applies only then
    strength: float = 1.0
    weighted: bool = False
    noise: tuple[float, ...] | None = None
    volumetric: bool | None = False
    first_image: FirstImage = FirstImage.SMOOTH_FBP
    start_iterations: int | None = 0
    rounds: int | None = 0  # None if the start may be made in passes
    reject_outliers: bool = False
    fit_gains: bool = False
    shortcuts: bool = False
    bands: tuple[int, ...] | None = ()
    dictionary_channels: int | None = None  # which bands that are chosen must match
    restoration: float | None = None  # None leaves out the whole finish
    revision: int | None = None  # as it was stated
    constants: Revision = REVISIONS[1]


@dataclass(frozen=True, kw_only=True)
class Measured:
    """What a scan shows, as plain numbers, from which a method's defaults follow.

    What has not been measured, as for an estimate of memory, has the value of the paper's scan.
    """

    channels: int
    shape: tuple[int, int]  # of a slice
    prior_slices: int = 1  # that the prior spans
    aspect: float = 1.0  # the pixel size over the slice spacing
    pixel: float = 1.0  # mm
    noise: float = 1.0  # n: what one sweep adds to a voxel, in the solver's units
    contrast: float = 1.0  # c: how far the object stands above the noise
    sampling: float = 1.0  # the views, as a share of what the grid needs
    truncated: bool = False  # whether the object is wider than the detector
    for_maps: bool = False  # whether material maps will be made of the image

    @classmethod
    def of_problem(cls, problem: Problem) -> "Measured":
        return cls(channels=problem.channels, shape=problem.grid.shape)

    @classmethod
    def of(cls, data: DataTerm, image: Array | None) -> "Measured":
        """The contrast is that of `image`. A run with a TV start has none when it resumes."""
        problem = data.problem
        return cls(
            channels=problem.channels,
            shape=problem.grid.shape,
            prior_slices=problem.slices if problem.volumetric else 1,
            aspect=problem.aspect,
            pixel=data.pixel,
            noise=data.noise,
            contrast=1.0 if image is None else _contrast_to_noise(data, image),
            sampling=2 * problem.views_per_voxel / max(problem.grid.shape),
            truncated=bool(problem.overhang),
            for_maps=problem.for_maps,
        )

    @property
    def noise_per_mm(self) -> float:
        return self.noise / self.pixel


def _contrast_to_noise(data: DataTerm, image: Array) -> float:
    """1 for the paper's protocol at 80 views."""
    image = np.abs(lazy(image)) if data.least else lazy(image)
    material = image.mean(axis=3, keepdims=True).astype(np.float64)
    level = to_host((image * material).sum(axis=(0, 1, 2))) / (float(material.sum()) or 1.0)
    return contrast_of(level / data.sweep_noise, len(data.subsets))


def contrast_of(over_noise: np.ndarray, subsets: int = tuning.SUBSETS) -> float:
    """From each channel's level in the object, over the noise of a sweep."""
    contrast = np.sqrt(np.mean(over_noise**2)) * subsets / tuning.SUBSETS
    return max(float(contrast) / tuning.REFERENCE_CONTRAST, tuning.LEAST_CONTRAST)


def chosen(value: _Value | None) -> _Value:
    """A setting that has been filled in by now."""
    if value is None:
        raise InputError("a setting is still None; fill it in, in the method's `with_defaults`")
    return value
