"""The faults of real scans: each is mended or named, and a sound scan is left as it is."""

import re
from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter1d

import gpurecon as gr
from gpurecon.geometry import changed
from gpurecon.jobs import checks
from tests import faults, scenes
from tests.faults import PHOTONS, Trial

HANN, PLAIN = gr.FBP("hann"), gr.L0TDL(fit_gains=False, reject_outliers=False)
CLEAN = 0.035  # the default's error on the sound scan, as a fan and as a cone


@pytest.mark.parametrize("cone", [False, True])
def test_a_sound_scan_is_left_as_it_is(cone):
    trial = Trial(cone)
    scan = trial.scan()
    np.testing.assert_array_equal(scan.sinogram, trial.scan(repair=False).sinogram)
    result = gr.reconstruct(scan, grid=trial.grid)
    assert (bool(scan.repairs), result.notes) == (False, ())
    assert trial.error(result.image) == pytest.approx(CLEAN, rel=0.05)
    assert trial.error(result.image) < 1.01 * trial.run(PLAIN)[0]


@pytest.mark.parametrize("cone", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("fault", faults.FAULTS)
def test_each_fault_alone_costs_little(fault, cone):
    trial = fault(Trial(cone, 5), np.random.default_rng(5))
    error, said = trial.run()
    assert error < min(1.5 * CLEAN, trial.run(HANN)[0])
    assert bool(re.search(faults.FAULTS[fault], said)) == (
        fault in (faults.truncation, faults.clustered_angles)
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 116))
def test_any_three_faults_cost_little_or_are_named(seed):
    trial, chosen = faults.with_faults(seed, 3, cone=seed % 8 == 0)
    error, said = trial.run()
    assert error < 1.5 * CLEAN or any(re.search(faults.FAULTS[fault], said) for fault in chosen)


@pytest.mark.parametrize(
    "discs",
    [
        ((2, -5, 0.12, 4.0), (0, 0, 0.15, 3.0)), ((2, -5, 0.3, 2.0), (2.9, -5, 0.3, 2.0), (-6, 2, 0.2, 5.0)),
        ((2, -5, 1.2, 2.5), (-5, 3, 0.8, 4.0)), ((0, 0, 6, 0.15), (0, 0, 5.7, -0.15)),
    ],
    ids=["wires", "beads", "metal", "tube on the axis"],
)  # fmt: skip
def test_thin_and_dense_things_are_no_faults(discs):
    trial = Trial(extra=discs)
    error, said = trial.run()
    assert error < 1.02 * trial.run(PLAIN, trial.scan(repair=False))[0]
    assert not said


def test_rings_go_and_a_wire_on_the_axis_stays():
    wire = Trial(extra=((0, 0, 0.3, 0.5),))
    ringed = replace(wire, gains=np.exp(0.03 * np.random.default_rng(0).standard_normal((3, 1, 64))))
    right, ours, plain = (
        gr.reconstruct(trial.scan(), method, grid=wire.grid).image
        for trial, method in ((wire, None), (ringed, None), (ringed, PLAIN))
    )
    assert ours[:, 28:32, 28:32].sum() == pytest.approx(right[:, 28:32, 28:32].sum(), rel=0.1)
    assert wire.error(ours) < min(1.3 * wire.error(right), 0.85 * wire.error(plain))


def test_line_integrals_with_outliers_and_a_changing_flux_are_screened_and_resume(tmp_path):
    trial, rng = Trial(), np.random.default_rng(0)
    lines = trial.scan().sinogram + 0.03 * rng.standard_normal((90, 1))
    scan = gr.Scan(lines - 0.5 * (rng.random(lines.shape) < 0.004), trial.geometry)
    result = gr.reconstruct(scan, grid=trial.grid)
    assert trial.error(result.image) < min(1.5 * CLEAN, 0.7 * trial.run(PLAIN, scan)[0])
    assert re.search(r"flux was fitted.*\d+ readings that the image cannot explain", " ".join(result.notes))
    options = {"grid": trial.grid, "checkpoint": tmp_path / "run.h5"}
    gr.reconstruct(scan, result.method, callback=lambda now: now.iteration == 3, **options)
    np.testing.assert_array_equal(gr.reconstruct(scan, result.method, **options).image, result.image)


