"""gpurecon basis"""

from pathlib import Path
from typing import Annotated

import typer

from gpurecon import jobs
from gpurecon.cli import options


def basis(
    image: Annotated[Path, typer.Argument(help="A reconstruction of the vials.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="BASIS.h5, for `decompose --basis`.")],
    vials: Annotated[Path, typer.Option(help="A table: x, y and radius, or label; and each agent's mg/mL.")],
    labels: options.Labels = None,
    solvent: options.Solvent = "water",
    dataset: options.Dataset = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit a basis to an image of vials of known concentration."""
    jobs.basis(
        image,
        output,
        vials=vials,
        labels=labels,
        solvent=solvent,
        dataset=dataset,
        overwrite=overwrite,
        say=options.say,
    )
