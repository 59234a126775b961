"""gpurecon demo"""

from pathlib import Path
from typing import Annotated

import typer

from gpurecon import jobs
from gpurecon.cli import options


def demo(
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="By default gpurecon-demo.png.")
    ] = None,
    cone: Annotated[bool, typer.Option("--cone", help="A cone-beam scan of a whole body.")] = False,
    overwrite: options.Overwrite = False,
    backend: options.BackendName = "auto",
) -> None:
    """Simulate a low-dose scan, reconstruct it and draw the result. It needs no data and no GPU."""
    jobs.demo(output, cone=cone, overwrite=overwrite, backend=backend, say=options.say)
