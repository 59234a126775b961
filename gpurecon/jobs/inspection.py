"""Saying what a file holds."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from gpurecon import io
from gpurecon.dictionary import Dictionary
from gpurecon.errors import InputError, warn_of
from gpurecon.jobs import checks
from gpurecon.jobs.alignment import aligned_sample, as_header_states
from gpurecon.jobs.files import Name, Window, as_paths, checked_window, write_outputs
from gpurecon.jobs.report import Say, describe_geometry, describe_model, describe_source, length, silently
from gpurecon.materials import Basis, ScannerModel
from gpurecon.readers import formats
from gpurecon.readers.image import is_own_tiff, load_image
from gpurecon.readers.opening import open_as_stated
from gpurecon.readers.source import SAMPLE
from gpurecon.scan import Scan
from gpurecon.storage.image import Image
from gpurecon.storage.writing import check_distinct
from gpurecon.storage.zarr import Volume


def _stored(path: Path, kind: str, say: Say) -> Image | None:
    if kind == "gpurecon dictionary":
        say(repr(Dictionary.load(path)))
        return None
    if kind == "gpurecon basis":
        basis = Basis.load(path)
        say(f"{', '.join(basis.names)}, in {len(basis.matrix)} channels")
        return None
    if kind == "gpurecon checkpoint":
        say("an unfinished run; repeat its command to go on")
        return None
    if kind == "Zarr":
        volume = Volume(path)
        say(f"slices: {len(volume)}, of which {len(volume.missing())} are missing")
        image = volume.typical_image()
    else:
        image = load_image(path)
    pixel = f"{image.pixel} mm" if image.pixel else "unknown size"
    say(f"image: {image.values.shape} in {image.unit}, pixels of {pixel}; {', '.join(image.names)}")
    for note in image.notes:
        say(f"note: {note}")
    if kind == "gpurecon result":
        result = io.load_result(path)
        geometry = result.geometry
        unit = result.length_unit
        say(f"scan: {describe_geometry(geometry, unit)}; offset {length(geometry.offset, unit)}")
        say(f"method: {result.method.name}, on {result.backend}")
        for name, value in result.method.as_dict().items():
            say(f"  {name} = {value}")
    return image


def _describe_model(model: ScannerModel, pictures: list[Path], overwrite: bool, say: Say) -> None:
    describe_model(model, say)
    warn_of(model.warnings)
    for path in pictures:
        from gpurecon.plot import models, preview

        preview.write_figure(models.model(model), path, overwrite)
        say(f"wrote {path}")


def _list_arrays(files: list[Path], say: Say) -> None:
    for path in files[:5]:
        try:
            tree = formats.open_tree(path) if path.is_file() else {}
        except InputError:
            continue
        for name in sorted(tree, key=lambda name: -tree[name].size)[:20]:
            say(f"{path.name}: {name} {tree[name].shape} {tree[name].dtype}")


def _sinogram_figure(scan: Scan, window: tuple[float, float] | None) -> Any:
    from gpurecon.plot.images import sinogram

    return sinogram(scan, window=window)


def info(
    files: Name | Sequence[Name],
    *,
    picture: Name | None = None,
    residual: Name | None = None,
    sweep: Name | None = None,
    window: Window | None = None,
    overwrite: bool = False,
    say: Say = silently,
    **scan_settings: Any,
) -> Scan | Image | None:
    """Describe a scan's files, or a file that gpurecon made, and draw it in the .png file `picture`.

    files, scan_settings: as for `gr.load`.
    residual, sweep: .png files for what an image of the middle slice leaves unexplained, and for that slice
        at nine offsets.
    window: (black, white) of `picture` and `sweep`.
    Returns a sample of the scan's slices with its axis found, or the stored image, if there is one.
    """
    paths = as_paths(files)
    pictures = [io.check_output(each, overwrite, (".png",)) for each in as_paths(picture)]
    window = checked_window(window, [*pictures, *as_paths(sweep)])
    drawings: list[tuple[Path, Callable[[Scan], Any]]] = [
        (path, partial(_sinogram_figure, window=window)) for path in pictures
    ]
    for name, draw in (
        (residual, checks.residual_figure),
        (sweep, partial(checks.sweep_figure, window=window)),
    ):
        drawings += [(io.check_output(path, overwrite, (".png",)), draw) for path in as_paths(name)]
    check_distinct([path for path, _ in drawings], paths)
    first = paths[0] if paths else Path()
    kind = formats.format_of(first) if first.exists() and first.suffix.lower() != ".toml" else ""
    if kind == "TIFF" and len(paths) == 1 and is_own_tiff(first):
        kind = "gpurecon TIFF"
    if kind != "gpurecon scan" and kind.startswith(("gpurecon", "Zarr", "NIfTI")):
        if residual or sweep:
            raise InputError(f"--residual and --sweep need a scan, but {first} is a {kind} file")
        say(f"read: {kind}")
        if kind == "gpurecon model":
            _describe_model(ScannerModel.load(first), pictures, overwrite, say)
            return None
        image = _stored(first, kind, say)
        if pictures and image is None:
            raise InputError(f"{pictures[0]} is not written, since a {kind} file has no picture")
        if image:
            write_outputs(image, pictures, overwrite, say, window=window)
        return image
    try:
        source = open_as_stated(paths, scan_settings)
    except InputError:
        _list_arrays(paths, say)  # to help with what the error asks for
        raise
    check_distinct([path for path, _ in drawings], source.files)
    describe_source(source, say)
    _, (sample, _) = aligned_sample(as_header_states(source, say), SAMPLE, say)
    where = "" if sample.geometry.crosses_slices else f" in {sample.slices} sampled slice(s)"
    say(f"repairs{where}: {sample.repairs}")
    say(f"line integrals: {sample.sinogram.min():.3g} to {sample.sinogram.max():.3g}")
    for path, drawing in drawings:
        from gpurecon.plot.preview import write_figure

        write_figure(drawing(checks.middle_slice(sample)), path, overwrite)
        say(f"wrote {path}")
    return sample
