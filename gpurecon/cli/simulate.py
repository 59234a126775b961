"""gpurecon simulate"""

from pathlib import Path
from typing import Annotated

import typer

import gpurecon as gr
from gpurecon import io
from gpurecon.cli import options, report
from gpurecon.errors import check_choice
from gpurecon.io.image import channel_labels

_PROTOCOLS = {"thorax": gr.simulate.mouse_thorax, "gold-mouse": gr.simulate.gold_mouse}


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
    io.check_output(output, overwrite, io.HDF5_SUFFIXES)
    if truth:
        io.check_output(truth, overwrite)
        options.check_outputs([truth], [output], overwrite)
    given: dict = {"views": views, "photons": photons, "size": size, "seed": seed}
    make = _PROTOCOLS[check_choice("--protocol", protocol, _PROTOCOLS)]
    made = make(**{name: value for name, value in given.items() if value is not None})
    print(f"scan: {made.scan.channels} channels; {report.describe_geometry(made.scan.geometry)}")
    print(f"its truth lies on the grid --size {made.grid.size} --pixel {made.grid.pixel:.10g}")
    options.write_outputs(made.scan, [output], overwrite)
    if truth:
        names = channel_labels(made.scan, made.scan.channels)
        options.write_outputs(gr.Image(made.truth, names, pixel=made.grid.pixel), [truth], overwrite)
