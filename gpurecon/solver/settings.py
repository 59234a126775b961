"""What every method's settings share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from gpurecon.errors import InputError, brief, check_count, check_flag, check_number
from gpurecon.solver.loop import Solver
from gpurecon.solver.memory import Shapes, device_bytes

MAX_ITERATIONS = 10**9


def setting(check: Callable[..., Any], default: Any = None, *, earlier: Any = MISSING, **limits: Any) -> Any:
    """A field that is validated by `check(name, value, **limits)`, unless it is left to the data.

    `earlier` is its value in a method that was stored before this setting existed.
    """
    metadata = {"check": lambda name, value: check(name, value, **limits), "earlier": earlier}
    return field(default=default, metadata=metadata)


def _check_noise(name: str, values: Any) -> tuple[float, ...]:
    if not isinstance(values, list | tuple) and np.ndim(values) != 1:
        raise InputError(f"{name} must have one number for each channel, got {brief(values)}")
    return tuple(check_number(name, value, above=0) for value in values)


@dataclass(frozen=True)
class Method:
    """Settings for one way of reconstructing. None means "choose from the data"."""

    name: ClassVar[str]

    def __post_init__(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            if value is not None or each.default is not None:
                object.__setattr__(self, each.name, each.metadata["check"](each.name, value))

    def bytes_needed(self, grid: tuple[int, ...], sinogram: tuple[int, ...]) -> int:
        """The most that a run holds on a GPU at once, given the shapes of its grid and its sinogram.

        A cone's grid counts with the further slices that its rays cross.
        """
        return device_bytes(self, Shapes(grid, sinogram))

    def view_pairs(self, views: float) -> float:
        """The usual work of a run, counted in projections and back-projections of one view."""
        return 0.8 * views

    def filled(self, **chosen: Any) -> Self:
        """A copy whose settings that are None come from `chosen`. Names that it lacks are passed over."""
        gaps = {name: value for name, value in chosen.items() if getattr(self, name, False) is None}
        return replace(self, **gaps)


@dataclass(frozen=True, kw_only=True)
class Iterative(Method, ABC):
    """`iterations` of None stop once the image has settled. Each visits all `subsets` of the views.

    `extrapolate` makes room for an object that is wider than the detector.
    """

    iterations: int | None = setting(check_count, most=MAX_ITERATIONS)
    subsets: int | None = setting(check_count)
    extrapolate: bool = setting(check_flag, True, earlier=False)

    def view_pairs(self, views: float) -> float:
        return 3 * views + (self.iterations or 25) * (views + 20)

    @abstractmethod
    def solver(self, problem: Any) -> Solver:
        """This method's step, for complete settings and the `data` that `choose_settings` gave with them."""


@dataclass(frozen=True, kw_only=True)
class Regularised(Iterative):
    """`strength` multiplies every threshold of the prior: more is smoother, less keeps more detail.

    `weighted` weights each ray by its photons and scales the channels to equal noise. Without it the
    paper's plain least squares is used: channels are scaled to equal RMS, and each subset is clipped at
    zero. `noise` is each channel's standard deviation in a typical line integral.

    `non_negative` keeps the image from going below zero. By default it does, unless much of the sinogram is
    negative, as in the difference of two scans.

    `volumetric` makes the prior act along z too. By default it does for a cone, and not for a stack of fans
    or parallel rows, whose slices are then reconstructed one by one.
    """

    strength: float = setting(check_number, 1.0, above=0)
    weighted: bool = setting(check_flag, True)
    noise: tuple[float, ...] | None = setting(_check_noise)
    non_negative: bool | None = setting(check_flag, earlier=True)
    volumetric: bool | None = setting(check_flag, earlier=False)
