"""No output replaces what its run read, and a volume has one writer."""

import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import gpurecon as gr
from gpurecon.cli import main
from gpurecon.storage.lock import sole_writer
from gpurecon.volume import stack as stacks
from tests import scenes

GEOMETRY = scenes.geometry("parallel", 12, 20)
COUNTS = scenes.counts(GEOMETRY, 1)[0]
SCAN_FLAGS = "--angles 0:360 --beam parallel --pitch 1.2 --offset 0 --method fbp"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with h5py.File("raw.h5", "w") as file:
        file["counts"], file["flat"] = COUNTS, 3000
    with h5py.File("linked.h5", "w") as file:
        file["counts"], file["flat"] = h5py.ExternalLink("raw.h5", "counts"), 3000
    with h5py.File("virtual.h5", "w") as file:
        layout = h5py.VirtualLayout(COUNTS.shape, "f4")
        layout[:] = h5py.VirtualSource("raw.h5", "counts", COUNTS.shape)
        file.create_virtual_dataset("counts", layout)
        file["flat"] = 3000
    Path("scan.toml").write_text('files = "raw.h5"')
    Path("symbolic.h5").symlink_to("raw.h5")
    Path("views").mkdir()
    for view, line in enumerate(COUNTS):
        tifffile.imwrite(f"views/{view}.tif", line[None])
    tifffile.imwrite("flat.tif", np.full((1, 20), 3000, "f4"))
    np.savetxt("angles.png", GEOMETRY.angles_deg)
    np.save("image.npy", np.ones((2, 8, 9)))
    with h5py.File("basis.h5", "w") as file:
        file["basis"] = np.eye(2)
    return tmp_path


@pytest.mark.parametrize(
    ("line", "victim"),
    [
        (f"reconstruct scan.toml {SCAN_FLAGS}", "raw.h5"),
        (f"reconstruct ra*.h5 {SCAN_FLAGS}", "raw.h5"),
        (f"reconstruct symbolic.h5 {SCAN_FLAGS}", "raw.h5"),
        (f"reconstruct linked.h5 {SCAN_FLAGS}", "raw.h5"),
        (f"reconstruct virtual.h5 {SCAN_FLAGS}", "raw.h5"),
        (f"reconstruct raw.h5 --flat flat.tif {SCAN_FLAGS}", "flat.tif"),
        (f"reconstruct views {SCAN_FLAGS}", "views/7.tif"),
        (f"reconstruct views {SCAN_FLAGS}", "flat.tif"),
        (f"reconstruct raw.h5 {SCAN_FLAGS} --angles angles.png", "angles.png"),
    ],
)
def test_an_output_never_replaces_an_input(folder, capsys, line, victim):
    before = Path(victim).read_bytes()
    with pytest.raises(SystemExit) as stopped:
        main([*shlex.split(line), "-o", victim, "--overwrite"])
    assert (stopped.value.code, Path(victim).read_bytes()) == (1, before)
    assert "is an input of this run" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "victim"),
    [
        ("decompose image.npy --basis basis.h5", "basis.h5"),
        ("train linked.h5 --dataset counts", "raw.h5"),
        ("info raw.h5 --angles angles.png", "angles.png"),
        ("compare image.npy angles.png", "angles.png"),
    ],
)
def test_no_other_command_replaces_an_input(folder, capsys, line, victim):
    if line.startswith("compare"):  # formats are told by their content
        Path(victim).write_bytes(Path("image.npy").read_bytes())
    test_an_output_never_replaces_an_input(folder, capsys, line, victim)


def test_a_volume_that_holds_an_input_is_not_replaced(folder):
    pytest.importorskip("zarr")
    gr.reconstruct_volume(scenes.noisy()[0], "a.zarr", gr.FBP())
    Path("flat.tif").rename("a.zarr/flat.tif")
    source = gr.open_source("raw.h5", flat="a.zarr/flat.tif", angles="0:360")
    with pytest.raises(gr.InputError, match="lies inside"):
        gr.reconstruct_volume(source, "a.zarr", gr.FBP(), overwrite=True)
    assert Path("a.zarr/flat.tif").exists()


def test_a_second_writer_is_refused_under_any_name(tmp_path):
    pytest.importorskip("zarr")
    (tmp_path / "alias").symlink_to(tmp_path)
    with sole_writer(tmp_path / "a.zarr"), pytest.raises(gr.InputError, match="another run is writing"):
        gr.reconstruct_volume(scenes.noisy()[0], tmp_path / "alias" / "a.zarr", gr.FBP(), overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["alias"]


def test_a_worker_that_outlived_its_run_writes_nothing_into_a_new_volume(tmp_path, monkeypatch):
    pytest.importorskip("zarr")
    scan, path, make = scenes.noisy()[0], tmp_path / "a.zarr", stacks._make
    stack = gr.Scan([scan.sinogram] * 3, scan.geometry)
    right = gr.reconstruct_volume(stack, tmp_path / "new.zarr", gr.FBP("hann"))[:]

    def replaced_meanwhile(*arguments):
        path.rename(tmp_path / "old.zarr")
        (tmp_path / "new.zarr").rename(path)
        return make(*arguments)

    monkeypatch.setattr(stacks, "_make", replaced_meanwhile)
    with pytest.raises(gr.VolumeError, match="another run has replaced"):
        gr.reconstruct_volume(stack, path, gr.FBP())
    np.testing.assert_array_equal(gr.open_volume(path)[:], right)
