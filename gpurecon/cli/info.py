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
    overwrite: options.Overwrite = False,
) -> None:
    """Say what is in a scan's files, or in one that gpurecon made."""
    jobs.info(files, picture=output, overwrite=overwrite, say=options.say, **scan_settings)
