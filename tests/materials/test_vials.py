"""A basis from vials, and tables of regions, in Python and as commands."""

import csv

import numpy as np
import pytest
import tifffile

import gpurecon as gr
from gpurecon.cli import main
from gpurecon.readers.calibration_tables import read_slabs
from tests import inserts

MATRIX = np.array(
    [[0.05, 0.002, 0.001], [0.03, 0.003, 0.0008], [0.02, 0.001, 0.0015], [0.018, 0.0005, 0.001]]
)
CIRCLES = {str(n): gr.Circle(row=6 + 2 * n, column=9 * n - 3, radius=3.2) for n in (1, 2, 3, 4)}
VIALS = {1: {}, 2: {"iodine": 5}, 3: {"iodine": 15, "Gd": 2}, 4: {"Gd": 8}}
LABELS = sum(int(name) * circle.mask((22, 40)) for name, circle in CIRCLES.items())
AMOUNTS = np.array([[0, 1, 1, 1, 1], [0, 0, 5, 15, 0], [0, 0, 0, 2, 8]])[:, LABELS]
IMAGE = np.tensordot(MATRIX, AMOUNTS, 1)


def run(*arguments):
    with pytest.raises(SystemExit) as ended:
        main([str(each) for each in arguments])
    return ended.value.code


@pytest.mark.parametrize("regions", [CIRCLES, LABELS], ids=["circles", "labels"])
@pytest.mark.parametrize("image", [IMAGE, np.stack([IMAGE] * 3)], ids=["slice", "volume"])
def test_vials_give_the_basis_in_mg_per_ml(image, regions):
    basis = gr.Basis.from_vials(image, regions, VIALS)
    np.testing.assert_allclose(basis.matrix, MATRIX, rtol=1e-4)
    found = basis.concentrations(gr.decompose(IMAGE, basis))
    np.testing.assert_allclose(found, AMOUNTS * np.array([1000, 1, 1])[:, None, None], atol=0.1)


def test_vials_that_cannot_be_right_are_reported():
    with pytest.warns(gr.InputWarning, match="off the fit"):
        gr.Basis.from_vials(IMAGE, LABELS, VIALS | {2: {"iodine": 12}})
    with pytest.raises(gr.InputError, match="do not separate"):
        gr.Basis.from_vials(IMAGE, LABELS, {1: {}, 3: VIALS[3]})
    with pytest.raises(gr.InputError, match="no region for vial 7"):
        gr.Basis.from_vials(IMAGE, LABELS, VIALS | {7: {}})
    with pytest.raises(gr.InputError, match="does not fit"):
        gr.Basis.from_vials(IMAGE, LABELS.T, VIALS)


def test_region_statistics_are_the_mean_and_standard_deviation():
    image = np.random.default_rng(0).random((3, 2, 22, 40))
    (found,) = gr.metrics.region_statistics(
        image, {"a": gr.Circle(row=3, column=30, radius=1, slices=(1, 2))}
    )
    inside = image[1][:, [2, 3, 3, 3, 4], [30, 29, 30, 31, 30]]
    assert found.pixels == 5
    np.testing.assert_allclose(
        (found.mean, found.spread), (inside.mean(axis=1), inside.std(axis=1)), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("table", "flags"),
    [
        ("X;Y;Radius;iodine;Gd\n6;8;3,2;0;0\n15;10;3,2;5;0\n24;12;3,2;15;2\n33;14;3,2;0;8\n", []),
        ("label,iodine,Gd\n4,0,8\n1,0,0\n2,5,0\n3,15,2\n", ["--labels", "labels.tif"]),
    ],
)
def test_commands_go_from_vials_to_a_table(tmp_path, monkeypatch, table, flags):
    monkeypatch.chdir(tmp_path)
    np.save("vials.npy", IMAGE)
    tifffile.imwrite("labels.tif", LABELS.astype(np.uint16))
    (tmp_path / "vials.csv").write_text(table)
    assert run("basis", "vials.npy", "--vials", "vials.csv", *flags, "-o", "basis.h5") == 0
    assert run("decompose", "vials.npy", "--basis", "basis.h5", "-o", "maps.tif") == 0
    assert run("regions", "maps.tif", *(flags or ["--circle", "3=24,12,3"]), "-o", "table.csv") == 0
    rows = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    found = {(row["name"], row["unit"]): float(row["mean"]) for row in rows if row["region"] == "3"}
    expected = {("water", "mg/mL"): 1000, ("iodine", "mg/mL"): 15, ("Gd", "mg/mL"): 2}
    assert found == pytest.approx(expected, rel=1e-3)
    assert run("regions", "maps.tif", "--circle", "a=500,1,2") == 1


