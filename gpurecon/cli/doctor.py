"""gpurecon doctor"""

from pathlib import Path
from typing import Annotated

import typer

from gpurecon import jobs
from gpurecon.cli import options


def doctor(
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Also write the report to this .txt.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Check and time each backend on this machine. Send the report with any bug, or from any GPU."""
    if not jobs.doctor(output=output, overwrite=overwrite, say=options.say):
        raise typer.Exit(1)
