"""Names, units and models that could be taken in another way are read as the manual says, or named."""

import csv
import shlex
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpurecon as gr
from gpurecon.cli import main
from gpurecon.materials import material
from gpurecon.readers.calibration_tables import read_vials
from tests import cells, scenes
from tests.cells import EDGES, GRID, NAMES, NOMINAL, TUBE

QUICK = gr.TV(iterations=8)
BINS = "--kvp 70 --filter Al=1.5 --bins " + ",".join(map(str, EDGES))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """A command's exit code and all that it says."""
    monkeypatch.chdir(tmp_path)

    def command(line):
        with pytest.raises(SystemExit) as stopped, warnings.catch_warnings(action="always"):
            main(shlex.split(line))
        return stopped.value.code, "".join(capsys.readouterr())

    return command


def mean_energy(spectrum):
    return np.average(spectrum.energies_kev, weights=spectrum.fluence)


@pytest.mark.parametrize(
    ("name", "elements"),
    [
        ("TiN", "N Ti"),
        ("Tin", "Sn"),
        ("TIN", "Sn"),
        ("hydroxyapatite", "Ca H O P"),
        ("PTFE", "C F"),
        ("CO", "C O"),
        ("AL", "Al"),
    ],
)
def test_a_name_means_one_material(name, elements):
    assert sorted(element for element, _ in material(name).mass_fractions) == elements.split()


@pytest.mark.parametrize(
    ("name", "same"), [("Aluminium", "Al"), ("tin", "Sn"), ("Al@2.7", "Al"), ("H2O@1", "water")]
)
def test_a_filter_is_named_as_any_material(name, same):
    found, right = (mean_energy(gr.Spectrum.tube(80, {each: 0.5})) for each in (name, same))
    assert found == pytest.approx(right, rel=0.003)


def test_the_anode_shapes_the_spectrum():
    usual = mean_energy(gr.Spectrum.tube(80))
    assert mean_energy(gr.Spectrum.tube(80, anode_angle_deg=6)) > usual + 1
    assert mean_energy(gr.Spectrum.tube(80, transmission_um=2)) < usual - 0.5
    molybdenum = gr.Spectrum.tube(35, {"Be": 0.5}, target="molybdenum")
    assert molybdenum.energies_kev[molybdenum.fluence.argmax()] == pytest.approx(17.4, abs=0.4)  # its Kα line
    for wrong in ({"target": "Fe"}, {"target": "Mo"}, {"transmission_um": 2, "anode_angle_deg": 9}):
        with pytest.raises(gr.InputError, match=r"target|tube"):
            gr.Spectrum.tube(80, **wrong)


def test_filters_add_up_and_may_be_for_one_voltage(run):
    assert run("model --kvp 80 --kvp 140 --filter Al=1 --filter Al=2 --filter 140:Sn=0.4 -o model.h5")[0] == 0
    right = gr.ScannerModel.from_tubes(
        [gr.Spectrum.tube(80, {"Al": 3}), gr.Spectrum.tube(140, {"Al": 3, "Sn": 0.4})]
    )
    np.testing.assert_allclose(gr.ScannerModel.load("model.h5").shares, right.shares)
    assert "not among" in run("model --kvp 80 --kvp 140 --filter 120:Sn=0.4 -o other.h5")[1]


def test_a_response_that_is_transposed_or_ambiguous_is_named():
    kev = np.arange(1, 139)
    matrix = 0.7 * np.eye(len(kev)) + 0.3 * np.triu(np.ones((len(kev),) * 2)) / kev
    right = gr.ScannerModel.from_bins(TUBE, EDGES, matrix[:100, :100])
    with pytest.warns(gr.InputWarning, match="transposed"):
        turned = gr.ScannerModel.from_bins(TUBE, EDGES, matrix[:100, :100].T)
    with warnings.catch_warnings(action="error"), pytest.raises(gr.InputWarning, match="transposed"):
        gr.reconstruct_materials(simulated(right), NAMES, turned)
    assert len(kev) == len(TUBE.energies_kev)
    with pytest.warns(gr.InputWarning, match=r"read as k \+ 1 keV"):
        np.testing.assert_allclose(gr.ScannerModel.from_bins(TUBE, EDGES, matrix).shares, right.shares)


