"""Refusing a run that cannot fit. On a GPU it is judged again once its true grid and channels are known."""

from dataclasses import replace
from typing import NamedTuple

from gpurecon.arrays import Array, device_of
from gpurecon.backends.base import Backend
from gpurecon.fbp.memory import filter_values
from gpurecon.geometry import Grid
from gpurecon.methods import Method
from gpurecon.methods.memory import OtherMemory, Shapes, bytes_on_device, makes_fbp
from gpurecon.methods.plan import Plan
from gpurecon.solver.problem import Problem
from gpurecon.start.levels import coarsest_layout

_BANDING = 1.2  # sinograms


def uploaded_values(*arrays: Array | None) -> int:
    """Those that a GPU must be given."""
    return sum(each.size for each in arrays if each is not None and device_of(each) is None)


def _sides(grid: Grid) -> tuple[int, ...]:
    return grid.slices or 1, *grid.shape


def _sinogram_shape(problem: Problem) -> tuple[int, ...]:
    views, cells, rows, channels = problem.sinogram.shape
    return rows, channels, views, cells


def _values_to_filter(plan: Plan, problem: Problem) -> float:
    if not makes_fbp(plan, cone=problem.geometry.crosses_slices):
        return 0
    filtered = coarsest_layout(problem) if plan.shortcuts else problem
    return filter_values(filtered.geometry, filtered.grid, problem.channels, problem.overhang)


class Budget(NamedTuple):
    backend: Backend
    free: float  # bytes, before the run began
    given: Shapes
    held: float  # values that the run keeps throughout
    checkpointed: bool

    @classmethod
    def of(
        cls,
        backend: Backend,
        method: Method,
        grid: Grid,
        sinogram: tuple[int, ...],
        *,
        held: float = 0,
        checkpointed: bool = False,
    ) -> "Budget":
        """Refuses at once what could not fit even with most of the grid left out as air."""
        given = Shapes(grid=_sides(grid), sinogram=sinogram)
        free = backend.free_memory()
        if not backend.asynchronous:
            backend.require_memory(method.host_bytes(given))
        elif 4 * (held + _BANDING * given.readings + 2 * given.image) > free:
            backend.require_memory(method.bytes_needed(given.grid, given.sinogram))
        return cls(backend=backend, free=free, given=given, held=held, checkpointed=checkpointed)

    @classmethod
    def for_problem(cls, method: Method, problem: Problem) -> "Budget":
        return cls.of(problem.backend, method, problem.grid, _sinogram_shape(problem))

    def _needed(self, method: Method, problem: Problem, solved: Grid, copies: int) -> int:
        shapes = Shapes(grid=_sides(solved), sinogram=_sinogram_shape(problem))
        if not self.backend.asynchronous:
            return method.host_bytes(shapes)
        plan = method.plan()
        banded = shapes.channels != self.given.channels
        held = 2 * shapes.readings if banded else self.held  # the bands, with their weights
        other = OtherMemory(
            held=held + copies * shapes.readings,
            filtering=_values_to_filter(plan, problem),
            output=self.given.image,
            checkpointed=self.checkpointed,
            banding=self.held + _BANDING * self.given.readings if banded else 0,
        )
        return bytes_on_device(plan, method.footprint(shapes), shapes, other)

    def check(
        self, method: Method, problem: Problem, *, cropped_grid: Grid | None = None, copies: int = 0
    ) -> None:
        """`cropped_grid` is the part of the grid that is solved; `copies` are further sinograms."""
        needed = self._needed(method, problem, cropped_grid or problem.grid, copies)
        self.backend.require_memory(needed, self.free)

    def check_before_cropping(self, method: Method, problem: Problem, *, copies: int) -> None:
        """Lets pass what would fit if the object were a quarter as wide as the grid."""
        rows, columns = (side // 4 + 1 for side in problem.grid.shape)
        if self._needed(method, problem, replace(problem.grid, size=(rows, columns)), copies) > self.free:
            self.check(method, problem, copies=copies)
