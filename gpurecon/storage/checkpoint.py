"""The checkpoint file."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpurecon.storage import fields, hdf5
from gpurecon.storage.reading import read_whole

_IDENTITY = ("scan", "grid", "method", "revision")  # before version 3, without the last


class StoredRun(NamedTuple):
    identity: dict[str, str]  # fingerprints of the scan, the grid and the method as it was asked for
    method: dict[str, Any]  # with what was chosen
    history: Sequence[tuple[int, float, float]]
    state: dict[str, np.ndarray]  # each (…, rows, columns, slices, channels)
    settled: bool
    screened: bool  # whether its start changed the data term
    least_misfit: float
    cautious: bool  # whether it goes on without momentum


def write(run: StoredRun, path: Path) -> None:
    with hdf5.create(path, "checkpoint", overwrite=True) as file:
        file.attrs.update(run.identity, settled=run.settled, screened=run.screened)
        file.attrs.update(least_misfit=run.least_misfit, cautious=run.cautious)
        fields.write_method(file, run.method)
        fields.write_history(file, run.history)
        for name, values in run.state.items():
            file[f"state/{name}"] = values


@contextlib.contextmanager
def opened(path: Path) -> Iterator[StoredRun]:
    """An error inside the block is reported as damage to the file."""
    with hdf5.open_stored(path, "checkpoint") as file:
        state = {name: read_whole(values) for name, values in file["state"].items()}
        version = file.attrs["format_version"]
        if version == 1:  # which had no axis for slices
            state = {name: values[..., None, :] for name, values in state.items()}
        yield StoredRun(
            identity={name: file.attrs[name] for name in _IDENTITY[: 3 if version < 3 else None]},
            method=fields.read_method(file),
            history=fields.read_history(file),
            state=state,
            settled=bool(file.attrs["settled"]),
            screened=bool(file.attrs.get("screened")),
            least_misfit=float(file.attrs.get("least_misfit", np.inf)),
            cautious=bool(file.attrs.get("cautious")),
        )