def simulated(model, change=lambda counts: counts, **discs):
    geometry = cells.geometry(64)
    discs = {"water": (0, 0, 12, 1)} | discs
    lines = model.line_integrals(
        {name: scenes.line_integrals(geometry, [disc]) for name, disc in discs.items()}
    )
    flat = 1e5 * model.spectra.sum(axis=1) / model.spectra.sum()
    counts = (
        np.random.default_rng(0)
        .poisson(flat[:, None] * np.exp(-lines))
        .reshape(len(flat), geometry.views, -1)
    )
    return gr.Scan.from_counts(change(counts), geometry, change(flat))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda counts: np.cumsum(counts[::-1], axis=0)[::-1], "--thresholds"),
        (lambda counts: counts[::-1], "order"),
    ],
)
def test_channels_that_are_not_the_models_are_named(change, cause):
    with pytest.warns(gr.InputWarning) as said:
        gr.reconstruct_materials(simulated(NOMINAL, change), NAMES, NOMINAL, method=QUICK)
    assert any(cause in str(each.message) and "flat" in str(each.message) for each in said)


def test_a_material_that_is_missing_in_one_place_is_found_there(run):
    scan = simulated(NOMINAL, iodine=(6, 3, 2.5, 25 / 4933)).replace(bin_edges_kev=EDGES)
    with pytest.warns(gr.InputWarning, match=r"near row 2[1-8], column 4[3-7].*missing"):
        gr.reconstruct_materials(scan, ["water", "bone"], NOMINAL, grid=GRID, method=QUICK)
    gr.save(gr.reconstruct(scan, QUICK, grid=GRID), "image.h5")
    command = "decompose image.h5 --kvp 70 --filter Al=1.5 --filter water=10 --materials"
    assert "missing" in run(f"{command} water,bone -o lacking.h5")[1]
    assert "missing" not in run(f"{command} water,bone,iodine -o all.h5")[1]


def test_fat_is_right_at_every_energy():
    model = gr.ScannerModel.from_tubes([gr.Spectrum.tube(kvp, {"Al": 9}) for kvp in (80, 140)])
    geometry = cells.geometry(64)
    fat = scenes.line_integrals(geometry, [(4, 0, 5, 1)])
    lines = model.line_integrals(
        {"water": scenes.line_integrals(geometry, [(0, 0, 12, 1)]) - fat, "fat": fat}
    )
    maps = gr.reconstruct_materials(gr.Scan(lines.reshape(2, *fat.shape), geometry), NAMES, model, grid=GRID)
    assert maps.concentrations.min() >= 0
    for kev in (40, 100):
        right = 1000 * (material("fat").attenuation(kev) / material("water").attenuation(kev) - 1)[0]
        assert maps.monoenergetic(kev, "HU")[28:36, 37:45].mean() == pytest.approx(right, abs=20)


def test_a_doubt_goes_from_the_model_to_the_maps_and_their_table(run):
    slab_mm, lines = cells.detector().slabs()
    slab_mm["iodine"] /= 10
    np.savetxt(
        "slabs.csv",
        np.vstack([*slab_mm.values(), lines[..., 48]]).T,
        delimiter=",",
        header="water,Al,iodine,a,b,c,d",
    )
    gr.save(cells.detector().scan(), "scan.h5")
    for command in (
        f"model {BINS} --slabs slabs.csv -o model.h5",
        "info model.h5",
        "materials scan.h5 --model model.h5 --materials water,iodine --size 32 -o maps.h5",
        "regions maps.h5 --circle middle=16,16,3",
    ):
        code, said = run(command)
        assert (code, "no spectrum explains the slabs" in said) == (0, True), command


def test_from_scans_of_slabs_to_error_bars(run):
    detector = cells.detector(spread_kev=1, cells=40)
    slab_mm, _ = detector.slabs(stacks=20)
    slant = 1 / np.cos(cells.geometry(40).fan_angles_rad(cells.geometry(40).cell_positions))
    expected = detector.expected({name: np.outer(mm, slant) for name, mm in slab_mm.items()})
    rng = np.random.default_rng(0)
    rows = ["water;Al;iodine;file"]
    for stack in range(20):
        np.save(f"stack {stack}.npy", rng.poisson(expected[:, stack, None], (4, 30, 40)))
        rows.append(";".join([*(str(mm[stack]) for mm in slab_mm.values()), f"stack {stack}.npy"]))
    with open("slabs.csv", "w") as table:  # noqa: PTH123
        table.write("\n".join(rows))
    np.save("flat.npy", detector.flat)
    beam = f"--beam fan --pitch {cells.geometry(40).pitch} --source-to-axis 60 --source-to-detector 100"
    code, said = run(
        f"model {BINS} --slabs slabs.csv --flat flat.npy --axes channels,views,detectors {beam} -o model.h5"
    )
    assert (code, "1 x 40 cells" in said) == (0, True), said
    assert run("info model.h5 -o model.png")[0] == 0
    assert len(gr.plot.model(gr.ScannerModel.load("model.h5")).axes) == 4

    gr.save(detector.scan(), "scan.h5")
    command = (
        "materials scan.h5 --model model.h5 --materials water,iodine --size 32 --pixel 0.9 --repeats 5 -o"
    )
    assert "error bars" in run(f"{command} maps.tif")[1]
    assert run(f"{command} maps.h5")[0] == 0
    assert run("regions maps.h5 --circle rod=12.2,22.2,1.7 -o table.csv")[0] == 0
    with open("table.csv") as table:  # noqa: PTH123
        _, iodine = csv.DictReader(table)
    assert float(iodine["mean"]) == pytest.approx(20, rel=0.08)
    assert 0.01 < float(iodine["standard_error"]) < 1


