import pickle
import struct
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

import gpurecon as gr

VALUES = np.random.default_rng(0).random((12, 5, 23)).astype(np.float32) / 2
KNOWN = {"angles": "0:360", "axes": "views,rows,detectors", "beam": "parallel", "pitch": 1}


def write_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file["exchange/data"] = values


WRITERS = {
    "a.npy": np.save,
    "a.npz": lambda path, values: np.savez(path, sinogram=values),
    "a.mat": lambda path, values: scipy.io.savemat(path, {"sinogram": values}),
    "a.h5": write_hdf5,
    "a.tif": tifffile.imwrite,
    "pages.tif": lambda path, values: tifffile.imwrite(path, values, compression="zlib", metadata=None),
}


@pytest.mark.parametrize("name", WRITERS)
def test_truncated_empty_and_wrong_type(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, VALUES)
    np.testing.assert_array_equal(gr.load(path, **KNOWN).sinogram[:, 0], VALUES.swapaxes(0, 1))
    whole = path.read_bytes()
    for content in (b"", b"just words", *(whole[: int(share * len(whole))] for share in (0.005, 0.3, 0.6))):
        path.write_bytes(content)
        with pytest.raises(gr.InputError, match=name):
            gr.load(path, **KNOWN)


def test_what_is_no_scan(tmp_path):
    gr.Dictionary(*np.ones((3, 2, 2))).save(tmp_path / "atoms.h5")
    np.save(tmp_path / "words.npy", np.full((3, 3), "a"))
    (tmp_path / "empty").mkdir()
    tifffile.imwrite(tmp_path / "photo.tif", np.zeros((12, 23, 3), np.uint8))
    causes = {
        "atoms.h5": "not a scan",
        "words.npy": "numbers",
        "empty": "no TIFF",
        "absent.h5": "not exist",
        "photo.tif": "colour",
    }
    for name, cause in causes.items():
        with pytest.raises(gr.InputError, match=cause):
            gr.load(tmp_path / name, **KNOWN)


def test_a_frame_of_another_size_is_named(tmp_path):
    for index, frame in enumerate(VALUES):
        tifffile.imwrite(tmp_path / f"p{index}.tif", frame[:, : 20 if index == 7 else None])
    with pytest.raises(gr.InputError, match=r"p7\.tif has shape \(5, 20\)"):
        gr.load(tmp_path, **KNOWN)


def test_nothing_is_unpickled(tmp_path):
    class Marks:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    objects = np.full((2, 2, 2), Marks())
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", sinogram=objects)
    (tmp_path / "a.h5").write_bytes(pickle.dumps(Marks()))
    for name in ("a.npy", "a.npz", "a.h5"):
        for read in (gr.load, gr.load_image, gr.Dictionary.load):
            with pytest.raises(gr.InputError):
                read(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def huge_hdf5(path, shape):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", shape, "f4", chunks=(1, 1, 64))


def huge_tiff(path, _):
    tifffile.imwrite(path, VALUES[:, 0], metadata=None)
    with tifffile.TiffFile(path) as file:
        at = file.pages[0].tags["ImageWidth"].valueoffset
    with path.open("r+b") as file:
        file.seek(at)
        file.write(struct.pack("<I", 2**31 - 1))


def huge_npy(path, shape):
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})


@pytest.mark.parametrize(
    ("write", "shape"),
    [
        (huge_hdf5, (10**9, 2, 640)), (huge_hdf5, (900_000, 2, 60_000)), (huge_hdf5, (9000, 9000, 9000)),
        (huge_hdf5, (100, 2, 10**7)), (huge_npy, (10**5, 10**4, 10**4)), (huge_tiff, None),
    ],
)  # fmt: skip
def test_sizes_past_the_limits_are_refused_from_the_header(tmp_path, write, shape):
    write(tmp_path / "huge", shape)
    tracemalloc.start()
    with pytest.raises(gr.InputError, match=r"limit|truncated"):
        gr.load(tmp_path / "huge", **KNOWN | {"axes": KNOWN["axes"] if shape else "views,detectors"}, flat=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24