def lines_of(counts, flat, dark=None):
    return gr.Scan.from_counts(counts, Trial().geometry, flat, dark).sinogram


LINES = Trial()._spectral("line_integrals", Trial().geometry)
TILTED = 1 + 0.2 * np.linspace(-1, 1, 64)  # a beam that has moved


@pytest.mark.parametrize("frames", [1, 2, 7])
def test_stray_hits_in_flats_and_darks(frames):
    flat, dark = np.full((3, frames, 64), PHOTONS + 100), np.full((3, max(frames, 2), 64), 100.0)
    flat[1, 0, [3, 40]], dark[2, 1, 30] = 9000, 2000
    assert np.abs(lines_of(100 + PHOTONS * np.exp(-LINES), flat, dark) - LINES).max() < 0.01


def test_flats_for_each_view_before_and_after_or_none():
    time = np.linspace(0, 1, 90)[:, None]
    beam = PHOTONS * (1 + time * (TILTED - 1)) * np.ones((3, 1, 1))
    swinging = beam * (1 + 0.3 * np.cos(9 * time))
    for counts, flat in (
        (swinging, swinging),
        (beam, beam[:, [0, 0, -1, -1]]),
        (PHOTONS * (1 - time / 4), None),
    ):
        assert np.abs(lines_of(counts * np.exp(-LINES), flat) - LINES)[..., 4:-4].max() < 0.01
    with pytest.raises(gr.InputError, match="no air"):
        lines_of(
            PHOTONS * np.exp(-replace(Trial(), size=2)._spectral("line_integrals", Trial().geometry)), None
        )


@pytest.mark.parametrize("form", ["a.nx", "views"])
def test_flats_before_and_after_in_files(tmp_path, form):
    beam = PHOTONS * (1 + np.linspace(0, 1, 90)[:, None, None] * (TILTED - 1)) * np.ones((3, 1))
    frames = np.float32([*beam[[0] * 3], *(beam * np.exp(-LINES.swapaxes(0, 1))), beam[-1]])
    with h5py.File(tmp_path / "a.nx", "w") as file:
        file["entry/detector/data"], file["entry/detector/image_key"] = frames, [1] * 3 + [0] * 90 + [1]
    (tmp_path / "views").mkdir()
    for at, frame in enumerate(frames):
        stem = "flat_before" if at < 3 else "flat_after" if at == 93 else "p"
        tifffile.imwrite(tmp_path / "views" / f"{stem}{at}.tif", frame)
    scan = gr.load(
        tmp_path / form, angles="0:360", axes="views,rows,detectors", beam="parallel", pitch=1, views="1::2"
    )
    assert np.abs(scan.sinogram[:, 0] - LINES[:, 1::2])[..., 4:-4].max() < 0.01


@pytest.mark.parametrize("cone", [False, True])
def test_the_axis_is_found_past_blank_views_dead_cells_and_repeats(cone):
    rng = np.random.default_rng(0)
    trial = Trial(cone, angles=np.repeat(np.arange(45) * 8.0, 4) + rng.normal(0, 0.005, 180))
    counts, flat = trial.counts()
    counts[..., 30:33, :], counts[..., 38:47] = 0, 65535
    scan = gr.Scan.from_counts(counts, replace(trial.geometry, offset=0), flat)
    assert (scan.repairs.blank_views, scan.repairs.hot_columns) == ((30, 31, 32), tuple(range(38, 47)))
    assert gr.estimate_offset(scan) == pytest.approx(0.4, abs=0.3 * trial.geometry.pitch)


