"""Telling formats apart, by their content where it tells."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers import (
    exchange,
    fields,
    folders,
    hdf,
    matlab,
    named,
    nexus,
    npy,
    own_scan,
    pictures,
    tables,
    vendors,
)
from gpurecon.readers.patterns import natural_order
from gpurecon.readers.recording import Lazy, Recording, Tree, leaf
from gpurecon.readers.table_parser import read_matrix_table
from gpurecon.storage import hdf5, nifti
from gpurecon.storage.reading import check_readable, reading

_SIGNATURES = {
    b"MATLAB 7.3": "MATLAB v7.3",
    b"MATLAB 5": "MATLAB v5",
    b"\x93NUMPY": "npy",
    b"PK": "npz",
    b"II*\0": "TIFF",
    b"MM\0*": "TIFF",
    b"II+\0": "TIFF",
    b"MM\0+": "TIFF",
    b"\x89PNG": "PNG",
}


def format_of(path: Path) -> str:
    """For gpurecon's own files, "gpurecon" and their kind."""
    import h5py

    if check_readable(path).is_dir():
        return "Zarr" if (path / ".zgroup").exists() else "folder"
    with reading(path, "a scan"), path.open("rb") as file:
        start = file.read(16)
    if found := next((name for mark, name in _SIGNATURES.items() if start.startswith(mark)), None):
        return found
    if path.name.lower().endswith(nifti.SUFFIXES):
        return "NIfTI"
    if not h5py.is_hdf5(path):
        if vendors.is_header(path):
            return "header"
        if path.suffix.lower() in tables.SUFFIXES:
            return "text"
        raise InputError(
            f"{path} is not a MATLAB, HDF5, TIFF, PNG, .npy or .npz file, or a known scanner's header; "
            f"it begins with {start[:8]!r}"
        )
    with reading(path, "an HDF5 file"), h5py.File(path, "r") as file:
        kind = hdf5.kind_of(file)
    return f"gpurecon {kind}" if kind else "MATLAB v7.3" if path.suffix == ".mat" else "HDF5"


def _matrix(path: Path) -> np.ndarray:
    """Its first row may number the columns, as pandas writes them, if the corner is empty or a word."""
    return read_matrix_table(path, tables.counts_up).without_channel_labels(path).values


def open_tree(path: Path) -> Tree:
    kind = format_of(path)
    if kind in ("folder", "Zarr"):
        if not (files := folders.pictures_in(path, folders.suffixes_in(path))):
            raise InputError(f"{path} holds no TIFF or PNG files")
        return {path.name: pictures.open_stack(natural_order(files))}
    if kind in ("npy", "TIFF", "PNG"):
        return {path.stem: npy.open_array(path) if kind == "npy" else pictures.open_one(path)}
    if kind in ("text", "header"):
        return {path.stem: Lazy.of(path, _matrix(path))} if kind == "text" else {}
    openers = {"npz": npy.open_archive, "MATLAB v5": matlab.open_v5, "MATLAB v7.3": matlab.open_v73}
    return openers[kind](path) if kind in openers else hdf.open_tree(path)[0]


def open_field(path: Path, part: str) -> Lazy:
    """A file that is given as a flat or a dark. It may be a scan's, and hold those beside its views."""
    tree = open_tree(path)
    named_so = tuple(name for name in tree if fields.part_of_array(name) == part)
    return _chosen(path, tree, None, named_so)


def open_array(path: Path, dataset: str | None = None, usual: tuple[str, ...] = ()) -> Lazy:
    """The array that `dataset` names, or the only one, or the one with a `usual` name."""
    return _chosen(path, open_tree(path), dataset, usual)


def _chosen(path: Path, tree: Tree, dataset: str | None, usual: tuple[str, ...]) -> Lazy:
    if dataset is None and len(tree) == 1:
        return next(iter(tree.values()))
    found = [name for name in usual if name in tree and dataset is None]
    return tree[found[0] if found else named.main_array(path, tree, dataset, usual)]


def _note_broken_links(recording: Recording, broken: dict[str, str], entry: str) -> None:
    """Only those that the scan needs matter, and only if the user does not give their values."""
    for name, cause in broken.items():
        setting = "angles" if leaf(name) in (*named.ANGLES, "rotation_angle") else fields.part_of_array(name)
        if name.startswith(entry) and setting and setting not in (*recording.stated, *recording.fields):
            recording.lost[setting] = cause
        if name.startswith(entry) and leaf(name) == "image_key" and not recording.frames:
            raise InputError(cause)


def _holds_frames(name: str, tree: Tree) -> bool:
    return leaf(name) == "data" and name.removesuffix("data") + "image_key" in tree


def _read_hdf5(path: Path, dataset: str | None) -> Recording:
    tree, broken = hdf.open_tree(path)
    usual = (exchange.DATA, *named.DATA)
    has_frames = any(
        (_holds_frames(name, tree) or name in usual) and len(array.shape) > 2 for name, array in tree.items()
    )
    for name, cause in broken.items():
        is_scan = (_holds_frames(name, tree) and not has_frames) or name in usual
        if name == dataset.strip("/") if dataset else is_scan:
            raise InputError(cause)
    try:
        if exchange.DATA in tree and (dataset or exchange.DATA).strip("/") == exchange.DATA:
            recording = exchange.read(path, tree)
        elif nexus.is_nexus(tree):
            recording = nexus.read(path, tree, dataset)
        else:
            recording = named.read(path, "HDF5", tree, dataset)
    except InputError as error:
        raise InputError("; ".join([str(error), *list(broken.values())[:2]])) from error
    name = next(name for name, array in tree.items() if array is recording.data)
    _note_broken_links(recording, broken, name.partition("/")[0] if "/" in name else "")
    for other in (other for other in broken if _holds_frames(other, tree)):
        recording.remark(f"{other} is missing, and {name} is read")
    recording.linked_files = {file for array in tree.values() for file in array.files}
    return recording


def open_recordings(
    path: Path, dataset: str | None, given: Collection[str] = (), left_out: Collection[Path] = ()
) -> list[Recording]:
    """One, or one for each channel. `left_out` are the files that the user has named as the `given` parts."""
    kind = format_of(path)
    if header := path if kind == "header" else vendors.header_in(path) if kind == "folder" else None:
        return [vendors.read(header)]
    if kind == "folder":
        return [folders.read_folder(path, given, left_out)]
    if kind in ("TIFF", "PNG"):
        return [pictures.read_views([path])]
    if kind in ("npy", "text"):
        return [Recording(path, kind, open_array(path))]
    if kind == "gpurecon scan":
        return [own_scan.read(path, open_tree(path))]
    if kind.startswith("gpurecon") or kind in ("Zarr", "NIfTI"):
        raise InputError(f"{path} is a {kind} file, not a scan")
    if kind == "HDF5":
        return [_read_hdf5(path, dataset)]
    tree = open_tree(path)
    return (
        [named.read(path, kind, tree, dataset)] if kind == "npz" else matlab.read(path, kind, tree, dataset)
    )
