"""gpurecon reconstruct"""

import dataclasses
import shutil
import time
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

import gpurecon as gr
from gpurecon.cli import options, report
from gpurecon.errors import InputError, check_choice
from gpurecon.methods import METHODS, Method
from gpurecon.volume.reconstruction import gathered


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text.lower()}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _method(name: str, assignments: list[str], **named: Any) -> Method:
    kind = METHODS[check_choice("--method", name.lower(), METHODS)]
    settings = {key: value for key, value in named.items() if value is not None}
    for key, _, text in (assignment.partition("=") for assignment in assignments):
        settings[key.strip().replace("-", "_")] = _value(text.strip())
    known = [field.name for field in dataclasses.fields(kind)]
    if unknown := [key for key in settings if key not in known]:
        raise InputError(f"{name} has no setting {unknown[0]!r}; it has {', '.join(known)}")
    if "dictionary" in settings:
        settings["dictionary"] = gr.Dictionary.load(str(settings["dictionary"]))
    return kind(**settings)


def _grid(size: str | None, pixel: float | None) -> gr.Grid:
    sides = [_value(side) for side in size.lower().replace("x", ",").split(",")] if size else [None]
    return gr.Grid(sides[0] if len(sides) == 1 else sides, pixel)  # type: ignore[arg-type]


@options.with_scan_flags
def reconstruct(
    files: options.ScanFiles,
    output: options.Outputs,
    scan_settings: dict[str, Any],
    method: Annotated[str, typer.Option(help=", ".join(METHODS) + ".")] = "l0tdl",
    size: Annotated[str | None, typer.Option(help="Pixels across, or ROWSxCOLUMNS.")] = None,
    pixel: Annotated[float | None, typer.Option(help="The pixel size in mm.")] = None,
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
    """Reconstruct a scan. Several files become channels in the order given; detector rows, slices."""
    volume = options.check_outputs(output, [*files, *filter(None, (dictionary, checkpoint))], overwrite)
    streamed = volume is not None or workers is not None or scheduler is not None
    if streamed and checkpoint:
        raise InputError("a run on workers or to .zarr resumes by itself; leave out --checkpoint")
    chosen = _method(method, setting or [], strength=strength, iterations=iterations, dictionary=dictionary)
    running: dict[str, Any] = {"grid": _grid(size, pixel), "backend": backend, "threads": threads}
    opened = gr.open_source(*files, **scan_settings)
    options.check_distinct(output, opened.files)
    source, sample = report.examine(opened, asked_for_auto=scan_settings["offset"] == "auto")
    began = time.perf_counter()
    if not streamed:
        scan = source.scan()
        print(f"repairs: {scan.repairs}", flush=True)
        result = gr.reconstruct(scan, chosen, checkpoint=checkpoint, **running)
        print(
            f"{chosen.name}: {result.image.shape} on {result.backend} in {time.perf_counter() - began:.1f} s"
        )
        options.write_outputs(result, output, overwrite)
        return

    print(f"repairs in {sample.slices} sampled slice(s): {sample.repairs}", flush=True)
    path = volume or output[0].with_suffix(".partial.zarr")
    made = gr.reconstruct_volume(
        source, path, chosen, workers=workers, scheduler=scheduler, overwrite=overwrite, **running
    )
    print(f"{chosen.name}: {len(made)} slice(s) in {time.perf_counter() - began:.1f} s")
    options.write_outputs(made.typical_image() if volume else gathered(made, source), output, overwrite)
    if not volume:
        shutil.rmtree(path)
