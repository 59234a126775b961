"""gpurecon demo"""

import time
from pathlib import Path
from typing import Annotated

import typer

import gpurecon as gr
from gpurecon import io
from gpurecon.cli import options, report
from gpurecon.io.image import write_figure


def _free_name() -> Path:
    names = (Path(f"gpurecon-demo{f'-{count}' if count > 1 else ''}.png") for count in range(1, 10**6))
    return next(name for name in names if not name.exists())


def demo(
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="By default gpurecon-demo.png.")
    ] = None,
    overwrite: options.Overwrite = False,
    backend: options.BackendName = "auto",
) -> None:
    """Simulate a low-dose scan, reconstruct it and draw the result. It needs no data and no GPU."""
    picture = io.check_output(output or _free_name(), overwrite, (".png",))
    print("Simulating a mouse's chest: 8 energy bins, 80 views, 5000 photons per ray.", flush=True)
    made = gr.simulate.mouse_thorax(views=80)
    print("Reconstructing. The first run also compiles the kernels.", flush=True)
    began = time.perf_counter()
    result = gr.reconstruct(made.scan, grid=made.grid, backend=backend)
    print(f"l0TDL took {time.perf_counter() - began:.1f} s on {result.backend}. RMSE is in 1/mm.")
    plain = gr.reconstruct(made.scan, gr.FBP("hann"), grid=made.grid, backend=backend)
    report.print_scores({"FBP": plain.image, "l0TDL": result.image}, made.truth)
    write_figure(gr.plot.compare({"Truth": made.truth, "FBP": plain, "ℓ0TDL": result}), picture, overwrite)
    print(f"wrote {picture}")
