"""gpurecon model"""

from pathlib import Path
from typing import Annotated

import typer

from gpurecon import jobs
from gpurecon.cli import options


def model(
    output: Annotated[Path, typer.Option("--output", "-o", help="MODEL.h5")],
    kvp: Annotated[
        list[float], typer.Option(help="The tube's voltage. Without --bins, repeat it for each channel.")
    ],
    filters: options.Filters = None,
    bins: Annotated[str | None, typer.Option(help="The bins' edges in keV, such as 20,33,50.")] = None,
    response: Annotated[
        Path | None, typer.Option(help="A (recorded, incident) matrix; index k is k + 1 keV.")
    ] = None,
    blur: Annotated[float | None, typer.Option(help="Or the response's standard deviation in keV.")] = None,
    tail: Annotated[float | None, typer.Option(help="And the share of photons that lose energy.")] = None,
    slabs: Annotated[
        Path | None, typer.Option(help="A table: each material's mm, then each channel's line integral.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Describe what a scanner's channels count, and calibrate that with slabs."""
    jobs.model(
        output,
        kvp=kvp,
        filters_mm=options.filters_mm(filters),
        bins=bins,
        response=response,
        blur_kev=blur,
        tail=tail,
        slabs=slabs,
        overwrite=overwrite,
        say=options.say,
    )
