"""From a scanner's files to concentrations, and from an image to a table of its regions."""

import csv
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpurecon.errors import InputError, check_choice, check_number
from gpurecon.geometry import Grid
from gpurecon.io import check_output
from gpurecon.jobs.files import Name, as_paths, check_outputs, files_of, whole_image, write_outputs
from gpurecon.jobs.reconstruction import described_source, whole_scan
from gpurecon.jobs.report import Say, silently
from gpurecon.materials import MaterialMaps, ScannerModel, material, reconstruct_materials
from gpurecon.methods import L0TDL
from gpurecon.metrics.regions import RegionStatistics, region_statistics
from gpurecon.solver.settings import Regularised
from gpurecon.storage.writing import atomic_write, check_distinct


def materials(
    files: Name | Sequence[Name], outputs: Name | Sequence[Name], *, model: Name, materials: Sequence[str],
    method: Regularised | None = None, grid: Grid | None = None, kev: float | None = None, unit: str = "1/mm",
    overwrite: bool = False, backend: str = "auto", threads: int | None = None, say: Say = silently,
    **scan_settings: Any,
) -> MaterialMaps:  # fmt: skip
    """Read and align a scan as `reconstruct` does, and write its maps in mg/mL to .h5, .tif or .png files.

    model: a file from `ScannerModel.save`. The others are those of `gr.reconstruct_materials`.
    kev, unit: write the monoenergetic image at this energy instead, in "1/mm" or "HU".

    Returns the maps.
    """
    outputs, method = as_paths(outputs), method or L0TDL()
    if check_outputs(outputs, [*as_paths(files), Path(model)], overwrite):
        raise InputError("material maps are made in memory, and not streamed to .zarr; use .h5 or .tif")
    if check_choice("unit", unit, ("1/mm", "HU")) == "HU" or kev is not None:
        check_number("kev", kev, above=0)
    scanner, chosen = ScannerModel.load(model), [material(name) for name in materials]
    source = described_source(files, outputs, scan_settings, say)
    scan, began = whole_scan(source, method, grid, backend, say), time.perf_counter()
    maps = reconstruct_materials(
        scan, chosen, scanner, grid=grid, method=method, backend=backend, threads=threads
    )
    say(
        f"{', '.join(maps.names)} in mg/mL, on {maps.channels.backend} in {time.perf_counter() - began:.1f} s"
    )
    image = maps.as_image()
    if kev is not None:
        values = maps.monoenergetic(kev, unit)[..., None, :, :]
        image = replace(image, values=values, names=(f"{kev:g} keV",), unit=unit)
    write_outputs(image, outputs, overwrite, say)
    return maps


def regions(
    image: Name, output: Name | None = None, *, circles: Mapping[str, Any] | None = None,
    labels: Name | None = None, dataset: str | None = None, overwrite: bool = False, say: Say = silently,
) -> list[RegionStatistics]:  # fmt: skip
    """Each region's mean and standard deviation in each map or channel, as a table in the .csv file `output`.

    circles: {name: `gr.Circle`}. Or labels: a file with a label image.
    Returns what `gr.metrics.region_statistics` does.
    """
    check_distinct(as_paths(output), [*files_of(image), *files_of(labels)])
    paths = [check_output(path, overwrite, (".csv",)) for path in as_paths(output)]
    if bool(circles) == (labels is not None):
        raise InputError("give the regions with one of --circle and --labels")
    opened = whole_image(Path(image), dataset)
    found = region_statistics(opened.values, circles or whole_image(as_paths(labels)[0]).values)
    rows = [
        [each.region, name, f"{mean:.6g}", f"{spread:.6g}", opened.unit, each.pixels]
        for each in found
        for name, mean, spread in zip(opened.names, each.mean, each.spread, strict=True)
    ]
    for region, name, mean, spread, unit, pixels in rows:
        say(f"{region}, {name}: {mean} ± {spread} {unit} over {pixels} pixels")
    for path in paths:
        with (
            atomic_write(path, overwrite) as temporary,
            temporary.open("w", encoding="utf-8", newline="") as file,
        ):
            csv.writer(file).writerows([["region", "name", "mean", "spread", "unit", "pixels"], *rows])
        say(f"wrote {path}")
    return found
