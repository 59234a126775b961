"""The default in a few passes, in memory."""

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.passes import orbit
from gpurecon.solver import tuning
from tests import faults, lesions, random_scans, scenes, solids

SUBSETS = gr.L0TDL(rounds=0)


@pytest.fixture
def any_size(monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_WORK_FOR_PASSES", 0)


def error(result, case):
    return random_scans.errors(result.image, case.truth)[0]


@pytest.mark.parametrize(
    ("beam", "views", "photons", "channels"),
    [("flat", 110, 3000, 3), ("parallel", 61, 3e5, 1), ("curved", 301, 800, 2), ("flat", 181, 3e4, 1)],
)
def test_passes_are_nearly_as_good_as_subsets_and_beat_fbp(any_size, beam, views, photons, channels):
    case = random_scans.made(views, beam, 91, views, photons, channels, blur=0.5)
    passes, subsets = (gr.reconstruct(case.scan, each, grid=case.grid) for each in (None, SUBSETS))
    assert passes.method.rounds > 0
    assert error(passes, case) < 1.15 * error(subsets, case)
    assert random_scans.over_best_fbp(passes.image, case).max() < 1


@pytest.mark.parametrize(
    ("views", "span", "pixel", "takes"),
    [(90, 360, 0.45, True), (30, 360, 0.45, False), (90, 130, 0.45, False), (200, 360, 0.2, False)],
    ids=["many", "few", "a missing arc", "fine pixels"],
)
def test_the_scan_decides(any_size, views, span, pixel, takes, recwarn):
    geometry = scenes.geometry("flat", views, span=span)
    scan = gr.Scan.from_counts(scenes.counts(geometry, 1), geometry, 3000)
    assert bool(gr.reconstruct(scan, grid=gr.Grid(pixel=pixel)).method.rounds) == takes


def test_sharp_edges_at_a_high_dose_leave_less_in_the_tissue_than_fbp(any_size):
    case = random_scans.made(5, "parallel", 91, 181, 1e6, 3)
    assert random_scans.over_best_fbp(gr.reconstruct(case.scan, grid=case.grid).image, case).max() < 1


def test_a_small_scan_and_a_stated_start_keep_the_subsets(monkeypatch):
    scan, grid, _ = scenes.noisy(views=90)
    stored = gr.reconstruct(scan, grid=grid)
    assert not stored.method.rounds
    monkeypatch.setattr(tuning, "LEAST_WORK_FOR_PASSES", 0)
    np.testing.assert_array_equal(gr.reconstruct(scan, stored.method, grid=grid).image, stored.image)
    with pytest.raises(gr.InputError, match="rounds needs"):
        gr.L0TDL(rounds=2, weighted=False)


def test_passes_replay_and_resume(any_size, tmp_path):
    scan, grid, _ = scenes.noisy(views=90)
    result = gr.reconstruct(scan, grid=grid)
    gr.save(result, tmp_path / "result.h5")
    stored = gr.load_result(tmp_path / "result.h5").method
    assert stored.rounds == result.method.rounds > 0
    np.testing.assert_array_equal(gr.reconstruct(scan, stored, grid=grid).image, result.image)
    options = {"grid": grid, "checkpoint": tmp_path / "run.h5"}
    assert len(gr.reconstruct(scan, callback=lambda now: now.iteration == 2, **options).history) == 2
    np.testing.assert_array_equal(gr.reconstruct(scan, **options).image, result.image)


def test_a_stack_follows_its_guide(any_size):
    scan, grid, _ = scenes.noisy(views=90)
    stack = scan.replace(sinogram=[scan.sinogram] * 9, weights=[scan.weights] * 9)
    result = gr.reconstruct(stack, grid=grid)
    alone = gr.reconstruct(scan, grid=grid).image
    assert result.method.rounds > 0
    assert max(scenes.relative_error(each, alone) for each in result.image) < 0.01


def test_every_backend_gives_the_same_cone(tuned_backend):
    scan, grid, _ = solids.noisy(channels=2, views=24)
    method = gr.L0TDL(rounds=2, dictionary=scenes.random_dictionary(channels=2, depth=2))
    found, right = (
        gr.reconstruct(scan, method, grid=grid, backend=each).image for each in (tuned_backend, "numpy")
    )
    assert scenes.relative_error(found, right) < 2e-3


def test_a_faint_lesion_is_found_as_in_fbp(any_size):
    protocol = lesions.Protocol("flat", 96, 120, 2, 9000, 5)
    found = lesions.lesions_found(protocol, {"default": None, "FBP": gr.FBP("hann")}, 120, seed=4)
    assert found["default"].detectability > 0.85 * found["FBP"].detectability > 1
    assert found["default"].kept > 0.4


@pytest.mark.parametrize("fault", faults.FAULTS)
def test_each_fault_costs_little(fault, monkeypatch):
    monkeypatch.setattr("gpurecon.run.single.takes_passes", lambda *_: True)  # as when it is streamed
    trial = fault(faults.Trial(False, 5), np.random.default_rng(5))
    (passes, said), (subsets, usual) = (trial.run(each) for each in (None, SUBSETS))
    assert passes < (1.45 if fault is faults.truncation else 1.2) * subsets
    assert said == usual


@pytest.mark.parametrize(("fault", "note"), [(faults.rings, "gains"), (faults.strays, "no weight")])
def test_the_rounds_mend_what_preparation_left(any_size, fault, note, recwarn):
    trial = fault(faults.Trial(False, 5), np.random.default_rng(5))
    scan = trial.scan(repair=False)
    mended = gr.reconstruct(scan, grid=trial.grid)
    left = gr.reconstruct(scan, gr.L0TDL(fit_gains=False, reject_outliers=False), grid=trial.grid)
    assert mended.method.rounds > 0
    assert any(note in each for each in mended.notes)
    assert trial.error(mended.image) < 0.8 * trial.error(left.image)


def test_a_wrong_axis_draws_the_warning(any_size):
    case = random_scans.made(2, "flat", 91, 181, 2e4, blur=0.7)
    geometry = gr.geometry.changed(
        case.scan.geometry, offset=case.scan.geometry.offset + 4 * case.scan.geometry.pitch
    )
    with pytest.warns(gr.InputWarning, match="does not explain the data"):
        gr.reconstruct(case.scan.replace(geometry=geometry), grid=case.grid)


@pytest.mark.parametrize(
    "changes",
    [
        {"span": 215},
        {"offset": 9.0},
        {"detectors": 25, "width": 11.3},
        {"span": 1080, "feed": 9, "rows": 12, "views": 150},
    ],
    ids=["short", "half fan", "truncated", "helix"],
)
def test_any_orbit(changes, recwarn):
    geometry = solids.cone(**{"views": 70, "rows": 14} | changes)
    scan = gr.Scan.from_counts(solids.counts(geometry, 1, 20_000), geometry, 20_000)
    grid = gr.Grid(*((20, 0.45) if "width" in changes else (44, 0.45)), 8)
    truth = solids.picture(grid)[:, None]
    rounds = orbit.Orbit(geometry=geometry, diameter=70, rows_per_slice=1, truncated=False).rounds + 2
    passes, subsets = (
        gr.reconstruct(scan, each, grid=grid).image for each in (gr.L0TDL(rounds=rounds), SUBSETS)
    )
    assert scenes.relative_error(passes, truth) < 1.25 * scenes.relative_error(subsets, truth)


def test_steps_that_are_too_long_are_shortened(monkeypatch):
    case = random_scans.made(7, "flat", 91, 31, 3e4, blur=0.7)
    method = gr.L0TDL(rounds=40)
    sound = gr.reconstruct(case.scan, method, grid=case.grid)
    usual = orbit.overlap_frequency
    monkeypatch.setattr(orbit, "overlap_frequency", lambda *given: 1.9 * usual(*given))
    assert error(gr.reconstruct(case.scan, method, grid=case.grid), case) < 1.2 * error(sound, case)


@pytest.mark.parametrize("is_cone", [True, False])
def test_a_region_is_solved_by_itself_and_is_as_in_the_whole(any_size, is_cone, monkeypatch):
    geometry = solids.cone(130, 120, 12, offset=0.3, source_to_axis=120, source_to_detector=200)
    counts = solids.counts(geometry, 1, 20_000)
    scan = (
        gr.Scan.from_counts(counts, geometry, 20_000)
        if is_cone
        else gr.Scan.from_counts(counts[6], geometry.middle_fan(), 20_000)
    )
    slices = 6 if is_cone else None
    whole = gr.reconstruct(scan, grid=gr.Grid(120, 0.2, slices)).image[..., 38:61, 62:88]
    solved = []
    solver = gr.L0TDL.trained
    monkeypatch.setattr(
        gr.L0TDL, "trained", lambda *given: solved.append(given[2].shape[:2]) or solver(*given)
    )
    region = gr.reconstruct(scan, grid=gr.Grid((23, 26), 0.2, slices, middle=(3.0, 2.1))).image
    assert solved == [(48, 52)]
    assert scenes.relative_error(region, whole) < 0.02
