"""gpurecon info"""

from pathlib import Path
from typing import Annotated, Any

import typer

from gpurecon import jobs
from gpurecon.cli import options


@options.with_scan_flags
def info(
    files: options.ScanFiles,
    scan_settings: dict[str, Any],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Draw the sinogram in this .png.")
    ] = None,
    residual: Annotated[
        Path | None,
        typer.Option(help="Draw in this .png what an image of the middle slice leaves unexplained."),
    ] = None,
    sweep: Annotated[
        Path | None, typer.Option(help="Draw the middle slice at nine offsets in this .png.")
    ] = None,
    window: options.Window = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Say what is in a scan's files, or in one that gpurecon made."""
    jobs.info(
        files,
        picture=output,
        residual=residual,
        sweep=sweep,
        window=window,
        overwrite=overwrite,
        say=options.say,
        **scan_settings,
    )
