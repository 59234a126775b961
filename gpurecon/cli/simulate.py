"""gpurecon simulate"""

from pathlib import Path
from typing import Annotated

import typer

from gpurecon import jobs
from gpurecon.cli import options


def simulate(
    output: Annotated[Path, typer.Option("--output", "-o", help="The scan, as .h5.")],
    truth: Annotated[Path | None, typer.Option(help="Also write the true image here.")] = None,
    protocol: Annotated[
        str, typer.Option(help="thorax (8 bins, iodine) or gold-mouse (13 bins).")
    ] = "thorax",
    views: Annotated[int | None, typer.Option(help="640 for the thorax, 371 for the gold mouse.")] = None,
    photons: Annotated[float | None, typer.Option(help="For each ray, over all bins: 5000 or 50000.")] = None,
    size: Annotated[int | None, typer.Option(help="Pixels across: 256 or 512.", max=4096)] = None,
    seed: Annotated[int, typer.Option(help="Of the fine structure and the noise.")] = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate one of the paper's two scans."""
    jobs.simulate(
        output,
        truth=truth,
        protocol=protocol,
        views=views,
        photons=photons,
        size=size,
        seed=seed,
        overwrite=overwrite,
        say=options.say,
    )
