"""Every output keeps its scale and place, and is written whole or not at all."""

import csv
import resource
import shlex
import tracemalloc
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

import gpurecon as gr
from gpurecon.cli import main
from gpurecon.jobs import reconstruction
from tests import scenes, solids

SCAN, GRID, TRUTH = scenes.noisy()
IMAGE = gr.Image(np.stack([TRUTH] * 2), ("soft tissue", "bone", "I (µg)"), "mg/mL", 0.5, 0.7, (), (1, -2, 3))
MODEL = gr.ScannerModel.from_bins(None, (20, 30, 40, 60))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("suffix", [".h5", ".tif", ".nii", ".nii.gz"])
@settings(max_examples=10)
@given(
    shape=st.tuples(st.integers(2, 4), st.integers(1, 3), st.integers(2, 5), st.integers(5, 7)),
    lengths=st.tuples(*[st.floats(0.001, 3)] * 2),
    middle=st.tuples(*[st.floats(-50, 50)] * 3),
)
def test_scale_and_place_come_back(tmp_path_factory, suffix, shape, lengths, middle):
    image = gr.Image(
        np.random.default_rng(0).random(shape), IMAGE.names[: shape[1]], "HU", *lengths, (), middle
    )
    gr.save(image, path := tmp_path_factory.mktemp("image") / f"a{suffix}")
    again = gr.load_image(path)
    assert np.array_equal(again.values, image.values)
    assert (again.names, again.unit) == (image.names, "HU")
    assert (again.pixel, again.slice_spacing, *again.middle_mm) == pytest.approx(
        (*lengths, *middle), 1e-4, 1e-4
    )


def test_itk_opens_a_volume_for_each_plane():
    itk = pytest.importorskip("SimpleITK")
    gr.save(IMAGE, "maps.nii")
    for plane, name in enumerate(["maps.nii", "maps.1-bone.nii", "maps.2-I-µg.nii"]):
        volume = itk.ReadImage(name)
        assert (volume.GetDimension(), volume.GetNumberOfComponentsPerPixel()) == (3, 1)
        assert np.array_equal(itk.GetArrayFromImage(volume)[:, ::-1], IMAGE.values[:, plane])
        middle = volume.TransformContinuousIndexToPhysicalPoint([(size - 1) / 2 for size in volume.GetSize()])
        assert middle == pytest.approx((-1, 2, 3), abs=1e-4)  # ITK's x and y are the negatives of NIfTI's


def test_imagej_gets_the_place():
    gr.save(IMAGE, "a.tif")
    with tifffile.TiffFile("a.tif") as file:
        assert ((IMAGE.values.shape[3] - 1) / 2 - file.imagej_metadata["xorigin"]) * 0.5 == pytest.approx(1)


def test_a_niftis_planes_stay_together():
    gr.save(IMAGE, "a.nii")
    Path("a.nii").unlink()
    with pytest.raises(gr.InputError, match=r"a\.1-bone\.nii exists"):
        gr.save(IMAGE, "a.nii")
    gr.save(gr.Image(TRUTH[:2], ("x", "y")), "a.nii", overwrite=True)
    assert sorted(map(str, Path().iterdir())) == ["a.1-y.nii", "a.nii"]
    gr.save(gr.Image(TRUTH[1:], ("x", "y")), "b.nii")
    Path("b.1-y.nii").replace("a.1-y.nii")
    with pytest.raises(gr.InputError, match="another image"):
        gr.load_image("a.nii")
    with pytest.raises(gr.InputError, match=r"needs b\.1-y\.nii beside it"):
        gr.load_image("b.nii")


@pytest.mark.parametrize(("unit", "size"), [("micron", 20), ("meter", 2e-5), ("mm", 0.02)])
@pytest.mark.parametrize("shape", [(6, 5), (6, 5, 4), (6, 5, 4, 2), (6, 5, 4, 1, 2)])
def test_a_foreign_niftis_unit_and_axes(unit, size, shape):
    voxels = np.random.default_rng(0).random(shape).astype("f4")
    made = nibabel.Nifti1Image(voxels, np.diag([-size, -size, 2 * size, 1]))
    made.header.set_xyzt_units(unit)
    nibabel.save(made, "a.nii")
    image = gr.load_image("a.nii")
    assert (image.pixel, image.slice_spacing, image.middle_mm[0]) == pytest.approx((0.02, 0.04, -0.05))
    assert np.array_equal(image.values.reshape(-1, 5, 6)[0], voxels.reshape(6, 5, -1)[::-1, :, 0].T)


def run(line, capsys):
    with pytest.raises(SystemExit) as stopped:
        main(shlex.split(line))
    return stopped.value.code, capsys.readouterr().err