def test_commands_go_from_slabs_to_maps(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    grid, agent, edges = gr.Grid(48, 0.5), {"I": 10}, (20, 27, 33.2, 44, 70)
    real = gr.ScannerModel.from_bins(gr.Spectrum.tube(70), edges, gr.DetectorResponse.blurred(2, 0.3))
    phantom, (insert,) = inserts.body(grid, agent, diameters=(5,))
    geometry = gr.ParallelBeam(angles_deg=np.arange(60) * 3, detectors=70, pitch=0.36)
    gr.save(gr.simulate.measure(phantom, geometry, grid, model=real, photons=1e5).scan, "scan.h5")
    mm, lines = inserts.slabs(real, agent, 26, stacks=25)
    np.savetxt("slabs.csv", np.array([*mm.values(), *lines]).T, delimiter=",", header="water,Al,I,a,b,c,d")

    scanner = ["model", "--kvp", 70, "--slabs", "slabs.csv", "-o", "model.h5", "--bins"]
    assert run(*scanner, "20,33.2,44,70") == 1
    assert "all but the last 3 columns must be materials" in capsys.readouterr().err
    assert run(*scanner, "20,27,33.2,44,70") == run("info", "model.h5") == 0
    assert capsys.readouterr().out.count("25 stacks of water") == 2

    job = ["materials", "scan.h5", "--model", "model.h5", "--materials", "soft tissue,bone,I", "--size", 48]
    assert run(*job, "--pixel", 0.5, "-o", "maps.h5") == 0
    circle = gr.Circle(row=23.5 - 2 * insert.y, column=23.5 + 2 * insert.x, radius=3)
    assert gr.jobs.regions("maps.h5", circles={"vial": circle})[0].mean[2] == pytest.approx(10, rel=0.08)
    assert run(*job, "--pixel", 0.5, "--kev", 60, "--unit", "HU", "-o", "mono.tif") == 0
    assert gr.load_image("mono.tif").values[0, 0, 0] == pytest.approx(-1000, abs=20)
    assert run(*job, "-o", "model.h5", "--overwrite") == 1


@pytest.mark.parametrize("mark", [",", ";", "\t"])
def test_a_table_of_slabs_may_have_digits_in_its_header_and_no_bad_cell(tmp_path, mark):
    path, table = (
        tmp_path / "slabs.csv",
        "Slabs\nsoft tissue,bin 1,2,note\n10.5,0.5,0.3,a\n20,1.25,0.75,\n4,1,1,\n",
    )
    path.write_text(table.replace(",", mark))
    mm, lines = read_slabs(path, 2)
    assert (mm["soft tissue"].tolist(), lines.tolist()) == ([10.5, 20, 4], [[0.5, 1.25, 1], [0.3, 0.75, 1]])
    path.write_text(table.replace(",", mark).replace("0.3", "#DIV/0!"))
    with pytest.raises(gr.InputError, match=r"line 3: expected 3 number.*#DIV/0!"):
        read_slabs(path, 2)
    path.write_text("water,Al,low\n1,2,0.5\n")
    with pytest.raises(gr.InputError, match="too few columns of numbers after Al"):
        read_slabs(path, 2)
