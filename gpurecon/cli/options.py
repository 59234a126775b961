"""Flags that several commands share."""

import functools
import inspect
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from gpurecon.errors import InputError
from gpurecon.geometry import Grid
from gpurecon.readers.text import parse_number

say = functools.partial(print, flush=True)

Outputs = Annotated[
    list[Path],
    typer.Option(
        "--output",
        "-o",
        help="OUT.h5 keeps everything, OUT.tif is for Fiji, OUT.nii for 3D Slicer, OUT.npy holds the "
        "values, and OUT.png is a picture. May be repeated. "
        "OUT.zarr streams a volume of any size, and resumes.",
    ),
]
Window = Annotated[
    str | None,
    typer.Option(help="BLACK,WHITE of a .png, in the image's unit. By default it shows the object."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace outputs that exist.")]
BackendName = Annotated[str, typer.Option(help="auto, cuda, numba or numpy.")]
Threads = Annotated[int | None, typer.Option(help="CPU threads; all cores by default.")]
WorkerCount = Annotated[
    int | None,
    typer.Option(help="Processes to share the slices; at most one for each GPU."),
]
Scheduler = Annotated[
    str | None,
    typer.Option(help="Or the address of a Dask scheduler."),
]
Size = Annotated[str | None, typer.Option(help="Pixels across, or ROWSxCOLUMNS.")]
Pixel = Annotated[float | None, typer.Option(help="The pixel size in mm.")]
Slices = Annotated[int | None, typer.Option(help="Of a cone; by default all that it sees.")]
SliceSpacing = Annotated[float | None, typer.Option(help="In mm; by default the pixel size.")]
Height = Annotated[float, typer.Option(help="The z in mm on which the slices are centred.")]
Middle = Annotated[
    str | None, typer.Option(help="With --size, a region's middle: mm right of the axis, and above it.")
]
Slab = Annotated[int | None, typer.Option(help="Stream a cone in overlapping slabs of so many slices.")]
Memory = Annotated[
    str | None, typer.Option(help="The most that each process of a streamed run may use, such as 4GB.")
]
Strength = Annotated[float | None, typer.Option(help="Above 1 is smoother; below keeps more detail.")]
Filters = Annotated[
    list[str] | None, typer.Option("--filter", help="Such as Cu=0.1; by default Al=1. May be repeated.")
]
Dataset = Annotated[str | None, typer.Option(help="The array to read, if the file has several.")]
Labels = Annotated[Path | None, typer.Option(help="A label image, as from Fiji or napari; 0 is no region.")]
Solvent = Annotated[str, typer.Option(help="What the agents are dissolved in.")]
Kev = Annotated[float | None, typer.Option(help="Write a monoenergetic image at this energy instead.")]
ScanFiles = Annotated[
    list[Path],
    typer.Argument(
        help="MATLAB, HDF5, TIFF, .npy or .npz files, folders of TIFF or PNG, a lab scanner's header or "
        "folder, or a .toml description."
    ),
]

_SCAN_FLAGS: dict[str, tuple[Any, str]] = {
    # Geometry, where the files lack it
    "angles": (str, "0:360 (end left out), 0..180 (end included), 0:360:0.5, a file, or a dataset."),
    "angle_lines": (str, "The angles that belong to the views, as START:STOP from 0."),
    "angle_column": (str, "The column of a table that holds them: its name, or its number from 0."),
    "angle_unit": (str, "deg or rad."),
    "reverse": (bool, "The scan turned the other way. Found from the scan if not given."),
    "beam": (str, "parallel, fan, curved, cone or curved-cone."),
    "pitch": (str, "From one detector cell to the next, in mm."),
    "source_to_axis": (str, "In mm."),
    "source_to_detector": (str, "In mm."),
    "offset": (str, "The detector's offset in mm, or auto. Estimated if nothing states it."),
    "centre": (str, "In place of --offset: the column of the rotation axis, from 0."),
    "row_pitch": (str, "Of a cone: from one detector row to the next, in mm. By default the pitch."),
    "row_offset": (str, "Of a cone: the detector's middle above the central ray, in mm."),
    "roll": (str, "Of a cone: the detector's roll in degrees, or auto. Estimated if nothing states it."),
    "heights": (str, "Of a helix: each view's height in mm, given like --angles."),
    "slant": (str, "Of a cone: degrees by which the detector's higher cells are turned from the source."),
    "tilt": (str, "Of a cone: degrees by which the detector's higher rows are turned from the source."),
    "lean": (str, "Of a cone: degrees by which the axis's top leans from the source, as in laminography."),
    "axis_shift": (str, "Of a cone: the mm by which the axis was moved towards higher cells."),
    "shifts": (str, "A table of the detector's mm across and up in each view; or auto, to find drift."),
    "vectors": (str, "A table of 12 numbers for each view, as ASTRA's cone_vec, in place of all the above."),
    # Contents
    "dataset": (str, "The array to read in an HDF5, MATLAB or .npz file."),
    "axes": (str, "The array's axes in order, such as views,rows,detectors or channels,views,detectors."),
    "values": (str, "counts, transmission or line-integrals."),
    "flat": (
        list[str],
        "The open beam: numbers, files, a dataset, or air. Repeat it for one file per channel.",
    ),
    "dark": (list[str], "The reading with no beam, given like --flat."),
    "bins": (str, "The energy bins' edges in keV, such as 20,33,50."),
    "thresholds": (bool, "Each channel counts all photons above its threshold."),
    "alternate": (int, "The views take turns among this many channels, such as two voltages."),
    "top_first": (bool, "The pictures' first row is their top. Without this they give a mirror image."),
    # Preparation
    "rows": (str, "The detector rows to use: 67, or START:STOP:STEP."),
    "views": (str, "The views to use, such as ::8."),
    "binning": (int, "Join this many detector cells; for a cone, rows too."),
    "rings": (
        bool,
        "Filter stripes from the sinogram, as FBP needs. --no-rings also stops the default fitting them.",
    ),
    "repair": (bool, "Mask faulty readings and scale each view by its air; on by default."),
    "line_up": (bool, "Move channels back onto the first; by default for up to 4 that have no --bins."),
}


def scan_settings_in(values: dict[str, Any]) -> dict[str, Any]:
    """Among a command's parsed arguments."""
    settings = {name: values[name] for name in _SCAN_FLAGS if values[name] not in ([], ())}
    return {name: list(value) if isinstance(value, tuple) else value for name, value in settings.items()}


def with_scan_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command a flag for each setting of a scan. It receives them together, as `scan_settings`."""
    flags = {}
    for name, (kind, text) in _SCAN_FLAGS.items():
        spelling = "--" + name.replace("_", "-")
        spelling += f"/--no-{spelling[2:]}" if name in ("repair", "rings", "reverse", "line_up") else ""
        flags[name] = Annotated[kind | None, typer.Option(spelling, help=text)]

    @functools.wraps(command)
    def flagged(**values: Any) -> None:
        others = {name: value for name, value in values.items() if name not in flags}
        command(scan_settings=scan_settings_in(values), **others)

    own = [each for each in inspect.signature(command).parameters.values() if each.name != "scan_settings"]
    added = [
        inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=a)
        for n, a in flags.items()
    ]
    flagged.__signature__ = inspect.Signature(own + added)  # type: ignore[attr-defined]
    flagged.__annotations__ = {each.name: each.annotation for each in own + added}
    return flagged


def filters_mm(filters: list[str] | None, kvp: float | None = None) -> dict[str, float] | None:
    """Those in the beam at this voltage. Two of one material add up."""
    thickness: dict[str, float] = {}
    for text in filters or ():
        voltage, name, mm = parsed_filter(text)
        if voltage is not None and kvp is None:
            raise InputError(f"--filter {text} is for one of several voltages, which only `model` has")
        if voltage in (None, kvp):
            thickness[name] = thickness.get(name, 0) + mm
    return thickness or None


def parsed_filter(text: str) -> tuple[float | None, str, float]:
    """[KV:]MATERIAL=MM"""
    where, _, amount = text.partition("=")
    kv, colon, name = where.rpartition(":")
    voltage = parse_number(kv)
    mm = parse_number(amount)
    if mm is None or mm < 0 or (colon and voltage is None):
        raise InputError(f"--filter must be MATERIAL=MM, such as Al=1.5, or KV:MATERIAL=MM; got {text}")
    return voltage, name.strip(), mm


def value_of(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text.lower()}")["value"]
    except (ValueError, RecursionError):
        return text


def grid_of(size: str | None, pixel: float | None, *along_z: Any, middle: str | None = None) -> Grid:
    place = [parse_number(part) for part in (middle or "0,0").split(",")]
    if len(place) != 2 or None in place:
        raise InputError(f"--middle must be X,Y in mm, such as 2.5,-1; got {middle!r}")
    sides = [value_of(side) for side in size.lower().replace("x", ",").split(",")] if size else [None]
    return Grid(sides[0] if len(sides) == 1 else sides, pixel, *along_z, middle=place)  # type: ignore[arg-type, misc]
