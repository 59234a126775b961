"""gpurecon materials"""

from pathlib import Path
from typing import Annotated, Any

import typer

from gpurecon import jobs
from gpurecon.cli import options
from gpurecon.methods import L0TDL


@options.with_scan_flags
def materials(
    files: options.ScanFiles,
    output: options.Outputs,
    scan_settings: dict[str, Any],
    model: Annotated[Path, typer.Option(help="From `model`.")],
    materials: Annotated[str, typer.Option(help="Names or formulas: 'soft tissue,bone,iodine'.")],
    size: options.Size = None,
    pixel: options.Pixel = None,
    slices: options.Slices = None,
    slice_spacing: options.SliceSpacing = None,
    height: options.Height = 0.0,
    middle: options.Middle = None,
    strength: options.Strength = None,
    kev: options.Kev = None,
    unit: Annotated[str, typer.Option(help="With --kev, 1/mm or HU.")] = "1/mm",
    repeats: Annotated[
        int, typer.Option(help="More runs with fresh noise, such as 20, for the error bars of `regions`.")
    ] = 0,
    window: options.Window = None,
    overwrite: options.Overwrite = False,
    backend: options.BackendName = "auto",
    threads: options.Threads = None,
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
    slab: options.Slab = None,
    memory: options.Memory = None,
) -> None:
    """Reconstruct concentrations in mg/mL from a scan and its scanner's model."""
    jobs.materials(
        files,
        output,
        model=model,
        materials=[name.strip() for name in materials.split(",")],
        method=None if strength is None else L0TDL(strength=strength),
        grid=options.grid_of(size, pixel, slices, slice_spacing, height, middle=middle),
        kev=kev,
        unit=unit,
        repeats=repeats,
        window=window,
        overwrite=overwrite,
        backend=backend,
        threads=threads,
        workers=workers,
        scheduler=scheduler,
        slab=slab,
        memory=memory,
        say=options.say,
        **scan_settings,
    )
