"""gpurecon compare"""

from pathlib import Path
from typing import Annotated

import typer

import gpurecon as gr
from gpurecon import io
from gpurecon.cli import options, report
from gpurecon.errors import InputError
from gpurecon.io.image import write_figure


def compare(
    files: Annotated[list[Path], typer.Argument(help="One or more images, and last their reference.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Draw them side by side in this .png.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Give RMSE, SSIM and FSIM against a reference, for each channel."""
    if len(files) < 2:
        raise InputError("compare needs at least one image, and then its reference")
    if output:
        io.check_output(output, overwrite, (".png",))
    *images, reference = (
        gr.open_volume(p).image() if options.is_volume(p) else gr.load_image(p) for p in files
    )
    named = dict(zip(map(str, files), images, strict=False))
    for name, image in named.items():
        if image.values.shape != reference.values.shape:
            raise InputError(
                f"{name} has shape {image.values.shape}, but {files[-1]} has {reference.values.shape}; "
                "reconstruct with the reference's --size and --pixel"
            )
        if image.pixel and reference.pixel and abs(image.pixel / reference.pixel - 1) > 1e-3:
            raise InputError(
                f"{name} has pixels of {image.pixel:g} mm, but {files[-1]} of {reference.pixel:g} mm"
            )
    print(f"RMSE is in {reference.unit}.")
    report.print_scores(
        {name: image.values for name, image in named.items()}, reference.values, images[0].names
    )
    if output:
        shown = {files[-1].name: reference.middle} | {name: image.middle for name, image in named.items()}
        write_figure(gr.plot.compare(shown, pixel=reference.pixel or images[0].pixel), output, overwrite)
        print(f"wrote {output}")
