"""From a scanner's files to concentrations, and from an image to a table of its regions."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError, check_choice, check_number
from gpurecon.geometry import Grid
from gpurecon.io import HDF5_SUFFIXES, check_output
from gpurecon.jobs.files import (
    Name,
    Window,
    as_paths,
    check_outputs,
    checked_window,
    files_of,
    label_values,
    whole_image,
    write_outputs,
)
from gpurecon.jobs.reconstruction import described_source, streamed, whole_scan
from gpurecon.jobs.report import Say, findings, silently
from gpurecon.jobs.running import check_running
from gpurecon.materials import MaterialMaps, ScannerModel, material, reconstruct_materials
from gpurecon.materials.from_scan import check_repeats, checked_materials
from gpurecon.materials.suitability import repeat_doubts
from gpurecon.methods import L0TDL
from gpurecon.methods.base import Regularised
from gpurecon.metrics.regions import RegionStatistics, masks_of, region_statistics, warn_of_uneven_slices
from gpurecon.storage import table
from gpurecon.storage.image import Image
from gpurecon.storage.writing import check_distinct
from gpurecon.storage.zarr import Volume
from gpurecon.threads import obeys_threads
from gpurecon.volume.recipes import Maps


@obeys_threads
def materials(
    files: Name | Sequence[Name],
    outputs: Name | Sequence[Name],
    *,
    model: Name,
    materials: Sequence[str],
    method: Regularised | None = None,
    grid: Grid | None = None,
    kev: float | None = None,
    unit: str = "1/mm",
    repeats: int = 0,
    window: Window | None = None,
    overwrite: bool = False,
    backend: str = "auto",
    threads: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    slab: int | None = None,
    memory: str | float | None = None,
    say: Say = silently,
    **scan_settings: Any,
) -> MaterialMaps | Volume:
    """Read and align a scan as `reconstruct` does, and write its maps in mg/mL to the same kinds of output.

    model: a file from `ScannerModel.save`. The others are those of `gr.reconstruct_materials`.
    kev, unit: write the monoenergetic image at this energy instead, in "1/mm" or "HU".
    window: (black, white) of a .png output.

    Returns the maps, or the volume if that is an output.
    """
    outputs = as_paths(outputs)
    method = method or L0TDL()
    volume = check_outputs(outputs, [*as_paths(files), Path(model)], overwrite)
    window = checked_window(window, outputs)
    check_running(
        backend=backend, threads=threads, workers=workers, scheduler=scheduler, slab=slab, memory=memory
    )
    if not volume and any(each is not None for each in (workers, scheduler, slab, memory)):
        raise InputError("material maps on workers, in slabs or with a limit on memory need a .zarr output")
    if check_choice("unit", unit, ("1/mm", "HU")) == "HU" or kev is not None:
        material("water").attenuation(np.array([check_number("kev", kev, above=0)]))  # which knows the range
    check_repeats(repeats)
    if repeats and (kev is not None or not any(path.suffix.lower() in HDF5_SUFFIXES for path in outputs)):
        raise InputError(
            "--repeats gives error bars for maps in an .h5 output, and so not with --kev or .zarr"
        )
    scanner = ScannerModel.load(model)
    chosen = checked_materials(materials, scanner, method)
    source = described_source(files, outputs, scan_settings, overwrite, say)
    if volume:
        made, _ = streamed(
            source,
            volume,
            Maps(method, scanner, chosen, kev, unit),
            overwrite,
            say,
            grid=grid,
            backend=backend,
            threads=threads,
            workers=workers,
            scheduler=scheduler,
            slab=slab,
            memory=memory,
        )
        write_outputs(made.typical_image(), outputs, overwrite, say, window=window)
        return made
    scan = whole_scan(source, method, grid, backend, threads, say, runs=1 + repeats)
    began = time.perf_counter()
    maps = reconstruct_materials(
        scan, chosen, scanner, grid=grid, method=method, backend=backend, threads=threads, repeats=repeats
    )
    seconds = time.perf_counter() - began
    timing = f"{', '.join(maps.names)} in mg/mL, on {maps.channels.backend} in {seconds:.1f} s"
    write_outputs(
        maps.as_image(kev, unit),
        outputs,
        overwrite,
        say,
        [timing, *findings(maps.channels.notes[len(scan.notes) :])],
        window=window,
    )
    return maps


def _region_rows(found: list[RegionStatistics], image: Image) -> tuple[list[list[str]], list[str]]:
    """With the header; and the same as sentences."""
    rows = [["region", "name", "mean", "spread", "unit", "pixels"]]
    if image.deviations is not None:
        rows[0].append("standard_error")
    lines = []
    for each in found:
        for plane, name in enumerate(image.names):
            mean = f"{each.mean[plane]:.6g}"
            spread = f"{each.spread[plane]:.6g}"
            region, named, unit = map(table.as_text, (each.region, name, image.unit))
            row = [region, named, mean, spread, unit, str(each.pixels)]
            line = f"{each.region}, {name}: {mean} ± {spread} {image.unit} over {each.pixels} pixels"
            if each.standard_error is not None:
                row.append(f"{each.standard_error[plane]:.3g}")
                line += f"; the mean's standard error is {row[-1]}"
            rows.append(row)
            lines.append(line)
    return rows, lines


def regions(
    image: Name,
    output: Name | None = None,
    *,
    circles: Mapping[str, Any] | None = None,
    labels: Name | np.ndarray | None = None,
    dataset: str | None = None,
    overwrite: bool = False,
    say: Say = silently,
) -> list[RegionStatistics]:
    """Each region's mean and standard deviation in each map or channel, as a table in the .csv file `output`.

    circles: {name: `gr.Circle`}. Or labels: a label image, or its file.

    Returns what `gr.metrics.region_statistics` does.
    """
    check_distinct(as_paths(output), [*files_of(image), *files_of(labels)])
    paths = [check_output(path, overwrite, (".csv",)) for path in as_paths(output)]
    if bool(circles) == (labels is not None):
        raise InputError("give the regions with one of --circle and --labels")
    opened = whole_image(Path(image), dataset)
    repeat_doubts(opened.notes)
    masks = masks_of(circles or label_values(labels), opened.values.shape)
    found = region_statistics(opened, masks)
    warn_of_uneven_slices(opened.values, masks)

    rows, lines = _region_rows(found, opened)
    for path in paths:
        table.write(rows, path, overwrite)
        lines.append(f"wrote {path}")
    for line in lines:
        say(line)
    return found
