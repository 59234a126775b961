"""Refusing a run that cannot fit. On a GPU it is judged again once its true grid and channels are known."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from gpurecon.backends.base import Backend
from gpurecon.geometry import ConeBeam, Grid
from gpurecon.solver.filtering_memory import filter_values
from gpurecon.solver.levels import coarsest
from gpurecon.solver.memory import Shapes, Surroundings, device_bytes, host_bytes
from gpurecon.solver.pace import QUICK
from gpurecon.solver.problem import Problem

_BANDING = 1.2  # sinograms


def _sides(grid: Grid) -> tuple[int, ...]:
    return grid.slices or 1, *grid.shape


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
        method: Any,
        grid: Grid,
        sinogram: tuple[int, ...],
        held: float = 0,
        checkpointed: bool = False,
    ) -> "Budget":
        """Refuses at once what could not fit even with most of the grid left out as air."""
        given, free = Shapes(_sides(grid), sinogram), backend.free_memory()
        if not backend.asynchronous:
            backend.require_memory(host_bytes(method, given))
        elif 4 * (held + _BANDING * math.prod(sinogram) + 2 * given.image) > free:
            backend.require_memory(device_bytes(method, given))
        return cls(backend, free, given, held, checkpointed)

    def _needed(self, method: Any, problem: Problem, solved: Grid, copies: int) -> int:
        views, cells, rows, channels = problem.sinogram.shape
        shapes = Shapes(_sides(solved), (rows, channels, views, cells))
        if not self.backend.asynchronous:
            return host_bytes(method, shapes)
        quick, banded = getattr(method, "pace", None) is QUICK, channels != self.given.channels
        geometry, grid = coarsest(problem) if quick else (problem.geometry, problem.grid)
        filters = method.name != "sart" or isinstance(geometry, ConeBeam)
        held = 2 * problem.sinogram.size if banded else self.held  # the bands, with their weights
        around = Surroundings(
            held=held + copies * problem.sinogram.size,
            filtering=filter_values(geometry, grid, channels, problem.overhang) if filters else 0,
            output=self.given.image,
            checkpointed=self.checkpointed,
            banding=self.held + _BANDING * math.prod(self.given.sinogram) if banded else 0,
            polychromatic=problem.polychromatic,
        )
        return device_bytes(method, shapes, around)

    def check(self, method: Any, problem: Problem, snug: Grid | None = None, copies: int = 0) -> None:
        """`snug` is the part of the grid that is solved, and `copies` are further ones of the sinogram."""
        self.backend.require_memory(self._needed(method, problem, snug or problem.grid, copies), self.free)

    def check_before_cropping(self, method: Any, problem: Problem, copies: int) -> None:
        """Lets pass what would fit if the object were a quarter as wide as the grid."""
        rows, columns = (side // 4 + 1 for side in problem.grid.shape)
        if self._needed(method, problem, replace(problem.grid, size=(rows, columns)), copies) > self.free:
            self.check(method, problem, None, copies)
