"""gpurecon reconstruct"""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

from gpurecon import jobs
from gpurecon.cli import options
from gpurecon.errors import InputError, check_choice
from gpurecon.methods import METHODS, Method


def _settings(assignments: list[str], **named: Any) -> dict[str, Any]:
    settings = {key: value for key, value in named.items() if value is not None}
    for key, _, text in (assignment.partition("=") for assignment in assignments):
        settings[key.strip().replace("-", "_")] = options.value_of(text.strip())
    return settings


def _method(name: str, settings: dict[str, Any]) -> Method:
    kind = METHODS[check_choice("--method", name.lower(), METHODS)]
    known = [field.name for field in dataclasses.fields(kind)]
    if unknown := [key for key in settings if key not in known]:
        raise InputError(f"{name} has no setting {unknown[0]!r}; it has {', '.join(known)}")
    return kind(**settings)


@options.with_scan_flags
def reconstruct(
    files: options.ScanFiles,
    output: options.Outputs,
    scan_settings: dict[str, Any],
    method: Annotated[str, typer.Option(help=", ".join(METHODS) + ".")] = "l0tdl",
    size: options.Size = None,
    pixel: options.Pixel = None,
    slices: options.Slices = None,
    slice_spacing: options.SliceSpacing = None,
    height: options.Height = 0.0,
    middle: options.Middle = None,
    preview: Annotated[
        bool, typer.Option("--preview", help="Reconstruct only a small, binned version, for a first look.")
    ] = False,
    beam_hardening: Annotated[
        bool,
        typer.Option("--beam-hardening", help="Take out the cupping of an object of mostly one material."),
    ] = False,
    start: Annotated[Path | None, typer.Option(help="An image on the same grid to start from.")] = None,
    strength: options.Strength = None,
    iterations: Annotated[int | None, typer.Option(help="By default, until the image settles.")] = None,
    dictionary: Annotated[
        Path | None, typer.Option(help="From `train`; by default learned from the scan.")
    ] = None,
    setting: Annotated[
        list[str] | None, typer.Option("--set", help="Any setting of the method, such as window=hann.")
    ] = None,
    checkpoint: Annotated[Path | None, typer.Option(help="Save one slice's run here, and resume it.")] = None,
    window: options.Window = None,
    overwrite: options.Overwrite = False,
    backend: options.BackendName = "auto",
    threads: options.Threads = None,
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
    slab: options.Slab = None,
    memory: options.Memory = None,
) -> None:
    """Reconstruct a scan. Several files become channels in the order given."""
    settings = _settings(setting or [], strength=strength, iterations=iterations, dictionary=dictionary)
    atoms = settings.pop("dictionary", None)
    jobs.reconstruct(
        files,
        output,
        _method(method, settings),
        grid=options.grid_of(size, pixel, slices, slice_spacing, height, middle=middle),
        dictionary=atoms and str(atoms),
        checkpoint=checkpoint,
        window=window,
        overwrite=overwrite,
        backend=backend,
        threads=threads,
        workers=workers,
        scheduler=scheduler,
        slab=slab,
        memory=memory,
        start=start,
        preview=preview,
        beam_hardening=beam_hardening,
        say=options.say,
        **scan_settings,
    )
