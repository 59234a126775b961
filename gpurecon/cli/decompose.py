"""gpurecon decompose"""

import re
from pathlib import Path
from typing import Annotated

import typer

from gpurecon import jobs
from gpurecon.cli import options
from gpurecon.errors import InputError


def _region(text: str) -> tuple[str, tuple[slice, slice]]:
    if not (match := re.fullmatch(r"(.+)=(\d{1,9}):(\d{1,9}),(\d{1,9}):(\d{1,9})", text)):
        raise InputError(
            f"--region must be NAME=TOP:BOTTOM,LEFT:RIGHT, such as bone=40:45,90:96; got {text!r}"
        )
    top, bottom, left, right = map(int, match.groups()[1:])
    return match[1], (slice(top, bottom), slice(left, right))


def decompose(
    image: Annotated[Path, typer.Argument(help="A reconstruction, or any (channels, rows, columns) array.")],
    output: options.Outputs,
    materials: Annotated[
        str | None, typer.Option(help="Names or formulas: 'soft tissue,bone,iodine'.")
    ] = None,
    basis: Annotated[
        Path | None, typer.Option(help="Or a file from `basis`, or with a (channels, materials) matrix.")
    ] = None,
    region: Annotated[
        list[str] | None, typer.Option(help="Or, for each material, its pixels: bone=40:45,90:96.")
    ] = None,
    bins: Annotated[str | None, typer.Option(help="Bin edges in keV, if the image lacks them.")] = None,
    kvp: Annotated[
        float | None, typer.Option(help="The tube's voltage; by default the last bin edge.")
    ] = None,
    filters: options.Filters = None,
    unit: Annotated[str | None, typer.Option(help="mg/mL or fraction; with --kev, 1/mm or HU.")] = None,
    kev: options.Kev = None,
    weighted: Annotated[bool, typer.Option(help="Weight channels by their noise, where it is known.")] = True,
    dataset: options.Dataset = None,
    window: options.Window = None,
    overwrite: options.Overwrite = False,
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Turn a spectral image into material maps, or into a monoenergetic image."""
    names = None if materials is None else [name.strip() for name in materials.split(",")]
    jobs.decompose(
        image,
        output,
        materials=names,
        basis=basis,
        regions=dict(map(_region, region or [])) or None,
        bins=bins,
        kvp=kvp,
        filters_mm=options.filters_mm(filters),
        unit=unit,
        kev=kev,
        weighted=weighted,
        dataset=dataset,
        window=window,
        overwrite=overwrite,
        workers=workers,
        scheduler=scheduler,
        say=options.say,
    )
