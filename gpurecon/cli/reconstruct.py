"""gpurecon reconstruct"""

import dataclasses
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from gpurecon import jobs
from gpurecon.cli import options
from gpurecon.errors import InputError, check_choice
from gpurecon.geometry import Grid
from gpurecon.methods import METHODS, Method


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text.lower()}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _settings(assignments: list[str], **named: Any) -> dict[str, Any]:
    settings = {key: value for key, value in named.items() if value is not None}
    for key, _, text in (assignment.partition("=") for assignment in assignments):
        settings[key.strip().replace("-", "_")] = _value(text.strip())
    return settings


def _method(name: str, settings: dict[str, Any]) -> Method:
    kind = METHODS[check_choice("--method", name.lower(), METHODS)]
    known = [field.name for field in dataclasses.fields(kind)]
    if unknown := [key for key in settings if key not in known]:
        raise InputError(f"{name} has no setting {unknown[0]!r}; it has {', '.join(known)}")
    return kind(**settings)


def _grid(size: str | None, pixel: float | None, *along_z: Any) -> Grid:
    sides = [_value(side) for side in size.lower().replace("x", ",").split(",")] if size else [None]
    return Grid(sides[0] if len(sides) == 1 else sides, pixel, *along_z)  # type: ignore[arg-type]


@options.with_scan_flags
def reconstruct(
    files: options.ScanFiles,
    output: options.Outputs,
    scan_settings: dict[str, Any],
    method: Annotated[str, typer.Option(help=", ".join(METHODS) + ".")] = "l0tdl",
    size: Annotated[str | None, typer.Option(help="Pixels across, or ROWSxCOLUMNS.")] = None,
    pixel: Annotated[float | None, typer.Option(help="The pixel size in mm.")] = None,
    slices: Annotated[int | None, typer.Option(help="Of a cone; by default all that it sees.")] = None,
    slice_spacing: Annotated[float | None, typer.Option(help="In mm; by default the pixel size.")] = None,
    height: Annotated[float, typer.Option(help="The z in mm on which the slices are centred.")] = 0.0,
    strength: Annotated[
        float | None, typer.Option(help="Above 1 is smoother; below keeps more detail.")
    ] = None,
    iterations: Annotated[int | None, typer.Option(help="By default, until the image settles.")] = None,
    dictionary: Annotated[
        Path | None, typer.Option(help="From `train`; by default learned from the scan.")
    ] = None,
    setting: Annotated[
        list[str] | None, typer.Option("--set", help="Any setting of the method, such as window=hann.")
    ] = None,
    checkpoint: Annotated[Path | None, typer.Option(help="Save one slice's run here, and resume it.")] = None,
    overwrite: options.Overwrite = False,
    backend: options.BackendName = "auto",
    threads: options.Threads = None,
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Reconstruct a scan. Several files become channels in the order given."""
    settings = _settings(setting or [], strength=strength, iterations=iterations, dictionary=dictionary)
    atoms = settings.pop("dictionary", None)
    jobs.reconstruct(
        files, output, _method(method, settings), grid=_grid(size, pixel, slices, slice_spacing, height),
        dictionary=atoms and str(atoms),
        checkpoint=checkpoint, overwrite=overwrite, backend=backend, threads=threads, workers=workers,
        scheduler=scheduler, say=options.say, **scan_settings,
    )  # fmt: skip