def test_vials_and_air_scans_calibrate_from_the_command(run):
    detector = cells.detector(loss=0.2)
    gr.save(detector.scan().select_views(slice(None, None, 2)), "vials.h5")
    air = [
        [current, *detector._replace(spectra=current * detector.spectra).flat[:, 0]]
        for current in (0.5, 1, 2)
    ]
    np.savetxt("air.csv", np.roll(air, -1, axis=1), delimiter=",", header="a,b,c,d,uA")
    places = [(31.5 + x / 0.45, 31.5 - y / 0.45, 3.5, mg_per_ml) for x, y, _, mg_per_ml in cells.RODS]
    np.savetxt("vials.csv", [*places, (31, 30, 4, 0)], delimiter=",", header="x,y,radius,iodine (mg/mL)")
    code, said = run(
        f"model {BINS} --air-scans air.csv --vials vials.csv --vial-scan vials.h5 --size 64 --pixel 0.45 "
        "-o m.h5"
    )
    assert (code, "warning" in said) == (0, False), said
    assert run("info m.h5 -o m.png")[0] == 0
    maps = gr.reconstruct_materials(detector.scan(1), NAMES, gr.ScannerModel.load("m.h5"), grid=GRID)
    assert cells.worst_rod(maps) < 0.07


UNITS = {"": 1, "mg/mL": 1, "g/L": 1, "µg/mL": 1e-3, "mM": None, "%": None, "ppm": None, "mmol/L": None}


@given(st.sampled_from(sorted(UNITS)), st.sampled_from(["{} ({})", "{} [{}]", "{} {}", "{} in {}", "{}_{}"]))
def test_a_vials_unit_is_converted_or_refused(tmp_path_factory, unit, form):
    path = tmp_path_factory.mktemp("vials") / "vials.csv"
    path.write_text(
        f"label,{form.format('iodine', unit) if unit else 'iodine'}\n1,0\n2,8\n", encoding="utf-8"
    )
    if UNITS[unit] is None:
        with pytest.raises(gr.InputError, match="give each agent in mg/mL"):
            read_vials(path)
    else:
        assert read_vials(path)[0]["2"] == {"iodine": pytest.approx(8 * UNITS[unit])}


def test_a_circle_through_slices_that_differ_is_named_and_can_be_cut(run):
    volume = np.random.default_rng(0).normal(0, 1e-4, (12, 2, 16, 16))
    volume[4:9, :, :, :8] += np.array([0.03, 0.02])[:, None, None]
    volume[4:9, :, :, 8:] += np.array([0.05, 0.03])[:, None, None]
    gr.save(gr.Image(volume, ("a", "b"), pixel=1), "volume.h5")
    assert "choose its slices" in run("regions volume.h5 --circle left=3,8,2")[1]
    said = run("regions volume.h5 --circle left=3,8,2,4:9")[1]
    assert ("choose its slices" in said, "65 pixels" in said) == (False, True)
    np.savetxt(
        "vials.csv",
        [[3, 8, 2, 4, 8, 0], [12, 8, 2, 4, 8, 10]],
        delimiter=",",
        header="x,y,radius,first slice,last slice,I",
    )
    assert "warning" not in run("basis volume.h5 --vials vials.csv -o basis.h5")[1]
    np.testing.assert_allclose(gr.Basis.load("basis.h5").matrix, [[0.03, 0.002], [0.02, 0.001]], rtol=0.01)


def test_a_doubtful_basis_says_so_at_each_use(run):
    image = np.zeros((2, 4, 12)) + np.array([0.03, 0.02])[:, None, None]
    image[0, :, 4:] += 0.02  # as much in the vial of 5 as in that of 10
    gr.save(gr.Image(image, ("a", "b"), pixel=1), "image.h5")
    vials = [[2, 2, 1, 0], [6, 2, 1, 5], [10, 2, 1, 10]]
    np.savetxt("vials.csv", vials, delimiter=",", header="x,y,radius,iodine")
    for command in (
        "basis image.h5 --vials vials.csv -o basis.h5",
        "decompose image.h5 --basis basis.h5 -o maps.h5",
        "regions maps.h5 --circle middle=6,2,1",
    ):
        assert "off the fit" in run(command)[1], command
