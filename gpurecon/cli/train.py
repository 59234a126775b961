"""gpurecon train"""

from pathlib import Path
from typing import Annotated

import typer

from gpurecon import jobs
from gpurecon.cli import options


def train(
    image: Annotated[
        Path, typer.Argument(help="A good image of a like object; of a stack, its middle slice.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The dictionary, as .h5.")],
    dataset: Annotated[str | None, typer.Option(help="The array to read, if the file has several.")] = None,
    atoms: Annotated[int, typer.Option(help="How many atoms to learn.")] = 1024,
    patch: Annotated[int, typer.Option(help="Pixels across a patch.")] = 8,
    depth: Annotated[int, typer.Option(help="Slices in a patch; above 1 it learns from a whole volume.")] = 1,
    sparsity: Annotated[int, typer.Option(help="Atoms for each patch while training.")] = 5,
    seed: Annotated[int, typer.Option(help="Of the first atoms.")] = 0,
    overwrite: options.Overwrite = False,
    backend: options.BackendName = "auto",
    threads: options.Threads = None,
) -> None:
    """Learn a dictionary for `reconstruct --dictionary`. Without one, each scan teaches its own."""
    jobs.train(
        image,
        output,
        dataset=dataset,
        overwrite=overwrite,
        say=options.say,
        atoms=atoms,
        patch=patch,
        depth=depth,
        sparsity=sparsity,
        seed=seed,
        backend=backend,
        threads=threads,
    )
