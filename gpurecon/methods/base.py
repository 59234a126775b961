"""What a method is: frozen settings that answer for themselves."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from gpurecon.arrays import Array
from gpurecon.errors import InputError, brief, check_count, check_flag, check_number
from gpurecon.methods.memory import Footprint, Shapes, bytes_on_device, bytes_on_host, usual_other_memory
from gpurecon.methods.plan import Measured, Plan
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.loop import Solver, Stopping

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
class Method(ABC):
    """Settings for one way of reconstructing. None means "choose from the data".

    A run asks for `plan`, `with_defaults`, `trained`, `solver` and `stopping`, in that order.
    """

    name: ClassVar[str]  # in messages and files

    def __init_subclass__(cls) -> None:
        """A subclass with no name of its own takes its class's, or it would be stored as another."""
        super().__init_subclass__()
        ours = [kind for kind in Method.descendants() if kind.__module__.startswith("gpurecon.")]
        taken = {vars(kind).get("name") for kind in (*ours, *cls.__mro__) if kind is not cls}
        if "name" not in vars(cls) or cls.name in taken:
            cls.name = cls.__name__

    @classmethod
    def descendants(cls) -> Iterator[type["Method"]]:
        for child in cls.__subclasses__():
            yield child
            yield from child.descendants()

    def __post_init__(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            is_left_to_data = value is None and each.default is None
            if "check" in each.metadata and not is_left_to_data:
                object.__setattr__(self, each.name, each.metadata["check"](each.name, value))

    @abstractmethod
    def plan(self) -> Plan: ...

    @abstractmethod
    def footprint(self, shapes: Shapes) -> Footprint: ...

    @abstractmethod
    def view_pairs(self, views: float) -> float:
        """The usual work of a run, counted in projections and back-projections of one view."""

    def check_can_run(self) -> None:  # noqa: B027
        """Refuse, before any work, settings that only record a run."""

    def check_suits(self, measured: Measured) -> None:  # noqa: B027
        """Refuse settings that do not fit the scan."""

    def with_defaults(self, measured: Measured) -> Self:
        """With the prior's settings that were left as None filled in."""
        return self

    def trained(self, data: DataTerm, image: Array) -> Self:
        """With whatever it learns from the first image."""
        return self

    def solver(self, problem: Any) -> Solver:
        """This method's step, for complete settings.

        `problem` is a `DataTerm` if the plan is regularised, and otherwise a `Problem`.
        """
        raise NotImplementedError(f"{self.name} does not iterate")

    def stopping(self, measured: Measured) -> Stopping:
        raise NotImplementedError(f"{self.name} does not iterate")

    def as_dict(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def filled(self, **chosen: Any) -> Self:
        """A copy whose settings that are None come from `chosen`. Names that it lacks are passed over."""
        gaps = [name for name, value in self.as_dict().items() if value is None]
        return replace(self, **{name: chosen[name] for name in gaps if name in chosen})

    def with_settings(self, **settings: Any) -> Self:
        for name in settings.keys() - self.as_dict().keys():
            raise InputError(f"{self.name} has no setting {name!r}")
        return replace(self, **settings)

    def with_noise(self, noise: tuple[float, ...] | None) -> Self:
        return self

    def bytes_needed(self, grid: tuple[int, ...], sinogram: tuple[int, ...]) -> int:
        """The most that a run holds on a GPU at once, given the shapes of its grid and its sinogram.

        A cone's grid counts with the further slices that its rays cross.
        """
        plan = self.plan()
        shapes = Shapes(grid=grid, sinogram=sinogram)
        return bytes_on_device(plan, self.footprint(shapes), shapes, usual_other_memory(plan, shapes))

    def host_bytes(self, shapes: Shapes) -> int:
        """A looser bound, for any backend."""
        return bytes_on_host(self.plan(), self.footprint(shapes), shapes)


@dataclass(frozen=True, kw_only=True)
class Iterative(Method):
    """`iterations` of None stop once the image has settled. Each visits all `subsets` of the views.

    `extrapolate` makes room for an object that is wider than the detector.
    """

    iterations: int | None = setting(check_count, most=MAX_ITERATIONS)
    subsets: int | None = setting(check_count)
    extrapolate: bool = setting(check_flag, True, earlier=False)

    def plan(self) -> Plan:
        return Plan(extrapolate=self.extrapolate, iterations=self.iterations, subsets=self.subsets)

    def footprint(self, shapes: Shapes) -> Footprint:
        """That of a sweep over the subsets."""
        return Footprint(device=(2 + shapes.axes) * shapes.image, host_images=5.3)

    def view_pairs(self, views: float) -> float:
        return 3 * views + (self.iterations or 25) * (views + 20)

    @abstractmethod
    def solver(self, problem: Any) -> Solver: ...

    def stopping(self, measured: Measured) -> Stopping:
        return Stopping(iterations=self.iterations, most=tuning.SART_ITERATIONS)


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

    def plan(self) -> Plan:
        return replace(
            super().plan(),
            regularised=True,
            strength=self.strength,
            weighted=self.weighted,
            noise=self.noise,
            non_negative=self.non_negative,
            volumetric=self.volumetric,
        )

    def footprint(self, shapes: Shapes) -> Footprint:
        """That of the proximal iteration with TV."""
        return Footprint(
            device=(7 + 2 * shapes.axes) * shapes.image + (shapes.axes - 2) * shapes.voxels,
            host_images=7.5 + 2 * shapes.axes,
        )

    @abstractmethod
    def solver(self, problem: DataTerm) -> Solver: ...

    def stopping(self, measured: Measured) -> Stopping:
        return until_settled(measured, self.iterations)

    def with_noise(self, noise: tuple[float, ...] | None) -> Self:
        return replace(self, noise=noise)


def until_settled(measured: Measured, iterations: int | None) -> Stopping:
    """For the proximal iteration."""
    sampling = float(np.clip(measured.sampling, tuning.LEAST_SAMPLING, 1))
    return Stopping(
        iterations=iterations,
        most=tuning.TRUNCATED_ITERATIONS if measured.truncated else tuning.TV_ITERATIONS,
        settled_below=tuning.TV_SETTLED * measured.noise * math.sqrt(measured.contrast) * sampling,
    )
