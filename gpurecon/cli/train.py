"""gpurecon train"""

from pathlib import Path
from typing import Annotated

import typer

import gpurecon as gr
from gpurecon import io
from gpurecon.cli import options


def train(
    image: Annotated[
        Path, typer.Argument(help="A good image of a like object; of a stack, its middle slice.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The dictionary, as .h5.")],
    dataset: Annotated[str | None, typer.Option(help="The array to read, if the file has several.")] = None,
    atoms: Annotated[int, typer.Option(help="How many atoms to learn.")] = 1024,
    patch: Annotated[int, typer.Option(help="Pixels across a patch.")] = 8,
    sparsity: Annotated[int, typer.Option(help="Atoms for each patch while training.")] = 5,
    seed: Annotated[int, typer.Option(help="Of the first atoms.")] = 0,
    overwrite: options.Overwrite = False,
    backend: options.BackendName = "auto",
    threads: options.Threads = None,
) -> None:
    """Learn a dictionary for `reconstruct --dictionary`. Without one, each scan teaches its own."""
    io.check_output(output, overwrite, io.HDF5_SUFFIXES)
    options.check_outputs([output], [image], overwrite)
    example = (
        gr.open_volume(image).typical_image() if options.is_volume(image) else gr.load_image(image, dataset)
    )
    dictionary = gr.train_dictionary(
        example.middle,
        atoms=atoms,
        patch=patch,
        sparsity=sparsity,
        seed=seed,
        backend=backend,
        threads=threads,
    )
    dictionary.save(output, overwrite=overwrite)
    print(f"wrote {output}: {dictionary}")
