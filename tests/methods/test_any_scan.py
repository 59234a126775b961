"""The default beats FBP on any faultless scan, keeps what is faint, and does not diverge unnoticed."""

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.backends.operands import Momentum
from gpurecon.solver import tuning
from gpurecon.start import descent
from tests import lesions, random_scans, scenes
from tests.lesions import Protocol

METHODS = {"default": None, "FBP": gr.FBP("hann")}


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(n, marks=pytest.mark.thorough) for n in range(10, 18))]
)
def test_the_default_beats_every_window_of_fbp(seed):
    case = random_scans.drawn(seed, largest=120)
    result = gr.reconstruct(case.scan, grid=case.grid)
    assert not case.scan.repairs, case.label
    assert random_scans.over_best_fbp(result.image, case).max() < 1, case.label


def test_at_a_high_dose_the_noise_follows_the_edges_that_pixels_cannot():
    sharp, soft = (random_scans.made(3, "flat", 83, 359, 1e6, blur=blur) for blur in (0, 1.5))
    noise = [gr.reconstruct(case.scan, grid=case.grid).method.noise[0] for case in (sharp, soft)]
    assert noise[0] > 2 * noise[1]


@pytest.mark.parametrize(
    "protocol",
    [
        Protocol("curved", 101, 133, 3, 9000, 4.6),
        Protocol("parallel", 94, 67, 1, 20_000, 6),
        pytest.param(Protocol("cone", 53, 37, 2, 6000, 5), marks=pytest.mark.slow),
        pytest.param(Protocol("helix", 59, 43, 1, 6000, 5.5), marks=pytest.mark.thorough),
    ],
    ids=str,
)
def test_a_faint_lesion_is_found_as_in_fbp(protocol):
    found = lesions.lesions_found(protocol, METHODS, 120, seed=1)
    assert found["FBP"].detectability > 1.2
    assert found["default"].detectability > 0.85 * found["FBP"].detectability
    assert found["default"].kept > 0.4


def test_faint_iodine_is_found_in_its_map_as_after_fbp():
    methods = {"default": None, "flat": gr.L0TDL(restoration=0)}
    found = lesions.iodine_found(Protocol("flat", 97, 73, 3, 40_000, 5.5), methods, 120, seed=2)
    assert found["FBP"].detectability > 1.5
    assert found["flat"].detectability < 0.85 * found["FBP"].detectability < found["default"].detectability


def test_the_callback_and_a_replay_give_the_finished_image():
    scan, grid, _ = scenes.noisy()
    seen = []
    result = gr.reconstruct(scan, grid=grid, callback=lambda now: seen.append(now.image))
    assert (result.method.revision, result.method.restoration) == (2, 1)
    np.testing.assert_array_equal(seen[-1], result.image)
    np.testing.assert_array_equal(gr.reconstruct(scan, result.method, grid=grid).image, result.image)


@pytest.fixture
def leg():
    return random_scans.made(7, "flat", 101, 241, 3e4, blur=0.7)


def lengthen_steps(monkeypatch, factor):
    focused = descent._focused

    def longer(*arguments):
        data = focused(*arguments)
        object.__setattr__(data, "curvature", data.curvature / factor)
        return data

    monkeypatch.setattr(descent, "_focused", longer)


@pytest.mark.parametrize("factor", [2.4, 3, 8])
def test_a_start_whose_steps_are_too_long_recovers_and_replays(leg, monkeypatch, factor):
    sound = gr.reconstruct(leg.scan, grid=leg.grid)
    lengthen_steps(monkeypatch, factor)
    result = gr.reconstruct(leg.scan, grid=leg.grid)
    assert result.method.start_iterations > sound.method.start_iterations
    assert (
        random_scans.errors(result.image, leg.truth) < 1.15 * random_scans.errors(sound.image, leg.truth)
    ).all()
    np.testing.assert_array_equal(gr.reconstruct(leg.scan, result.method, grid=leg.grid).image, result.image)


def test_a_start_that_cannot_settle_says_so(leg, monkeypatch):
    monkeypatch.setattr(tuning, "TV_SETTLED", 1e-6)
    with pytest.warns(gr.InputWarning, match="did not settle"):
        assert "did not settle" in gr.reconstruct(leg.scan, grid=leg.grid).notes[-1]


def test_any_run_with_momentum_drops_it_once_it_diverges_and_resumes_so(leg, monkeypatch, tmp_path):
    method = gr.TV(iterations=60)
    sound = random_scans.errors(gr.reconstruct(leg.scan, method, grid=leg.grid).image, leg.truth)
    monkeypatch.setattr("gpurecon.priors.proximal.Momentum", too_much)
    whole = gr.reconstruct(leg.scan, method, grid=leg.grid).image
    assert random_scans.errors(whole, leg.truth)[0] < 1.5 * sound[0]
    options = {"grid": leg.grid, "checkpoint": tmp_path / "run.h5"}
    with pytest.warns(gr.InputWarning, match="did not settle|does not explain"):
        gr.reconstruct(leg.scan, method, callback=lambda now: now.iteration == 10, **options)
    np.testing.assert_array_equal(gr.reconstruct(leg.scan, method, **options).image, whole)


def too_much(previous, size, share):
    return Momentum(previous, 1.6, share)