def with_room_for(size, work):
    """Of each file. A disk that is full fails the same calls."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        work()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def table(path, overwrite):
    circles = {f"region {number}": gr.Circle(row=5, column=5, radius=2) for number in range(5)}
    gr.jobs.regions("maps.h5", path, circles=circles, overwrite=overwrite)


RESULT = gr.Result(
    image=TRUTH, method=gr.FBP(), history=[], grid=GRID, geometry=SCAN.geometry, backend="numpy"
)
THINGS = {
    "scan.h5": SCAN,
    "result.h5": RESULT,
    "model.h5": MODEL,
    "basis.h5": gr.Basis(np.eye(3), tuple("abc")),
    "dictionary.h5": gr.Dictionary([[1, 0]], [[0, 1]], [[1, 0]]).save,
    "table.csv": table,
    "small.npy": gr.Image(np.ones((1, 9, 9)), ("a",)),
    **{f"image{suffix}": IMAGE for suffix in (".h5", ".tif", ".nii", ".nii.gz", ".npy", ".png")},
}


@pytest.mark.parametrize("name", THINGS)
def test_a_disk_that_fills_at_any_point_leaves_the_earlier_files(name):
    def save():
        thing = THINGS[name]
        thing(name, overwrite=True) if callable(thing) else gr.save(thing, name, overwrite=True)

    gr.save(IMAGE, "maps.h5")
    save()
    before = {path: path.read_bytes() for path in Path().iterdir()}
    largest = max(len(content) for path, content in before.items() if path.name != "maps.h5")
    for size in np.unique(np.linspace(0, largest - 1, 3 if "png" in name else 60).astype(int)):
        with pytest.raises(OSError, match=r"cannot write .*: File too large"):
            with_room_for(int(size), save)
        assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("kind", ["stack", "passes"])
def test_a_disk_that_fills_at_any_write_of_a_volume(monkeypatch, kind):
    pytest.importorskip("zarr")
    cone, grid, _ = solids.noisy(1)
    scan, grid = (
        (cone, gr.Grid(17, 1.0, 3))
        if kind == "passes"
        else (gr.Scan([SCAN.sinogram[:1]] * 3, SCAN.geometry), GRID)
    )
    room, write = [10**6], Path.write_bytes

    def counted(path, content):
        room[0] -= 1
        if room[0] < 0:
            write(path, bytes(content)[:5])
            raise OSError(28, "No space left on device")
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", counted)
    whole = gr.reconstruct_volume(scan, "whole.zarr", gr.FBP(), grid=grid)
    for writes in range(10**6 - room[0]):
        room[0] = writes
        with pytest.raises(OSError, match=rf"cannot write .*{writes}\.zarr: No space"):
            gr.reconstruct_volume(scan, f"{writes}.zarr", gr.FBP(), grid=grid)
        room[0] = 10**6
        volume = gr.reconstruct_volume(scan, f"{writes}.zarr", gr.FBP(), grid=grid)
        for level, right in zip(volume.levels, whole.levels, strict=True):
            assert np.array_equal(level[:], right[:])


@settings(max_examples=20)
@given(name=st.text("=+-@ \tµé,\"'a1(", min_size=1, max_size=5))
def test_a_users_text_stays_text(name):
    gr.save(gr.Image(-np.ones((1, 9, 9)), (name,), name), "maps.h5", overwrite=True)
    gr.jobs.regions("maps.h5", "t.csv", circles={name: gr.Circle(row=4, column=4, radius=2)}, overwrite=True)
    assert Path("t.csv").read_bytes().startswith(b"region" if name.isascii() else b"\xef\xbb\xbf")
    with Path("t.csv").open(encoding="utf-8-sig", newline="") as file:
        (row,) = csv.DictReader(file)
    assert float(row["mean"]) == -1
    for cell in (row["region"], row["name"], row["unit"]):
        assert cell in (name, f"'{name}")
        assert not cell.lstrip().startswith(tuple("=+-@"))


def test_many_labels_cost_no_more_than_a_few_volumes():
    volume = np.random.default_rng(0).random((20, 2, 50, 60), "f4")
    labels = np.random.default_rng(1).integers(0, 900, (20, 50, 60))
    tracemalloc.start()
    found = gr.metrics.region_statistics(volume, labels)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * volume.nbytes
    assert found[16].mean[1] == pytest.approx(volume[:, 1][labels == 17].mean())


@pytest.mark.parametrize(
    "flags",
    [
        "--backend gpu",
        "--threads 0",
        "--memory lots",
        "--workers 0",
        "--slab 0",
        "--checkpoint nowhere/c.h5",
        "--checkpoint c.h5",
        "--start maps.h5 --method fbp",
        "--slices 5",
        "--window 3,1",
        "-o a.jpg",
    ],
)
def test_options_are_checked_before_the_scan_is_read(flags, capsys, monkeypatch):
    gr.save(gr.Scan([SCAN.sinogram] * 2, SCAN.geometry), "s.h5")
    gr.save(RESULT, "maps.h5")
    monkeypatch.setattr(reconstruction.Source, "read", lambda *_: pytest.fail("it was read"))
    status, said = run(f"reconstruct s.h5 -o a.h5 {flags}", capsys)
    assert (status, said.count("\n"), said[:6]) == (1, 1, "error:")


def test_a_file_that_was_asked_for_is_written_or_explained(capsys):
    gr.save(SCAN, "s.h5")
    gr.save(THINGS["basis.h5"], "basis.h5")
    assert (
        "no checkpoint is written"
        in run("reconstruct s.h5 -o a.h5 --method fbp --checkpoint c.h5", capsys)[1]
    )
    assert "b.png is not written" in run("info basis.h5 -o b.png", capsys)[1]


@pytest.mark.parametrize("unit", ["1/mm", "mg/mL"])
def test_a_window_sets_a_pictures_greys(tmp_path, unit):
    from matplotlib.image import imread

    gr.save(gr.Image(np.full((1, 20, 30), 3.0), ("a",), unit), tmp_path / "a.h5")
    for window, grey in (("0,12", 0.25), ((0, 4), 0.75)):
        gr.jobs.info(tmp_path / "a.h5", picture=tmp_path / "a.png", window=window, overwrite=True)
        picture = imread(tmp_path / "a.png")
        assert picture[len(picture) // 2, 200, :3] == pytest.approx(grey, abs=0.01)
