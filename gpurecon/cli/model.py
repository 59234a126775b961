"""gpurecon model"""

from pathlib import Path
from typing import Annotated, Any

import typer

from gpurecon import jobs
from gpurecon.cli import options
from gpurecon.errors import InputError


def _filters_for_each(filters: list[str] | None, voltages: list[float]) -> list[dict[str, float] | None]:
    for text in filters or ():
        if options.parsed_filter(text)[0] not in (None, *voltages):
            raise InputError(f"--filter {text} is for a voltage that is not among those of --kvp")
    return [options.filters_mm(filters, voltage) for voltage in voltages]


@options.with_scan_flags
def model(
    output: Annotated[Path, typer.Option("--output", "-o", help="MODEL.h5")],
    kvp: Annotated[
        list[float], typer.Option(help="The tube's voltage. Without --bins, repeat it for each channel.")
    ],
    scan_settings: dict[str, Any],
    filters: Annotated[
        list[str] | None,
        typer.Option("--filter", help="Such as Cu=0.1, or 140:Sn=0.4 at one voltage; by default Al=1."),
    ] = None,
    anode_angle: Annotated[float | None, typer.Option(help="In degrees; by default 12.")] = None,
    target: Annotated[str, typer.Option(help="The anode's metal: W, Mo, Rh, Ag, Cu, Cr or Au.")] = "W",
    transmission: Annotated[float | None, typer.Option(help="A transmission target's micrometres.")] = None,
    response: Annotated[
        Path | None, typer.Option(help="A (recorded, incident) matrix; index k is k + 1 keV.")
    ] = None,
    blur: Annotated[float | None, typer.Option(help="Or the response's standard deviation in keV.")] = None,
    tail: Annotated[float | None, typer.Option(help="And the share of photons that lose energy.")] = None,
    dead_time: Annotated[float | None, typer.Option(help="In ns, after each count.")] = None,
    view_time: Annotated[float | None, typer.Option(help="With --dead-time, one view's ms.")] = None,
    air_scans: Annotated[
        Path | None,
        typer.Option(help="Or a table: the tube's current, then each channel's counts in a view."),
    ] = None,
    slabs: Annotated[
        Path | None,
        typer.Option(
            help="A table: each material's mm, then each channel's line integral, or a column `file`."
        ),
    ] = None,
    vials: Annotated[
        Path | None, typer.Option(help="Or a table: x, y and radius, or label; and each agent's mg/mL.")
    ] = None,
    vial_scan: Annotated[list[Path] | None, typer.Option(help="With --vials, their scan's files.")] = None,
    labels: options.Labels = None,
    solvent: options.Solvent = "water",
    size: options.Size = None,
    pixel: options.Pixel = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Describe what a scanner's channels count, and calibrate that with slabs or vials."""
    bins = scan_settings.pop("bins")
    jobs.model(
        output,
        kvp=kvp,
        filters_mm=_filters_for_each(filters, kvp),
        bins=bins,
        response=response,
        blur_kev=blur,
        tail=tail,
        slabs=slabs,
        anode_angle_deg=anode_angle,
        target=target,
        transmission_um=transmission,
        dead_time_ns=dead_time,
        view_ms=view_time,
        air_scans=air_scans,
        vials=vials,
        vial_scan=vial_scan,
        labels=labels,
        solvent=solvent,
        grid=options.grid_of(size, pixel),
        overwrite=overwrite,
        say=options.say,
        **scan_settings,
    )
