import dataclasses
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest

import gpurecon as gr
from gpurecon.cli import main, options
from gpurecon.readers.description import Description
from tests import scenes

COMMANDS = ("demo", "doctor", "info", "reconstruct", "simulate", "train", "decompose", "compare")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scan, _, truth = scenes.noisy()
    gr.save(scan, "scan.h5")
    np.save("truth.npy", truth)

    def command(line, status=0):
        with pytest.raises(SystemExit) as stopped:
            main(shlex.split(line))
        out, err = capsys.readouterr()
        assert stopped.value.code == status, err
        return out + err if status == 0 else err

    return command


def has_a_picture(name):
    return matplotlib.image.imread(name)[..., :3].std() > 0.1


@pytest.mark.slow
def test_demo(run):
    Path("gpurecon-demo.png").write_text("the user's own")
    rows = {line.split()[0]: line.split()[1:] for line in run("demo").splitlines()}
    assert float(rows["l0TDL"][0]) < 0.2 * float(rows["FBP"][0])
    assert has_a_picture("gpurecon-demo-2.png")


@pytest.mark.slow
def test_doctor(run):
    report = run("doctor")
    assert f"numpy {np.__version__}" in report
    assert re.search(r"numba: all \d\d comparisons match", report)
    assert report.count("s for the default on a") == 2
    assert "\ncuda: " in report


@pytest.mark.slow
def test_from_a_simulation_to_material_maps(run):
    run("simulate -o mouse.h5 --truth true.h5 --size 64 --views 90 --photons 100000")
    assert "channel 7: 41-50 keV" in run("info mouse.h5 -o sinogram.png")
    run("train true.h5 -o atoms.h5 --atoms 64 --patch 4")
    run(
        "reconstruct mouse.h5 --size 64 --pixel 0.6 --dictionary atoms.h5 --set stride=1 "
        "-o a.h5 -o a.tif -o a.png"
    )
    assert "  stride = 1" in run("info a.h5")
    assert float(run("compare a.tif true.h5 -o both.png").splitlines()[-2].split()[-2]) > 0.97
    run("decompose a.h5 --materials 'soft tissue,bone,iodine' -o maps.h5 -o maps.png")
    maps, made = gr.load_image("maps.h5"), gr.simulate.mouse_thorax(size=64, views=1)
    assert (maps.names[2], maps.unit) == ("iodine", "mg/mL")
    result = gr.load_result("a.h5")
    weighted = gr.decompose(result.image, made.basis, noise=result.method.noise)
    iodine = made.basis.concentrations(weighted)[made.basis.names.index("iodine")]
    np.testing.assert_allclose(maps.values[2], iodine, atol=1e-3)
    run("decompose a.h5 --materials water,bone,iodine --kev 70 --unit HU -o mono.tif -o mono.png")
    assert np.median(gr.load_image("mono.tif").values[0][made.regions["soft tissue"]]) == pytest.approx(
        50, abs=60
    )
    assert all(map(has_a_picture, ("sinogram.png", "a.png", "both.png", "maps.png", "mono.png")))


def test_a_basis_from_a_table_or_from_regions(run):
    Path("basis.csv").write_text("soft;hard\n1,0;3,0\n1,0;2,0\n1,0;0,5\n")
    run("decompose truth.npy --basis basis.csv -o a.h5")
    expected = gr.decompose(np.load("truth.npy"), [[1, 3], [1, 2], [1, 0.5]])
    np.testing.assert_array_equal(gr.load_image("a.h5").values, expected)
    assert gr.load_image("a.h5").names == ("soft", "hard")
    run("decompose truth.npy --region body=17:19,11:13 --region dense=11:12,14:15 -o b.h5")
    assert gr.load_image("b.h5").values[:, 11, 14] == pytest.approx([0, 1], abs=1e-4)


def test_volumes_pass_between_commands(run):
    pytest.importorskip("zarr")
    run("reconstruct scan.h5 --method fbp --size 20x22 -o a.zarr -o a.png")
    assert "of which 0 are missing" in run("info a.zarr")
    np.save("basis.npy", np.eye(3))
    run("decompose a.zarr --basis basis.npy -o b.zarr")
    np.testing.assert_array_equal(gr.open_volume("b.zarr")[:], np.maximum(gr.open_volume("a.zarr")[:], 0))


@pytest.mark.slow
def test_workers_give_the_same_hdf5_file(run):
    pytest.importorskip("distributed")
    run("reconstruct scan.h5 --method tv -o alone.h5")
    run("reconstruct scan.h5 --method tv -o shared.h5 --workers 1")
    alone, shared = (vars(gr.load_result(name)) | {"history": None} for name in ("alone.h5", "shared.h5"))
    np.testing.assert_equal(shared, alone)
    assert not list(Path().glob("*.zarr"))


