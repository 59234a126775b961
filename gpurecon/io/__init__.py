"""Reading scanners' files, and writing scans, results and images."""

import os
from pathlib import Path
from typing import Any

from gpurecon.errors import InputError
from gpurecon.files import check_writable
from gpurecon.io import image, result_file, scan_file
from gpurecon.io.image import Image, load_image
from gpurecon.io.opening import open_source
from gpurecon.io.result_file import load_result
from gpurecon.result import Result
from gpurecon.scan import Scan

HDF5_SUFFIXES = (".h5", ".hdf5")
_WRITERS = dict.fromkeys(HDF5_SUFFIXES, image.write_hdf5) | {
    ".tif": image.write_tiff, ".tiff": image.write_tiff, ".png": image.write_png,
}  # fmt: skip

__all__ = ["Image", "check_output", "load", "load_image", "load_result", "open_source", "save"]


def load(*paths: Any, **settings: Any) -> Scan:
    """The scan in one or more files or folders. Several become channels, in the order given.

    A `.toml` path is a scan description. `settings` have its names, and overrule it and the files:
    beam, pitch, source_to_axis, source_to_detector, offset (or "auto"), centre; angles, angle_lines,
    angle_unit, reverse; dataset, axes, values, flat, dark, bins, thresholds; rows, views, binning, rings,
    repair. Whatever had to be assumed is given as an `InputWarning`.
    """
    source = open_source(*paths, **settings)
    source.warn_of_assumptions()
    return source.scan()


def check_output(
    path: str | os.PathLike[str], overwrite: bool, suffixes: tuple[str, ...] = (*_WRITERS,)
) -> Path:
    """Refuse a path that cannot be written to, before any work is spent."""
    if Path(path).suffix.lower() not in suffixes:
        raise InputError(f"cannot write {path}: its name must end in {' or '.join(suffixes)}")
    return check_writable(path, overwrite)


def save(thing: Scan | Result | Image, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a file whole or not at all. `.h5` keeps everything, `.tif` is for Fiji, `.png` is a preview."""
    if isinstance(thing, Scan):
        scan_file.write(thing, check_output(path, overwrite, HDF5_SUFFIXES), overwrite)
        return
    if not isinstance(thing, Result | Image):
        raise InputError(f"gr.save takes a Scan, Result or Image, then a path; got {type(thing).__name__}")
    path = check_output(path, overwrite)
    if isinstance(thing, Result) and path.suffix.lower() in HDF5_SUFFIXES:
        result_file.write(thing, path, overwrite)
    else:
        _WRITERS[path.suffix.lower()](
            Image.of(thing) if isinstance(thing, Result) else thing, path, overwrite
        )
