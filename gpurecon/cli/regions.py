"""gpurecon regions"""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from gpurecon import jobs
from gpurecon.cli import options
from gpurecon.errors import InputError
from gpurecon.metrics.regions import Circle
from gpurecon.readers.text import parse_number


def _circles(texts: list[str]) -> dict[str, Circle]:
    circles = {}
    for text in texts:
        name, _, place = text.rpartition("=")
        run = re.fullmatch(r"(.*),\s*(\d{1,9}):(\d{1,9})", place)
        numbers: list[Any] = [parse_number(part) for part in (run[1] if run else place).split(",")]
        if not name or name in circles or len(numbers) != 3 or None in numbers:
            raise InputError(
                f"each --circle must be NAME=X,Y,RADIUS in pixels, with its own name and perhaps "
                f",START:STOP for its slices; got {text!r}"
            )
        slices = (int(run[2]), int(run[3])) if run else None
        circles[name] = Circle(column=numbers[0], row=numbers[1], radius=numbers[2], slices=slices)
    return circles


def regions(
    image: Annotated[Path, typer.Argument(help="Material maps, or any image.")],
    output: Annotated[Path | None, typer.Option("--output", "-o", help="TABLE.csv")] = None,
    circle: Annotated[
        list[str] | None,
        typer.Option(help="NAME=X,Y,RADIUS[,START:STOP] in pixels and slices. May be repeated."),
    ] = None,
    labels: options.Labels = None,
    dataset: options.Dataset = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Tabulate each region's mean and standard deviation, and any error bars."""
    jobs.regions(
        image,
        output,
        circles=_circles(circle or []),
        labels=labels,
        dataset=dataset,
        overwrite=overwrite,
        say=options.say,
    )