def test_the_offset_and_direction_are_checked(run):
    geometry = scenes.geometry(views=60, detectors=101, span=-360, offset=1.2)
    np.save("lines.npy", scenes.line_integrals(geometry))
    line = (
        f"info lines.npy --angles 0:360 --pitch {geometry.pitch} --source-to-axis 60 --source-to-detector 100"
    )
    assert "try --reverse" in run(f"{line} --no-reverse")
    assert "direction: reversed" in run(line)
    said = run(f"{line} --reverse")
    assert "reverse" not in said
    assert float(said.split("offset: ")[1].split()[0]) == pytest.approx(1.2, abs=0.05)


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("reconstruct absent.mat -o a.h5", 1, "does not exist"),
        ("reconstruct absent.mat -o no/a.h5", 1, "the folder no does not exist"),
        ("reconstruct absent.mat -o scan.h5", 1, "--overwrite"),
        ("reconstruct absent.mat -o a.jpg", 1, "must end in"),
        ("reconstruct scan.h5 -o scan.h5 --overwrite", 1, "is an input of this run"),
        ("reconstruct scan.h5 -o a.h5 --method art", 1, "must be one of l0tdl"),
        ("reconstruct scan.h5 -o a.h5 --method fbp --strength 2", 1, "fbp has no setting 'strength'"),
        ("reconstruct scan.h5 -o a.h5 --size big", 1, "whole number"),
        ("reconstruct scan.h5 -o a.h5 --offset left", 1, "offset"),
        ("decompose truth.npy -o a.h5 --materials water --workers 2", 1, "OUT.zarr"),
        ("reconstruct scan.h5 -o a.h5 --dictionary scan.h5", 1, "not a gpurecon dictionary"),
        ("reconstruct scan.h5 -o a.h5 --pixel wide", 2, "--pixel"),
        ("reconstruct scan.h5", 2, "--output"),
        ("rebuild", 2, "No such command"),
        ("info truth.npy", 1, "--angles"),
        ("decompose truth.npy -o a.h5", 1, "--materials"),
        ("decompose truth.npy -o a.h5 --materials water", 1, "--bins"),
        ("compare truth.npy scan.h5", 1, "but a scan file"),
        ("simulate -o a.h5 --views 0", 1, "views"),
        ("train scan.h5 -o a.h5", 1, "but a scan file"),
    ],
)
def test_a_mistake_gets_one_line(run, line, status, cause):
    (complaint,) = run(line, status).splitlines()
    assert complaint.startswith("error: ")
    assert cause in complaint
    assert sorted(path.name for path in Path().iterdir()) == ["scan.h5", "truth.npy"]


def test_help_loads_nothing_heavy():
    script = f"""
import sys
from gpurecon.cli import app
for command in {COMMANDS}:
    app([command, "--help"], standalone_mode=False)
print([name for name in ("scipy", "numba", "h5py", "matplotlib", "cupy", "zarr") if name in sys.modules])
"""
    shown = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert shown.count("Usage:") == len(COMMANDS)
    assert shown.endswith("[]\n")


def test_every_setting_of_a_scan_has_a_flag():
    assert set(options._SCAN_FLAGS) == {field.name for field in dataclasses.fields(Description)}


@pytest.mark.slow
def test_the_measured_sets(run, data):
    stack, quail = data.DATA / "tiff-stack", " ".join(map(str, sorted(data.QUAIL_FILES)))
    said = run(f"reconstruct {quail} --offset auto --views ::12 --size 256 --pixel 0.24 -o quail.h5")
    assert f"channel 0: {data.QUAIL_FILES[2].name} (120 kV)" in said
    assert 10 * gr.metrics.rmse(gr.load_result("quail.h5").image[[1, 2, 0]], data.quail()[1]).mean() < 0.031
    for line, shape in (
        (f"{data.DATA}/tooth/tooth.h5 --rings --binning 4", (2, 1, 172, 172)),
        (f"{stack} --angles {stack}/angles.txt --angle-lines 10:101 --rows 66:69", (3, 1, 173, 173)),
    ):
        run(f"reconstruct {line} -o a.h5 --overwrite")
        assert gr.load_result("a.h5").image.shape == shape


@pytest.mark.slow
def test_the_quail_example(run, data, capsys):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "quail.py"))
    example["main"](data.DATA / "quail", Path("quail.png"))
    plain, ours = (float(line.split()[-1][:-3]) for line in capsys.readouterr().out.splitlines()[:2])
    assert ours < 0.03 < plain
    assert has_a_picture("quail.png")
