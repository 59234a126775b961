"""Large bodies, bowties, uneven cells, dead time, scatter and vials."""

import functools
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import gpurecon as gr
from gpurecon.materials import DeadTime
from gpurecon.materials.rays import solved
from tests import cells, scenes, solids
from tests.cells import GRID, NAMES, NOMINAL
from tests.scenes import relative_error
from tests.xcist import Xcist

QUICK = gr.TV(iterations=6)
ROUGH = {"spread_kev": 1, "loss": 0.2, "bowtie_mm": 4}


@functools.cache
def calibrated(views=100, **faults):
    return NOMINAL.calibrated(*cells.detector(**faults).slabs(views=views))


def maps_of(scan, model, **options):
    return gr.reconstruct_materials(scan, NAMES, model, grid=GRID, **options)


def test_many_small_systems_are_solved_as_numpy_does():
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((5, 7, 4, 6))
    matrices = factors @ factors.swapaxes(2, 3)
    vectors = rng.standard_normal((5, 7, 4))
    np.testing.assert_allclose(
        solved(matrices, vectors), np.linalg.solve(matrices, vectors[..., None])[..., 0]
    )


def body_of(width_mm, photons):
    """Water with a rod of bone and one of 10 mg/mL of iodine, on a detector with much charge sharing."""
    edges = (25, 34, 51, 65, 82, 120)
    model = gr.ScannerModel.from_bins(
        gr.Spectrum.tube(120, {"Al": 9}), edges, gr.DetectorResponse.blurred(5, 0.6)
    )
    geometry = scenes.geometry("parallel", 70, 64, span=180, width=1.15 * width_mm)
    bone, iodine = (
        scenes.line_integrals(geometry, [(x * width_mm, 0, width_mm / 10, 1)]) for x in (-0.2, 0.2)
    )
    water = scenes.line_integrals(geometry, [(0, 0, width_mm / 2, 1)]) - bone
    lines = model.line_integrals({"water": water, "bone": bone, "iodine": iodine * 10 / 4933})
    flat = photons * model.spectra.sum(axis=1) / model.spectra.sum()
    counts = np.random.default_rng(0).poisson(flat[:, None] * np.exp(-lines)).reshape(5, *water.shape)
    return gr.Scan.from_counts(counts, geometry, flat), model, gr.Grid(50, width_mm / 45)


@pytest.mark.parametrize("width_mm", [30, 160])
def test_water_bone_and_iodine_converge_in_a_mouse_and_in_a_head(width_mm):
    scan, model, grid = body_of(width_mm, 1e8)
    maps = gr.reconstruct_materials(scan, ["water", "bone", "iodine"], model, grid=grid)
    bone, iodine = (
        maps.concentrations[:, 23:27, column : column + 4].mean(axis=(1, 2)) for column in (14, 32)
    )
    assert (bone[2], iodine[2]) == pytest.approx((0, 10), abs=1.5)
    assert (bone[1], iodine[0]) == pytest.approx((1920, 1000), rel=0.06)


def test_counts_that_cannot_separate_the_materials_are_named_before_the_run():
    scan, model, grid = body_of(300, 1e7)
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(gr.InputWarning, match=r"cannot separate.*bone"),
    ):
        gr.reconstruct_materials(scan, ["water", "bone", "iodine"], model, grid=grid, callback=pytest.fail)


@pytest.mark.parametrize("faults", [{"spread_kev": 1}, {"loss": 0.2}, ROUGH], ids=str)
def test_a_mouse_on_uneven_cells_reads_right_and_has_no_rings(faults):
    model = calibrated(**faults)
    maps = maps_of(cells.detector(**faults).scan(), model)
    assert cells.worst_rod(maps) < 0.05
    assert cells.rings(maps) < 0.07
    assert (model.dead_time.open_loss if model.dead_time else 0) == pytest.approx(
        faults.get("loss", 0), abs=0.01
    )
    assert model.scatter is None


