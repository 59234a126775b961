"""Telling formats apart, by their content and not their name."""

from pathlib import Path

from gpurecon.errors import InputError
from gpurecon.readers import exchange, hdf, matlab, named, nexus, npy, own_scan, pictures
from gpurecon.readers.recording import Lazy, Recording, Tree
from gpurecon.storage import hdf5
from gpurecon.storage.reading import check_readable, reading

_SIGNATURES = {
    b"MATLAB 7.3": "MATLAB v7.3", b"MATLAB 5": "MATLAB v5", b"\x93NUMPY": "npy", b"PK": "npz",
    b"II*\0": "TIFF", b"MM\0*": "TIFF", b"II+\0": "TIFF", b"MM\0+": "TIFF", b"\x89PNG": "PNG",
}  # fmt: skip


def format_of(path: Path) -> str:
    """For gpurecon's own files, "gpurecon" and their kind."""
    import h5py

    if check_readable(path).is_dir():
        return "Zarr" if (path / ".zgroup").exists() else "folder"
    with reading(path, "a scan"), path.open("rb") as file:
        start = file.read(16)
    if found := next((name for mark, name in _SIGNATURES.items() if start.startswith(mark)), None):
        return found
    if not h5py.is_hdf5(path):
        raise InputError(
            f"{path} is not a MATLAB, HDF5, TIFF, PNG, .npy or .npz file; it begins with {start[:8]!r}"
        )
    with reading(path, "an HDF5 file"), h5py.File(path, "r") as file:
        kind = hdf5.kind_of(file)
    return f"gpurecon {kind}" if kind else "MATLAB v7.3" if path.suffix == ".mat" else "HDF5"


def open_tree(path: Path) -> Tree:
    kind = format_of(path)
    if kind in ("folder", "Zarr"):
        if not (files := pictures.files_in(path)):
            raise InputError(f"{path} holds no TIFF or PNG files")
        return {path.name: pictures.open_array(*files)}
    if kind in ("npy", "TIFF", "PNG"):
        return {path.stem: (npy if kind == "npy" else pictures).open_array(path)}
    openers = {"npz": npy.open_archive, "MATLAB v5": matlab.open_v5, "MATLAB v7.3": matlab.open_v73}
    return openers[kind](path) if kind in openers else hdf.open_tree(path)[0]


def open_array(path: Path, dataset: str | None = None, usual: tuple[str, ...] = ()) -> Lazy:
    """The array that `dataset` names, or the only one, or the one with a `usual` name."""
    tree = open_tree(path)
    if dataset is None and len(tree) == 1:
        return next(iter(tree.values()))
    found = [name for name in usual if name in tree and dataset is None]
    return tree[found[0] if found else named.main_array(path, tree, dataset, usual)]


def open_recording(path: Path, dataset: str | None) -> Recording:
    kind = format_of(path)
    if kind == "folder":
        return pictures.read_folder(path)
    if kind in ("TIFF", "PNG"):
        return pictures.read_files([path])
    if kind == "npy":
        return Recording(path, kind, npy.open_array(path))
    if kind == "gpurecon scan":
        return own_scan.read(path, open_tree(path))
    if kind.startswith("gpurecon") or kind == "Zarr":
        raise InputError(f"{path} is a {kind} file, not a scan")
    if kind != "HDF5":
        return (named if kind == "npz" else matlab).read(path, kind, open_tree(path), dataset)

    tree, broken = hdf.open_tree(path)
    if lost := [link for link in broken if link.partition(" ")[0].endswith(dataset or "data")]:
        raise InputError(f"{path}: {lost[0]}")
    if exchange.DATA in tree and (dataset or exchange.DATA).strip("/") == exchange.DATA:
        recording = exchange.read(path, tree)
    else:
        recording = (
            nexus.read(path, tree, dataset) if nexus.is_nexus(tree) else named.read(path, kind, tree, dataset)
        )
    recording.notes += broken[:3]
    recording.linked_files = {file for array in tree.values() for file in array.files}
    return recording
