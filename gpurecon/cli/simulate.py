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
        str, typer.Option(help="thorax (8 bins, iodine), gold-mouse (13 bins), cone or helix (6 bins).")
    ] = "thorax",
    views: Annotated[int | None, typer.Option(help="By default the protocol's own.")] = None,
    photons: Annotated[float | None, typer.Option(help="For each ray, over all bins.")] = None,
    size: Annotated[int | None, typer.Option(help="Pixels across.", max=4096)] = None,
    seed: Annotated[int, typer.Option(help="Of the fine structure and the noise.")] = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate one of the paper's two scans, or a cone-beam one."""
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
