"""Saving one reconstruction as it runs, and picking it up again."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

from gpurecon.arrays import Array, to_host
from gpurecon.backends.base import Backend
from gpurecon.errors import InputError, dispensable
from gpurecon.geometry import Grid
from gpurecon.methods import Method
from gpurecon.methods.records import method_as_json, method_digest, resumed_method
from gpurecon.scan import Scan
from gpurecon.solver.loop import Record, Run
from gpurecon.storage import checkpoint as storage
from gpurecon.storage.fields import geometry_as_json
from gpurecon.storage.fingerprint import digest
from gpurecon.storage.writing import check_writable

_WORK_PER_SAVE = 20  # so that saving takes at most a twentieth of the time


def _scan_digest(scan: Scan, start: Array | None) -> str:
    weights = None if scan.weights is None else to_host(scan.weights)
    parts = [to_host(scan.sinogram), weights, geometry_as_json(scan.geometry)]
    if start is not None:
        parts.append(to_host(start))
    return digest(*parts)


def _grid_digest(grid: Grid) -> str:
    parts: list[object] = [grid.shape, grid.pixel]
    if grid.slices:
        parts += [grid.slices, grid.step, grid.height]
    if any(grid.middle):
        parts.append(grid.middle)
    return digest(*parts)


@dataclass(kw_only=True)
class Checkpoint:
    path: Path
    identity: dict[str, str]  # of the run as it was asked for
    method: Method  # as it was asked for; complete, by the time that the run is saved
    _next_save: float = 0.0

    @classmethod
    def of(
        cls, path: str | os.PathLike[str], scan: Scan, grid: Grid, method: Method, start: Array | None
    ) -> "Checkpoint":
        writable = check_writable(path, overwrite=True)
        identity = {
            "scan": _scan_digest(scan, start),
            "grid": _grid_digest(grid),
            "method": method_digest(method, "iterations"),  # a finished run may be taken further
            "revision": digest(method.plan().revision),
        }
        return cls(path=writable, identity=identity, method=method)

    def resumed(self, backend: Backend) -> tuple[Method, Run | None]:
        """The stored method and run; or, if there is no file yet, the method as it is and None."""
        if not self.path.exists():
            return self.method, None
        with storage.opened(self.path) as stored:
            self._check_same_run(stored)
            method = resumed_method(self.method, stored.method)
            run = Run(
                name=method.name,
                state={name: backend.asarray(values) for name, values in stored.state.items()},
                history=[Record(*row) for row in stored.history],
                settled=stored.settled,
                screened=stored.screened,
                least_misfit=stored.least_misfit,
                cautious=stored.cautious,
            )
        return method.with_settings(iterations=self.method.plan().iterations), run

    def _check_same_run(self, stored: storage.StoredRun) -> None:
        differing = [name for name, value in stored.identity.items() if self.identity[name] != value]
        if differing:
            raise InputError(
                f"checkpoint {self.path} was made with another {' and '.join(differing)}; "
                "use another path, or delete it to start again"
            )
        iterations = self.method.plan().iterations
        if iterations and iterations < len(stored.history):
            raise InputError(
                f"checkpoint {self.path} is at iteration {len(stored.history)}, "
                f"past the {iterations} asked for"
            )

    def due(self) -> bool:
        return time.monotonic() >= self._next_save

    def save(self, run: Run) -> None:
        began = time.monotonic()
        with dispensable(f"saving the checkpoint {self.path}"):
            state = {name: to_host(values) for name, values in run.state.items()}
            stored = storage.StoredRun(
                identity=self.identity,
                method=method_as_json(self.method),
                history=run.history,
                state=state,
                settled=run.settled,
                screened=run.screened,
                least_misfit=run.least_misfit,
                cautious=run.cautious,
            )
            storage.write(stored, self.path)
        self._next_save = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - began)
