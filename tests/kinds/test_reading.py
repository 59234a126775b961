"""Every reader finds flats, darks and the order of axes alike, and ignores what it does not need."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

import gpurecon as gr
from tests.readers.common import DEGREES, FRAMES, KNOWN, LINES, OPEN, check, load, write_views

DARK = 300
FLATS, DARKS = np.stack([OPEN + DARK] * 3), np.full((2, *OPEN.shape), DARK, "u2")
GIVEN = KNOWN | {"angles": DEGREES}


def in_files(folder, arrays):
    for name, frames in arrays.items():
        write_views(folder, name + "_{:03}.tif", frames, 1)
    return folder


def in_folders(folder, arrays):
    for name, frames in arrays.items():
        write_views(folder / name, frames=frames)
    return folder


def in_hdf5(folder, arrays, place="{}"):
    with h5py.File(folder / "scan.h5", "w") as file:
        file.update({place.format(name): values for name, values in arrays.items()})
    return folder / "scan.h5"


def in_nexus(folder, arrays):
    path = in_hdf5(folder, arrays, "entry/instrument/{}/data")
    with h5py.File(path, "a") as file:
        file["entry/sample/rotation_angle"] = DEGREES
    return path


def in_npz(folder, arrays):
    np.savez(folder / "scan.npz", **arrays)
    return folder / "scan.npz"


def in_matlab(folder, arrays):
    scipy.io.savemat(folder / "scan.mat", arrays)
    return folder / "scan.mat"


@pytest.mark.parametrize("write", [in_files, in_folders, in_hdf5, in_nexus, in_npz, in_matlab])
@settings(max_examples=12)
@given(
    flat=st.sampled_from(["flat", "FlatField", "open_beam", "ob", "OB", "I0", "bright_field", "ff", "white"]),
    dark=st.sampled_from(["dark", "dark_current", "dc", "DF", "DarkField", "di"]),
)
def test_flats_and_darks_by_their_usual_names(tmp_path_factory, write, flat, dark):
    path = write(tmp_path_factory.mktemp("scan"), {"counts": FRAMES + DARK, flat: FLATS, dark: DARKS})
    check(load(path, **KNOWN, angles="0:180")[0])


def test_frames_under_an_unknown_name_are_asked_about(tmp_path):
    in_files(tmp_path, {"ct": FRAMES + DARK, "leer": FLATS, "zu": DARKS})
    _, said = load(tmp_path, **GIVEN)
    assert "zu_001.tif and others looks like its dark" in said
    assert "leer_001.tif and others looks like its flat" in said


def test_a_flat_is_not_applied_twice(tmp_path):
    scan, said = load(in_npz(tmp_path, {"projections": LINES, "flat_field": FLATS}), **GIVEN)
    check(scan)
    assert "taken as corrected" in said


@pytest.mark.parametrize("suffix", [".npy", ".tif"])
@pytest.mark.parametrize("counted", [False, True])
@pytest.mark.parametrize("stored", ["views first", "cells first"])
def test_a_sinogram_either_way_round(tmp_path, suffix, counted, stored):
    values = (FRAMES if counted else LINES)[:, 0]
    save = np.save if suffix == ".npy" else tifffile.imwrite
    save(tmp_path / f"s{suffix}", values if stored == "views first" else values.T)
    scan, said = load(tmp_path / f"s{suffix}", **KNOWN, angles="0:180", flat=40_000 if counted else None)
    np.testing.assert_allclose(scan.sinogram[0], LINES[:, 0], atol=1e-4)
    assert "--axes" in said


def doubly_linked(file):
    group = file.create_group("extra")
    for _ in range(40):
        group["b"] = group.create_group("a")
        group = group["a"]


CLUTTER = {
    "a dead link": lambda file: file.update({"log": h5py.ExternalLink("gone.h5", "/data")}),
    "a loop": lambda file: file.update({"entry/self": h5py.SoftLink("/")}),
    "links without end": doubly_linked,
    "text for angles": lambda file: file.update({"theta": "even", "exchange/theta": "even"}),
    "a length in furlongs": lambda file: file.create_dataset("pitch", data=1).attrs.update(units="furlong"),
    "a counter card": lambda file: file.update(
        {"entry/card/image_key": np.zeros(24), "entry/card/data": h5py.ExternalLink("gone.h5", "/data")}
    ),
}


@pytest.mark.parametrize("layout", ["counts", "exchange/data", "entry/camera/data"])
@pytest.mark.parametrize("clutter", CLUTTER)
def test_hdf5_ignores_what_it_does_not_need(tmp_path, layout, clutter):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file[layout] = FRAMES
        if "camera" in layout:
            file["entry/camera/image_key"] = np.zeros(24)
        CLUTTER[clutter](file)
    check(load(tmp_path / "a.h5", **GIVEN, flat=40_000, axes="views,rows,detectors")[0])


def test_other_formats_ignore_what_they_do_not_need(tmp_path):
    matrix = scipy.sparse.csc_matrix(([1.0], ([0], [0])), shape=(70_000, 70_000))
    write_views(tmp_path / "views")
    (tmp_path / "views" / "preview.tif").write_bytes(b"II*\0cut short")
    for path in (
        in_matlab(tmp_path, {"counts": FRAMES, "A": matrix, "log": np.array(["a", 2], object)}),
        in_npz(tmp_path, {"counts": FRAMES, "settings": np.array({"a": 1}), "offset": DARKS[0]}),
        tmp_path / "views",
    ):
        check(load(path, **GIVEN, flat=40_000, axes="views,rows,detectors")[0])


def test_what_is_needed_still_stops_the_reading(tmp_path):
    with pytest.raises(gr.InputError, match=r"theta must be a list.*--angles"):
        load(in_hdf5(tmp_path, {"counts": FRAMES, "theta": "even"}), **KNOWN)
