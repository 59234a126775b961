"""From an image file to material maps."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError, dispensable
from gpurecon.io import load_result
from gpurecon.jobs.files import (
    Name,
    Window,
    as_paths,
    check_attenuation,
    check_outputs,
    checked_window,
    files_of,
    is_volume,
    write_outputs,
)
from gpurecon.jobs.report import Say, silently
from gpurecon.materials import Basis, Spectrum, suitability
from gpurecon.materials.maps import MapSettings
from gpurecon.materials.misfit import misfit_doubts
from gpurecon.readers import formats
from gpurecon.readers.calibration_tables import read_basis
from gpurecon.readers.description import Description
from gpurecon.readers.image import load_image
from gpurecon.storage.image import Image
from gpurecon.storage.zarr import Volume
from gpurecon.volume import decompose_volume


def _from_materials(
    names: Sequence[str], bins: Any, kvp: float | None, filters_mm: Mapping[str, float] | None, say: Say
) -> Basis:
    if bins is None:
        raise InputError("the image does not state its energy bins; give their edges with --bins 20,33,50")
    kvp = kvp or bins[-1]
    filters = " ".join(f"{name}={mm:g}" for name, mm in (filters_mm or {"Al": 1}).items())
    say(f"spectrum: a tube at {kvp:g} kV behind {filters} (--kvp, --filter)")
    return Basis.from_materials(names, bins, Spectrum.tube(kvp, filters_mm))


def _from_regions(regions: Mapping[str, Any], image: np.ndarray) -> Basis:
    masks = {name: np.zeros(image.shape[-2:], bool) for name in regions}
    for name, pixels in regions.items():
        masks[name][pixels] = True
    return Basis.from_regions(image, masks)


def _opened(path: Path, dataset: str | None) -> tuple[Image, Any, Any]:
    """The image, or a volume's typical slice; and its bins and its channels' noise, where they are known."""
    if is_volume(path):
        volume = Volume(path)
        noise = volume.plan.get("method", {}).get("noise")
        return volume.typical_image(), volume.plan.get("bin_edges_kev"), noise
    if formats.format_of(path) == "gpurecon result":
        result = load_result(path)
        return Image.of(result), result.bin_edges_kev, result.method.plan().noise
    return load_image(path, dataset), None, None


def decompose(
    image: Name,
    outputs: Name | Sequence[Name],
    *,
    materials: Sequence[str] | None = None,
    basis: Name | None = None,
    regions: Mapping[str, Any] | None = None,
    bins: Any = None,
    kvp: float | None = None,
    filters_mm: Mapping[str, float] | None = None,
    unit: str | None = None,
    kev: float | None = None,
    weighted: bool = True,
    dataset: str | None = None,
    window: Window | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    say: Say = silently,
) -> Image:
    """Turn an image file in 1/mm into material maps or, with `kev`, a monoenergetic image, and write them.

    The basis comes from one of:
        materials: names or formulas, with the image's bins or `bins` in keV, and a tube at `kvp` (by default
            the last bin edge) behind `filters_mm`.
        basis: a file from `Basis.save`, or with a (channels, materials) matrix.
        regions: for each material, an index into the (rows, columns) of the middle slice.
    unit: "mg/mL" or "fraction"; with `kev`, "1/mm" or "HU".
    weighted: weight the channels by their noise, where the file has it.
    window: (black, white) of a .png output, in `unit`.

    Returns the maps; of a .zarr output, a typical slice.
    """
    path = Path(image)
    outputs = as_paths(outputs)
    volume = check_outputs(outputs, [*files_of(path), *files_of(basis)], overwrite)
    window = checked_window(window, outputs)
    if [materials, basis, regions].count(None) != 2:
        raise InputError("say what to look for, with one of --materials, --basis and --region")
    if not volume and (workers is not None or scheduler is not None):
        raise InputError("--workers and --scheduler share out the slices of a volume; use -o OUT.zarr")
    if volume and not is_volume(path):
        raise InputError("a .zarr output needs a .zarr input; use .h5 or .tif")
    opened, stated_bins, noise = _opened(path, dataset)
    check_attenuation(path, opened)
    found: Basis | np.ndarray
    if materials is not None:
        edges = Description.of({"bins": bins}).bins or stated_bins
        found = _from_materials(materials, edges, kvp, filters_mm, say)
    else:
        found = read_basis(Path(basis)) if basis else _from_regions(regions or {}, opened.middle)
    scaled = isinstance(found, Basis) and (found.materials or found.mg_per_ml)
    unit = unit or ("1/mm" if kev is not None else "mg/mL" if scaled else "fraction")
    settings = MapSettings.of(found, noise if weighted else None, unit, kev)
    suitability.repeat_doubts(opened.notes)
    doubts = suitability.scale_doubts(opened.unit.removeprefix("1/")) if regions is None else []
    doubts += settings.basis.doubts
    if len(settings.basis.matrix) == len(opened.names):  # or else it is refused below
        with dispensable("the check of the maps against the channels"):
            doubts += misfit_doubts(opened.middle, settings.basis, noise, hardened=True)
    notes = (*opened.notes, *suitability.warned(doubts))

    if volume:
        maps = decompose_volume(
            path,
            volume,
            found,
            noise=settings.noise,
            unit=unit,
            kev=kev,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
        ).typical_image()
    else:
        whole = Volume(path).image() if is_volume(path) else opened
        maps = replace(
            whole, values=settings.apply(whole.values), names=settings.names, unit=unit, notes=notes
        )
    write_outputs(maps, outputs, overwrite, say, [f"{', '.join(maps.names)}, in {unit}"], window=window)
    return maps
