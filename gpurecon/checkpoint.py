"""Saving one reconstruction as it runs, and picking it up again."""

import os
import time
from dataclasses import replace
from pathlib import Path

from gpurecon import hdf5, stored
from gpurecon.arrays import to_host
from gpurecon.backends.base import Backend
from gpurecon.errors import InputError
from gpurecon.files import check_writable, read_whole
from gpurecon.geometry import Grid
from gpurecon.methods.base import Iterative
from gpurecon.methods.loop import Run
from gpurecon.scan import Scan

_WORK_PER_SAVE = 20  # so that saving takes at most a twentieth of the time


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], scan: Scan, grid: Grid, method: Iterative) -> None:
        self._path: Path = check_writable(path, overwrite=True)
        weights = None if scan.weights is None else to_host(scan.weights)
        self._identity = {
            "scan": stored.digest(to_host(scan.sinogram), weights, stored.geometry_as_json(scan.geometry)),
            "grid": stored.digest(grid.shape, grid.pixel),
            "method": stored.method_digest(method, "iterations"),  # a finished run may be taken further
        }
        self.method = method
        """As asked for at first; then with what was chosen."""
        self._next_save = 0.0

    def resume(self, backend: Backend) -> Run | None:
        if not self._path.exists():
            return None
        with hdf5.open_stored(self._path, "checkpoint") as file:
            if differing := [name for name, value in self._identity.items() if file.attrs[name] != value]:
                raise InputError(
                    f"checkpoint {self._path} was made with another {' and '.join(differing)}; "
                    "use another path, or delete it to start again"
                )
            history = stored.read_history(file)
            if (self.method.iterations or len(history)) < len(history):
                raise InputError(
                    f"checkpoint {self._path} is at iteration {len(history)}, past the "
                    f"{self.method.iterations} asked for"
                )
            self.method = replace(stored.read_method(file), iterations=self.method.iterations)  # type: ignore
            state = {name: backend.asarray(read_whole(values)) for name, values in file["state"].items()}
            return Run(state, history, bool(file.attrs["settled"]))

    def due(self) -> bool:
        return time.monotonic() >= self._next_save

    def save(self, run: Run) -> None:
        began = time.monotonic()
        with hdf5.create(self._path, "checkpoint", overwrite=True) as file:
            file.attrs.update(self._identity, settled=run.settled)
            stored.write_method(file, self.method)
            stored.write_history(file, run.history)
            for name, values in run.state.items():
                file[f"state/{name}"] = to_host(values)
        self._next_save = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - began)
