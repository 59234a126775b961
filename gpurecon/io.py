"""Loading and saving: the readers and gpurecon's own formats, chosen by a file's content or suffix."""

import os
from pathlib import Path
from typing import Any, Unpack

from gpurecon.errors import InputError
from gpurecon.materials import Basis, MaterialMaps, ScannerModel
from gpurecon.methods.records import method_as_json, method_from_json
from gpurecon.readers.alignment import settled
from gpurecon.readers.keywords import ScanSettings, listing_settings
from gpurecon.readers.opening import open_as_stated
from gpurecon.readers.steadying import steadied, with_statements
from gpurecon.result import Result
from gpurecon.scan import Scan
from gpurecon.solver.loop import Record
from gpurecon.storage import fields, image, nifti, result, scan
from gpurecon.storage.image import Image
from gpurecon.storage.writing import check_writable

HDF5_SUFFIXES = (".h5", ".hdf5")


def _write_png(values: Image, path: Path, overwrite: bool) -> None:
    from gpurecon.plot.preview import write_png  # Matplotlib is slow to import

    write_png(values, path, overwrite)


_WRITERS = dict.fromkeys(HDF5_SUFFIXES, image.write_hdf5) | {
    ".tif": image.write_tiff,
    ".tiff": image.write_tiff,
    ".png": _write_png,
    ".npy": image.write_npy,
    **dict.fromkeys(nifti.SUFFIXES, nifti.write),
}


@listing_settings
def load(*paths: Any, **settings: Unpack[ScanSettings]) -> Scan:
    """Read a scan from one or more files or folders. Several become channels, in the order given.

    paths: names, which may have wildcards. A `.toml` path is a scan description.
    settings: these overrule the description and the files. Lengths are in mm.
        Geometry: beam, pitch, source_to_axis, source_to_detector, offset (or "auto"), centre, angles,
        angle_lines, angle_column, angle_unit, reverse; for a cone also row_pitch, row_offset, roll (or
        "auto"), heights, slant, tilt, lean, axis_shift, vectors; shifts (or "auto").
        Contents: dataset, axes, values, flat, dark, bins, thresholds, alternate, top_first.
        Preparation: rows, views, binning, rings, repair, line_up.

    Returns a `Scan` of line integrals. Whatever had to be assumed is given as an `InputWarning`.
    """
    source = with_statements(open_as_stated(paths, dict(settings)))
    scan = None
    if source.preprocessing.geometry.crosses_slices and source.asked_for | source.doubted:
        source, scan, *_ = settled(source, source.scan())
    elif source.asked_for | source.doubted:
        source = settled(source, source.sample().scan).source
    scan = scan or source.scan()
    steady = steadied(source, scan)
    steady.warn_of_assumptions()
    return scan if steady is source else steady.scan()


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read the whole of a `Result` that `gr.save` wrote as HDF5."""
    with result.opened(path) as stored:
        return Result(
            image=stored.image.values,
            method=method_from_json(stored.method),
            history=[Record(*row) for row in stored.history],
            grid=stored.grid,
            geometry=stored.geometry,
            backend=stored.backend,
            **stored.labels,
        )


def check_output(
    path: str | os.PathLike[str], overwrite: bool, suffixes: tuple[str, ...] = (*_WRITERS,)
) -> Path:
    """Refuse a path that cannot be written to, before any work is spent."""
    if not Path(path).name.lower().endswith(suffixes):
        raise InputError(f"cannot write {path}: its name must end in {' or '.join(suffixes)}")
    for plane in nifti.files_beside(Path(path)):
        check_writable(plane, overwrite)
    return check_writable(path, overwrite)


def save(
    thing: Scan | Result | Image | MaterialMaps | ScannerModel | Basis,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> None:
    """Write a `Scan`, `Result`, `Image`, `MaterialMaps`, `ScannerModel` or `Basis`, whole or not at all.

    path: `.h5` keeps everything, `.tif` is for Fiji, `.nii` and `.nii.gz` for 3D Slicer, `.npy` holds the
        values alone, and `.png` is a preview. A scan, a model and a basis need `.h5`.
    overwrite: whether a file that exists is replaced.
    """
    if isinstance(thing, Scan):
        scan.write(thing, check_output(path, overwrite, HDF5_SUFFIXES), overwrite)
        return
    if isinstance(thing, ScannerModel | Basis):
        thing.save(check_output(path, overwrite, HDF5_SUFFIXES), overwrite=overwrite)
        return
    thing = thing.as_image() if isinstance(thing, MaterialMaps) else thing
    if not isinstance(thing, Result | Image):
        raise InputError(f"gr.save takes a Scan, Result or Image, then a path; got {type(thing).__name__}")
    path = check_output(path, overwrite)
    values = Image.of(thing) if isinstance(thing, Result) else thing
    if isinstance(thing, Result) and path.suffix.lower() in HDF5_SUFFIXES:
        stored = result.StoredResult(
            image=values,
            method=method_as_json(thing.method),
            history=thing.history,
            grid=thing.grid,
            geometry=thing.geometry,
            backend=thing.backend,
            labels=fields.labels_of(thing),
        )
        result.write(stored, path, overwrite)
        return
    suffix = next(suffix for suffix in _WRITERS if path.name.lower().endswith(suffix))
    _WRITERS[suffix](values, path, overwrite)
