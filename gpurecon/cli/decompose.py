"""gpurecon decompose"""

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import gpurecon as gr
from gpurecon.cli import options
from gpurecon.errors import InputError
from gpurecon.io import formats, text
from gpurecon.io.description import Description
from gpurecon.materials.maps import MapSettings


def _from_materials(names: str, bins: Any, kvp: float | None, filters: list[str]) -> gr.Basis:
    if bins is None:
        raise InputError("the image does not state its energy bins; give their edges with --bins 20,33,50")
    thickness = {name: text.parse_number(mm) for name, _, mm in (each.partition("=") for each in filters)}
    if None in thickness.values():
        raise InputError(f"--filter must be MATERIAL=MM, such as Al=1.5; got {', '.join(filters)}")
    tube: Any = thickness or None
    kvp = kvp or bins[-1]
    print(f"spectrum: a tube at {kvp:g} kV behind {' '.join(filters) or 'Al=1'} (--kvp, --filter)")
    spectrum = gr.Spectrum.tube(kvp, tube)
    return gr.Basis.from_materials([name.strip() for name in names.split(",")], bins, spectrum)


def _from_file(path: Path) -> Any:
    if path.suffix.lower() in (".txt", ".csv", ".tsv"):
        table = text.read_table(path)
        return gr.Basis(table.values, tuple(table.names)) if table.names else table.values
    return formats.open_array(path, usual=("basis",)).whole()


def _from_regions(regions: list[str], image: np.ndarray) -> gr.Basis:
    masks = {}
    for region in regions:
        if not (match := re.fullmatch(r"(.+)=(\d+):(\d+),(\d+):(\d+)", region)):
            raise InputError(
                f"--region must be NAME=TOP:BOTTOM,LEFT:RIGHT, such as bone=40:45,90:96; got {region!r}"
            )
        top, bottom, left, right = map(int, match.groups()[1:])
        masks[match[1]] = np.zeros(image.shape[-2:], bool)
        masks[match[1]][top:bottom, left:right] = True
    return gr.Basis.from_regions(image, masks)


def _opened(path: Path, dataset: str | None) -> tuple[gr.Image, Any, Any]:
    """The image, or a volume's typical slice; and its bins and its channels' noise, where they are known."""
    if options.is_volume(path):
        volume = gr.open_volume(path)
        return (
            volume.typical_image(),
            volume.plan.get("bin_edges_kev"),
            volume.plan.get("method", {}).get("noise"),
        )
    if formats.format_of(path) == "gpurecon result":
        result = gr.load_result(path)
        return gr.Image.of(result), result.bin_edges_kev, getattr(result.method, "noise", None)
    return gr.load_image(path, dataset), None, None


def decompose(
    image: Annotated[Path, typer.Argument(help="A reconstruction, or any (channels, rows, columns) array.")],
    output: options.Outputs,
    materials: Annotated[
        str | None, typer.Option(help="Names or formulas: 'soft tissue,bone,iodine'.")
    ] = None,
    basis: Annotated[Path | None, typer.Option(help="Or a (channels, materials) matrix in a file.")] = None,
    region: Annotated[
        list[str] | None, typer.Option(help="Or, for each material, its pixels: bone=40:45,90:96.")
    ] = None,
    bins: Annotated[str | None, typer.Option(help="Bin edges in keV, if the image lacks them.")] = None,
    kvp: Annotated[
        float | None, typer.Option(help="The tube's voltage; by default the last bin edge.")
    ] = None,
    filters: Annotated[
        list[str] | None, typer.Option("--filter", help="Such as Cu=0.1; by default Al=1.")
    ] = None,
    unit: Annotated[str | None, typer.Option(help="mg/mL or fraction; with --kev, 1/mm or HU.")] = None,
    kev: Annotated[
        float | None, typer.Option(help="Write a monoenergetic image at this energy instead.")
    ] = None,
    weighted: Annotated[bool, typer.Option(help="Weight channels by their noise, where it is known.")] = True,
    dataset: Annotated[str | None, typer.Option(help="The array to read, if the file has several.")] = None,
    overwrite: options.Overwrite = False,
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Turn a spectral image into material maps, or into a monoenergetic image."""
    volume = options.check_outputs(output, [image], overwrite)
    if [materials, basis, region or None].count(None) != 2:
        raise InputError("say what to look for, with one of --materials, --basis and --region")
    if not volume and (workers is not None or scheduler is not None):
        raise InputError("--workers and --scheduler share out the slices of a volume; use -o OUT.zarr")
    if volume and not options.is_volume(image):
        raise InputError("a .zarr output needs a .zarr input; use .h5 or .tif")
    opened, stated_bins, noise = _opened(image, dataset)
    if opened.unit != "1/mm":
        raise InputError(f"{image} is in {opened.unit}; decomposition needs attenuation in 1/mm")
    if materials is not None:
        found = _from_materials(
            materials, Description.of({"bins": bins}).bins or stated_bins, kvp, filters or []
        )
    else:
        found = _from_file(basis) if basis else _from_regions(region or [], opened.middle)
    unit = unit or ("1/mm" if kev is not None else "mg/mL" if materials else "fraction")
    settings = MapSettings.of(found, noise if weighted else None, unit, kev)

    if volume:
        maps = gr.decompose_volume(
            image, volume, found, noise=settings.noise, unit=unit, kev=kev, workers=workers,
            scheduler=scheduler, overwrite=overwrite,
        ).typical_image()  # fmt: skip
    else:
        whole = gr.open_volume(image).image() if options.is_volume(image) else opened
        maps = replace(whole, values=settings.apply(whole.values), names=settings.names, unit=unit)
    print(f"{', '.join(maps.names)}, in {unit}")
    options.write_outputs(maps, output, overwrite)