def test_a_cells_own_thresholds_are_followed_and_its_noise_is_not():
    water = {"water": np.full((1, 96), 20.0)}

    def error_between_cells(model, detector):
        passed = np.exp(-20 * model.attenuation(["water"])[0])
        errors = np.log(model.cell_shares() @ passed).T - np.log(
            detector.expected(water)[:, 0] / detector.flat
        )
        return errors.std(axis=1).max()

    even = cells.detector()
    uneven = cells.detector(spread_kev=1)
    noise_of_a_slab = np.sqrt(1 / (3 * even.expected(water).min()))
    assert error_between_cells(calibrated(views=3), even) < noise_of_a_slab / 15
    assert (
        error_between_cells(calibrated(spread_kev=1), uneven) < error_between_cells(calibrated(), uneven) / 7
    )


def test_dead_cells_in_the_slabs_take_their_neighbours_spectra():
    slab_mm, lines = cells.detector().slabs()
    lines[:, :, [20, 47]] = np.inf
    model = NOMINAL.calibrated(slab_mm, lines)
    behind = np.log(model.cell_shares() @ np.exp(-model.attenuation(NAMES).T @ [20, 0.02]))
    assert np.abs(behind[[20, 47]] - behind[[21, 48]]).max() < 1e-3


def test_a_bowtie_is_found_in_the_air_scan_and_a_grey_falloff_is_not():
    detector = cells.detector(bowtie_mm=6)
    slab_mm, lines = detector.slabs()
    model = NOMINAL.calibrated(slab_mm, lines[..., 48])
    maps = maps_of(detector.scan(), model)
    assert float(maps.channels.notes[-1].split()[-4]) == pytest.approx(6, rel=0.1)
    assert cells.worst_rod(maps) < 0.05
    grey = cells.Detector(cells.detector().spectra * (1 - 0.5 * np.linspace(-1, 1, 96) ** 2)[:, None, None])
    assert maps_of(grey.scan(), model, method=QUICK).channels.notes == ()


def test_a_dead_time_is_fitted_from_air_scans_and_holds_at_any_current():
    detector = cells.detector(loss=0.2)

    def at(current):
        return detector._replace(spectra=current * detector.spectra)

    currents = [0.25, 0.5, 1, 1.5]
    air = np.random.default_rng(0).poisson([50 * at(current).flat for current in currents]) / 50
    dead_time = DeadTime.from_air_scans(currents, air)
    assert dead_time.per_count == pytest.approx(detector.per_count, rel=0.01)
    assert DeadTime.of(nanoseconds=25, view_ms=10).per_count == pytest.approx(2.5e-6)
    with pytest.raises(gr.InputError, match="need their flat"):
        NOMINAL.with_dead_time(dead_time).calibrated(*detector.slabs())
    model = NOMINAL.with_dead_time(dead_time).calibrated(*at(0.5).slabs(), at(0.5).flat)
    assert cells.worst_rod(maps_of(at(1.5).scan(), model)) < 0.05
    with pytest.raises(gr.InputError, match="a view holds at most"):
        maps_of(detector.scan(), replace(model, dead_time=DeadTime(per_count=1e-3)))


def test_scatter_is_fitted_in_the_slabs_and_taken_out():
    class Scattering(cells.Detector):
        def expected(self, mm):
            primary = super().expected(mm)
            depth = -np.log(primary.sum(axis=0) / self.spectra.sum(axis=(1, 2)))
            return primary + 0.08 * gaussian_filter1d(primary * depth, 6, mode="constant")

    detector = Scattering(cells.detector().spectra)
    model = NOMINAL.calibrated(*detector.slabs(views=3000))
    assert model.scatter.width == pytest.approx(6 / 96, rel=0.3)
    assert model.scatter.strength == pytest.approx(0.08, rel=0.3)
    assert cells.worst_rod(maps_of(detector.scan(), model)) < 0.05


def test_a_model_for_each_cell_comes_back_from_its_file(tmp_path):
    model = replace(calibrated(**ROUGH), scatter=gr.materials.Scatter(strength=0.01))
    model.save(tmp_path / "model.h5")
    opened = gr.ScannerModel.load(tmp_path / "model.h5")
    np.testing.assert_array_equal(opened.cell_shares(), model.cell_shares())
    assert (opened.scatter, opened.dead_time, opened.calibration) == (
        model.scatter,
        model.dead_time,
        model.calibration,
    )
    with pytest.raises(gr.InputError, match=r"1 row.* of 96 cells, but the scan has 1 of 48"):
        maps_of(gr.bin_detectors(cells.detector().scan(), 2), opened)