@pytest.mark.parametrize(
    ("angles", "complete"),
    [
        (np.repeat(np.arange(30) * 12.0, 8) + np.random.default_rng(0).normal(0, 0.05, 240), True),
        (np.r_[np.arange(0, 30, 0.1), np.arange(30, 360, 5)], True),
        (np.add.outer([0, 120, 240], np.arange(0, 90, 2)).ravel(), True),
        (np.add.outer(np.arange(0, 360, 40), np.arange(0, 10)).ravel(), False), (np.arange(0, 120, 2), False),
    ],
    ids=["repeats", "dense and sparse", "gated", "gated with gaps", "a third of a turn"],
)  # fmt: skip
def test_fbp_has_the_right_level_for_any_angles(angles, complete):
    trial = Trial(angles=angles)
    scan = gr.Scan(scenes.line_integrals(trial.geometry, [(0.5, -0.3, 9, 0.05)]), trial.geometry)
    assert ("never measured" in trial.run(HANN, scan)[1]) != complete
    with pytest.warns(gr.InputWarning) if not complete else np.errstate():
        image = gr.reconstruct(scan, HANN, grid=trial.grid).image
    assert image[0, 25:35, 26:36].mean() == pytest.approx(0.05, rel=0.02 if complete else 0.06)


@pytest.mark.parametrize("cone", [False, True])
def test_fbp_of_a_wide_object_has_no_bright_rim(cone):
    error, said = Trial(cone, size=1.8).run(HANN)
    assert error < min(0.09, Trial(cone, size=1.8).run(gr.FBP("hann", extrapolate=False))[0] / 4)
    assert "wider than the field of view" in said


@pytest.mark.parametrize("output", ["a.h5", "a.zarr"])
def test_each_row_of_a_tilted_stack_gets_its_offset(tmp_path, output):
    pytest.importorskip("zarr")
    beams = [scenes.geometry("parallel", 90, 64, 180, offset=offset) for offset in (-0.8, 0.1, 1.0)]
    np.save(tmp_path / "a.npy", [scenes.line_integrals(beam) for beam in beams])
    settings = {"angles": "0:180", "axes": "rows,views,detectors", "beam": "parallel", "pitch": 0.375}
    made = gr.jobs.reconstruct(tmp_path / "a.npy", tmp_path / output, HANN, grid=gr.Grid(50, 0.4), **settings)
    for image in made[:] if output == "a.zarr" else made.image:
        assert scenes.relative_error(image[0], scenes.picture(gr.Grid(50, 0.4))) < 0.1
    with pytest.warns(gr.InputWarning, match=r"axis moves by -4\.\d cells"):
        gr.jobs.reconstruct(tmp_path / "a.npy", tmp_path / f"fixed-{output}", HANN, offset=0.1, **settings)


def test_the_difference_of_two_scans_may_be_negative():
    trial, discs = Trial(), [(3.5, 2.0, 2.2, 0.05), (-3.5, -2.5, 2.6, -0.04)]
    lines = scenes.line_integrals(trial.geometry, discs) + np.random.default_rng(0).normal(0, 0.005, (90, 64))
    scan, truth = gr.Scan(lines, trial.geometry), scenes.picture(trial.grid, discs)
    assert (
        scenes.relative_error(
            gr.reconstruct(scan, gr.L0TDL(non_negative=False), grid=trial.grid).image[0], truth
        )
        < 0.1
    )
    with pytest.warns(gr.InputWarning, match="negative, and the image may be too"):
        assert gr.reconstruct(scan, gr.TV(), grid=trial.grid).image.min() < -0.03
    with pytest.warns(gr.InputWarning, match="cut off; set non_negative=False"):
        assert gr.reconstruct(scan, gr.TV(non_negative=True), grid=trial.grid).image.min() == 0


def test_counts_that_were_read_as_signed():
    counts = np.round(50_000 * np.exp(-LINES)).astype(np.uint16)
    with pytest.warns(gr.InputWarning, match="read as signed"):
        found = lines_of(counts.astype(np.int16), np.uint16(50_000).astype(np.int16))
    np.testing.assert_array_equal(found, lines_of(counts, 50_000))


