"""Saving one reconstruction as it runs, and picking it up again."""

import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gpurecon.arrays import to_host
from gpurecon.backends.base import Backend
from gpurecon.errors import InputError, dispensable
from gpurecon.geometry import Grid
from gpurecon.methods.records import asked_revision, method_as_json, method_digest, method_from_json
from gpurecon.scan import Scan
from gpurecon.solver.loop import Record, Run
from gpurecon.solver.settings import Iterative
from gpurecon.storage import checkpoint as storage
from gpurecon.storage.fields import geometry_as_json
from gpurecon.storage.fingerprint import digest

_WORK_PER_SAVE = 20  # so that saving takes at most a twentieth of the time


def identity_of(scan: Scan, grid: Grid, method: Iterative, start: Any = None) -> dict[str, str]:
    weights = None if scan.weights is None else to_host(scan.weights)
    return {
        "scan": digest(
            to_host(scan.sinogram),
            weights,
            geometry_as_json(scan.geometry),
            *([] if start is None else [to_host(start)]),
        ),
        "grid": digest(
            grid.shape,
            grid.pixel,
            *([grid.slices, grid.step, grid.height] if grid.slices else []),
            *([grid.middle] if any(grid.middle) else []),
        ),
        "method": method_digest(method, "iterations"),  # a finished run may be taken further
        "revision": digest(asked_revision(method)),
    }


def resumed(
    path: Path, identity: dict[str, str], method: Iterative, backend: Backend
) -> tuple[Iterative, Run | None]:
    """The stored method and run; or, if there is no file yet, `method` and None."""
    if not path.exists():
        return method, None
    with storage.opened(path) as stored:
        if differing := [name for name, value in stored.identity.items() if identity[name] != value]:
            raise InputError(
                f"checkpoint {path} was made with another {' and '.join(differing)}; "
                "use another path, or delete it to start again"
            )
        if method.iterations and method.iterations < len(stored.history):
            raise InputError(
                f"checkpoint {path} is at iteration {len(stored.history)}, past the "
                f"{method.iterations} asked for"
            )
        chosen: Any = method_from_json(stored.method)
        state = {name: backend.asarray(values) for name, values in stored.state.items()}
        run = Run(
            name=method.name,
            state=state,
            history=[Record(*row) for row in stored.history],
            settled=stored.settled,
            screened=stored.screened,
            least_misfit=stored.least_misfit,
            cautious=stored.cautious,
        )
        return replace(chosen, iterations=method.iterations), run


@dataclass
class Checkpoint:
    path: Path
    identity: dict[str, str]
    method: Iterative  # complete
    _next_save: float = 0.0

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
