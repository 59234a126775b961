"""gpurecon compare"""

from pathlib import Path
from typing import Annotated

import typer

from gpurecon import jobs
from gpurecon.cli import options


def compare(
    files: Annotated[list[Path], typer.Argument(help="One or more images, and last their reference.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Draw them side by side in this .png.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Give RMSE, SSIM and FSIM against a reference, for each channel."""
    jobs.compare(files[:-1], files[-1], picture=output, overwrite=overwrite, say=options.say)