@pytest.mark.parametrize("blur", [0.5, 1.5])
def test_blur_does_not_hide_the_noise(blur):
    trial = Trial()
    counts = np.random.default_rng(0).poisson(100 * np.exp(-LINES)).astype(float)
    plain, blurred = (
        gr.reconstruct(
            gr.Scan.from_counts(each, trial.geometry, 100), gr.TV(iterations=1), grid=trial.grid
        ).method.noise
        for each in (counts, gaussian_filter1d(counts, blur, axis=-1))
    )
    assert blurred == pytest.approx(plain, rel=0.2)


@pytest.mark.parametrize(("channels", "photons"), [(1, 6), (4, 5), (40, 3)])
def test_few_counts_leave_no_bias(channels, photons):
    geometry = scenes.geometry(views=2000 // channels, detectors=64)
    lines = scenes.line_integrals(geometry, faults.DISCS) * np.linspace(1.2, 0.8, channels)[:, None, None]
    scan = gr.Scan.from_counts(np.random.default_rng(0).poisson(photons * np.exp(-lines)), geometry, photons)
    for weights in (1, scan.weights):
        assert (weights * scan.sinogram).sum() == pytest.approx((weights * lines).sum(), rel=0.04)


def test_a_stacks_settings_come_from_a_typical_slice():
    scan = scenes.noisy()[0]
    stack = gr.Scan([each * scan.sinogram for each in (0, 0, 0, 0, 1, 1.01, 0.99, 9)], scan.geometry)
    assert gr.reconstruct(stack, gr.TV(iterations=1)).method.noise == pytest.approx(
        gr.reconstruct(stack.select_slice(4), gr.TV(iterations=1)).method.noise, rel=0.05
    )


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda scan: scan.replace(geometry=replace(scan.geometry, offset=1.6)), "axis's offset"),
        (
            lambda scan: scan.replace(geometry=scan.geometry.with_angles(0.9 * scan.geometry.angles_deg)),
            "angles|direction",
        ),
        (
            lambda scan: scan.replace(sinogram=scan.sinogram + 0.05 * np.cos(np.arange(90))[:, None]),
            "flux changed",
        ),
    ],
)
def test_a_run_that_does_not_fit_names_a_cause(spoil, cause):
    said = Trial().run(gr.TV(), spoil(Trial().scan()))[1]
    assert re.search(f"residual is .* times the noise.*({cause})", said)


def test_info_draws_the_residual_and_a_sweep(tmp_path):
    scan = Trial(cone=True).scan()
    gr.save(scan, tmp_path / "a.h5")
    gr.jobs.info(tmp_path / "a.h5", residual=tmp_path / "r.png", sweep=tmp_path / "s.png")
    assert all((tmp_path / name).read_bytes()[1:4] == b"PNG" for name in ("r.png", "s.png"))
    fan = Trial().scan()
    assert 0.6 < np.std(checks.residual_figure(fan).axes[0].images[0].get_array()) < 1.3
    panels = checks.sweep_figure(fan).axes
    assert [at for at, each in enumerate(panels) if "chosen" in each.get_title()] == [4]
    planes = [each.images[0].get_array() for each in panels]
    truth = Trial()._spectral("picture", gr.Grid(len(planes[0])).fitted_to(fan.geometry)).mean(axis=0)
    assert np.argmin([scenes.relative_error(plane, truth) for plane in planes]) == 4


def test_the_residuals_picture_has_the_warnings_number():
    scan = Trial().scan()
    off = scan.replace(geometry=changed(scan.geometry, offset=scan.geometry.offset + 3 * scan.geometry.pitch))
    with pytest.warns(gr.InputWarning):
        number = re.search("residual is .*? times the noise", " ".join(gr.reconstruct(off).notes))[0]
    with pytest.warns(gr.InputWarning, match=number):
        assert number in checks.residual_figure(off).get_suptitle()


def test_a_slab_that_fills_the_view_is_not_taken_for_a_weaker_beam():
    geometry = gr.ParallelBeam(angles_deg=range(0, 180, 6), detectors=80, pitch=1)
    counts = np.random.default_rng(0).poisson(8000, (30, 80))
    assert gr.Scan.from_counts(counts, geometry, 10_000).sinogram.mean() == pytest.approx(
        np.log(1.25), rel=0.01
    )