@functools.cache
def rows_of_their_own(count):
    detectors = [cells.detector(spread_kev=1, cells=25, seed=row) for row in range(count)]
    slabs = [each.slabs(stacks=24) for each in detectors]
    return detectors, NOMINAL.calibrated(slabs[0][0], [lines for _, lines in slabs])


def test_every_backend_takes_a_model_for_each_cell(tuned_backend):
    detectors, model = rows_of_their_own(3)
    scan = detectors[1].scan().select_views(slice(None, None, 6))
    found, right = (
        gr.reconstruct_materials(scan, NAMES, model.select_rows(range(1, 2)), method=QUICK, backend=backend)
        for backend in (tuned_backend, "numpy")
    )
    assert relative_error(found.concentrations, right.concentrations) < 1e-3


@pytest.mark.filterwarnings("ignore::gpurecon.InputWarning")
@pytest.mark.parametrize("kind", ["stack", "cone"])
def test_each_row_keeps_its_own_model_when_streamed(tmp_path, kind):
    pytest.importorskip("zarr")
    detectors, model = rows_of_their_own(3 if kind == "stack" else 24)
    geometry = cells.geometry(25)
    grid = gr.Grid(22, 1.3)
    if kind == "cone":
        geometry = solids.cone(
            90, 25, 24, width=31.0, offset=0.2, source_to_axis=600, source_to_detector=1000
        )
    scan = gr.Scan.from_counts(
        [each.counts() for each in detectors], geometry, [each.flat[:, None] for each in detectors]
    )
    gr.save(scan, tmp_path / "scan.h5")
    model.save(tmp_path / "model.h5")
    options = {"grid": grid, "method": QUICK}
    volume = gr.jobs.materials(
        tmp_path / "scan.h5",
        tmp_path / "a.zarr",
        model=tmp_path / "model.h5",
        materials=NAMES,
        slab=4,
        **options,
    )
    right = gr.reconstruct_materials(scan, NAMES, model, **options).concentrations
    one_row = gr.reconstruct_materials(scan, NAMES, model.select_rows(range(1)), **options).concentrations
    assert relative_error(volume[:][:, 1], right[:, 1]) < relative_error(one_row[:, 1], right[:, 1]) / 3


def test_a_bowtie_that_is_found_streams(tmp_path):
    pytest.importorskip("zarr")
    detector = cells.detector(bowtie_mm=6)
    one = detector.scan()
    gr.save(one.replace(sinogram=[one.sinogram] * 2, weights=[one.weights] * 2), tmp_path / "scan.h5")
    model = replace(calibrated(), cells=None)
    model.save(tmp_path / "model.h5")
    volume = gr.jobs.materials(
        tmp_path / "scan.h5",
        tmp_path / "a.zarr",
        model=tmp_path / "model.h5",
        materials=NAMES,
        grid=GRID,
        method=QUICK,
    )
    right = maps_of(one, model, method=QUICK).concentrations
    assert max(relative_error(each[1], right[1]) for each in volume[:]) < 1e-3


def vials():
    regions = cells.rod_masks() | {"water": gr.Circle(row=30, column=31, radius=4)}
    return regions, {index: {"iodine": rod[3]} for index, rod in enumerate(cells.RODS)} | {"water": {}}


def test_vials_alone_calibrate_for_another_body():
    detector = cells.detector(bowtie_mm=4)
    model = gr.materials.calibrated_on_vials(NOMINAL, detector.scan(), *vials(), grid=GRID)
    others = [(*rod[:3], mg_per_ml) for rod, mg_per_ml in zip(cells.RODS, (15, 12, 3), strict=True)]
    scan = gr.Scan.from_counts(detector.counts(1, others), cells.geometry(), detector.flat)
    maps = maps_of(scan, model)
    read = [maps.concentrations[1][mask].mean() for mask in cells.rod_masks().values()]
    assert read == pytest.approx([15, 12, 3], abs=0.7)
    assert maps.monoenergetic(40, "HU")[26:34, 28:35].mean() == pytest.approx(0, abs=15)


