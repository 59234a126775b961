"""Larger runs on one backend, timed, and compared with the CPU's."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends.base import Backend
from gpurecon.errors import InputWarning
from gpurecon.geometry import ConeBeam, FanBeam, Grid
from gpurecon.methods import FBP, L0TDL, Method
from gpurecon.projector import Projector
from gpurecon.reconstruct import reconstruct
from gpurecon.result import Result
from gpurecon.scan import Scan
from gpurecon.simulate import full_turn

_LINEAR_TOLERANCE = 1e-3
_DEFAULT_TOLERANCE = 1e-2  # rounding can change which atoms are chosen
_SLOW_SECONDS = 0.3  # for the fan's pair; a backend that is slower gets tiny problems


class Size(NamedTuple):
    side: int
    slices: int | None
    views: int
    channels: int

    def __str__(self) -> str:
        kind = (
            f"a cone of {self.side}x{self.side}x{self.slices}"
            if self.slices
            else f"a slice of {self.side}x{self.side}"
        )
        return f"{kind}, with {self.channels} channel(s) and {self.views} views"

    @property
    def grid(self) -> Grid:
        return Grid(self.side, 1.0, self.slices)

    @property
    def geometry(self) -> FanBeam:
        fan: dict[str, Any] = {
            "angles_deg": full_turn(self.views),
            "detectors": round(1.2 * self.side),
            "pitch": 1.5,
            "source_to_axis": 4 * self.side,
            "source_to_detector": 6 * self.side,
        }
        return ConeBeam(**fan, rows=self.slices) if self.slices else FanBeam(**fan)

    def phantom(self) -> np.ndarray:
        """(slices, channels, rows, columns): an ellipse with an insert that differs between them."""
        side = self.side
        z, c, y, x = np.ogrid[
            : self.slices or 1, 1 : self.channels + 1, -1 : 1 : side * 1j, -1 : 1 : side * 1j
        ]
        insert = np.hypot(x - 0.3, y) < 0.1 + 0.1 * z / len(z)
        return (((x**2 + 1.5 * y**2 < 0.7) + insert * 2 / c) / side).astype(np.float32)


class Sizes(NamedTuple):
    projected: tuple[Size, ...]
    reconstructed: tuple[Size, ...]


_FAN = Size(256, None, 80, 8)
_USUAL = Sizes((_FAN, Size(256, 256, 90, 1), Size(128, 128, 180, 6)), (_FAN, Size(64, 24, 80, 8)))
_TINY = Sizes((Size(12, 4, 8, 2),), (Size(12, None, 8, 2), Size(12, 4, 8, 2)))


class Trial(NamedTuple):
    line: str
    agrees: bool


def _timed(work: Callable[[], Array], *, warm: bool) -> tuple[Array, float]:
    for _ in range(1 + warm):
        began = time.perf_counter()
        found = work()
        to_host(found[(0,) * (found.ndim - 1)])  # which waits for a GPU
    return found, time.perf_counter() - began


def _trial(line: str, found: Array, right: Array | None, tolerance: float) -> Trial:
    if right is None:
        return Trial(line, agrees=True)
    error = float(np.linalg.norm(to_host(found) - right) / np.linalg.norm(right))
    agrees = error <= tolerance
    return Trial(f"{line}; {'' if agrees else 'WRONG, '}{error:.1e} from the CPU's", agrees)


def _pair(backend: Backend, size: Size, *, warm: bool) -> list[tuple[np.ndarray, float]]:
    with backend.active():
        rays = backend.rays(size.geometry, size.grid)
        image = backend.asarray(size.phantom().transpose(2, 3, 0, 1))
        sinogram, forward = _timed(lambda: backend.project(image, rays), warm=warm)
        summed, back = _timed(lambda: backend.back_project(sinogram, rays), warm=warm)
        return [(to_host(sinogram), forward), (to_host(summed), back)]


def _projections(backend: Backend, cpu: Backend | None, size: Size, *, warm: bool) -> Iterator[Trial]:
    right = [values for values, _ in _pair(cpu, size, warm=False)] if cpu else [None, None]
    updates = size.side**2 * (size.slices or 1) * size.views * size.channels
    steps = zip(("project", "back-project"), _pair(backend, size, warm=warm), right, strict=True)
    for step, (found, seconds), own in steps:
        line = f"{1000 * seconds:.1f} ms, {updates / seconds / 1e9:.3g} G updates/s, to {step} {size}"
        yield _trial(line, found, own, _LINEAR_TOLERANCE)


def _reconstructions(backend: Backend, cpu: Backend | None, size: Size, *, warm: bool) -> Iterator[Trial]:
    phantom = size.phantom()
    lines = Projector(size.geometry, size.grid, "numba")(phantom if size.slices else phantom[0])
    scan = Scan(lines + np.random.default_rng(0).normal(0, 0.02, lines.shape), size.geometry)

    def run_on(own: Backend, method: Method) -> Result:
        with own.active(), warnings.catch_warnings(action="ignore", category=InputWarning):
            return reconstruct(scan, method, grid=size.grid, backend=own.name, progress=False)

    for name, method, tolerance in (
        ("FBP", FBP(), _LINEAR_TOLERANCE),
        ("the default", L0TDL(), _DEFAULT_TOLERANCE),
    ):
        for _ in range(1 + warm):
            began = time.perf_counter()
            result = run_on(backend, method)
        line = f"{time.perf_counter() - began:.2f} s for {name} on {size}"
        # The CPU takes the same dictionary, since rounding would lead it to learn another.
        yield _trial(line, result.image, cpu and run_on(cpu, result.method).image, tolerance)


def trials(backend: Backend, cpu: Backend | None) -> Iterator[Trial]:
    """Times are of a second run. An update adds one view to one channel of one voxel."""
    is_quick = (
        sum(seconds for _, seconds in _pair(backend, _FAN._replace(views=8), warm=True)) < _SLOW_SECONDS / 10
    )
    sizes = _USUAL if is_quick else _TINY
    for size in sizes.projected:
        yield from _projections(backend, cpu, size, warm=is_quick)
    for size in sizes.reconstructed:
        yield from _reconstructions(backend, cpu, size, warm=is_quick)