def test_a_wrong_vial_is_named_at_each_use():
    regions, contents = vials()
    scan = cells.detector().scan().select_views(slice(None, None, 2))
    with pytest.warns(gr.InputWarning, match="vial 1 lies"):
        model = gr.materials.calibrated_on_vials(
            NOMINAL, scan, regions, contents | {1: {"iodine": 12}}, grid=GRID
        )
    with warnings.catch_warnings(action="error"), pytest.raises(gr.InputWarning, match="vial 1 lies"):
        maps_of(scan, model)


def test_error_bars_are_the_scatter_over_fresh_scans():
    detector = cells.detector(photons=2e4, cells=48)
    model = NOMINAL.calibrated(*detector.slabs())
    grid = gr.Grid(32, 0.9)
    regions = {
        "rod": gr.Circle(row=13.3, column=22.2, radius=2),
        "other": gr.Circle(row=22.2, column=12.2, radius=2),
    }

    def statistics(seed, repeats=0):
        maps = gr.reconstruct_materials(
            detector.scan(seed), NAMES, model, grid=grid, method=QUICK, repeats=repeats
        )
        return gr.metrics.region_statistics(maps, regions)

    scatter = np.std([[each.mean for each in statistics(seed)] for seed in range(30)], axis=0, ddof=1)
    errors = np.array([each.standard_error for each in statistics(0, repeats=30)])
    assert np.exp(np.log(errors / scatter).mean()) == pytest.approx(1, abs=0.25)
    assert statistics(0)[0].standard_error is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "worst_rod"),
    [
        ("bowtie", 0.6),
        pytest.param("scatter", 1.5, marks=pytest.mark.thorough),
        ("helix", 0.9),
        ("dual", 0.3),
        ("head", 2.0),
    ],
)
def test_xcist_from_slabs(data, name, worst_rod):
    case = Xcist(f"{name}_1")
    found = case.judged(case.maps(case.calibrated()))
    assert found.worst_rod <= worst_rod
    if name in ("bowtie", "dual"):
        assert found.noise <= 0.25
        assert abs(found.worst_hu) <= 10


@pytest.mark.slow
def test_xcist_from_vials(data):
    phantom = Xcist("bowtie_0")
    body = Xcist("bowtie_1")
    model = gr.materials.calibrated_on_vials(
        phantom.nominal, phantom.scan, *phantom.vials(), grid=phantom.grid
    )
    assert body.judged(body.maps(model)).worst_rod <= 1


@pytest.mark.filterwarnings("ignore::gpurecon.InputWarning")
@pytest.mark.parametrize("fault", ["few photons", "metal", "blank", "no weights", "masked", "narrow"])
def test_a_hard_scan_still_gives_sound_maps(fault):
    detector = cells.detector(
        photons=150 if fault == "few photons" else 1e5, cells=6 if fault == "narrow" else 48
    )
    geometry = cells.geometry(len(detector.spectra))
    counts = detector.counts()
    if fault == "metal":
        counts = counts * (scenes.line_integrals(geometry, [(0, 8, 1, 1)]) < 1)
    scan = gr.Scan.from_counts(counts, geometry, detector.flat)
    if fault == "masked":
        scan = scan.replace(weights=scan.weights * (np.random.default_rng(0).random(counts.shape) > 0.2))
    if fault in ("blank", "no weights"):
        scan = gr.Scan(scan.sinogram * (fault != "blank"), geometry)
    model = replace(calibrated(), cells=None)
    maps = gr.reconstruct_materials(scan, NAMES, model, grid=gr.Grid(32, 0.9)).concentrations
    streaks = 500 if fault == "metal" else 150  # no photon passes the metal
    assert maps[0, 14:18, 14:18].mean() == pytest.approx(0 if fault == "blank" else 1000, abs=streaks)
    assert maps[1, 14:18, 14:18].mean() < 3
