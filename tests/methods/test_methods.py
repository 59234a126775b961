"""What holds for every method."""

import dataclasses

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.methods import METHODS
from gpurecon.methods.table_one import TABLE_ONE
from tests import scenes
from tests.scenes import relative_error

SCAN, GRID, TRUTH = scenes.noisy()
DICTIONARY = gr.train_dictionary(TRUTH, atoms=48, patch=4, passes=3, backend="numpy")


def run(method, backend="numba", scan=SCAN, grid=GRID):
    return gr.reconstruct(scan, method, grid=grid, backend=backend)


def brief(kind):
    settings = {"iterations": 3, "dictionary": DICTIONARY, "start_iterations": 2}
    return kind(**{f.name: settings[f.name] for f in dataclasses.fields(kind) if f.name in settings})


@pytest.mark.parametrize("kind", METHODS.values())
def test_backends_agree(tuned_backend, kind):
    assert relative_error(run(brief(kind), tuned_backend).image, run(brief(kind), "numpy").image) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 3, 8, 13])
def test_the_papers_l0tdl_agrees_with_numpy(tuned_backend, channels):
    scan, grid, _ = scenes.noisy(channels, (19, 23))
    method = gr.L0TDL.paper(scenes.random_dictionary(33, 5, channels), iterations=2)
    found, right = (run(method, name, scan, grid).image for name in (tuned_backend, "numpy"))
    assert relative_error(found, right) < 5e-3


def test_the_default_call_beats_fbp(backend):
    result = run(None, backend)
    assert relative_error(result.image, TRUTH) < 0.5 * relative_error(run(gr.FBP("hann")).image, TRUTH)
    assert result.backend == backend


@pytest.mark.parametrize("kind", METHODS.values())
def test_the_recorded_method_is_whole_and_gives_the_same_image(kind):
    result = run(kind())
    assert None not in [getattr(result.method, field.name) for field in dataclasses.fields(kind)]
    np.testing.assert_array_equal(run(result.method).image, result.image)
    np.testing.assert_array_equal(run(kind()).image, result.image)


ELSEWHERE = ("volumetric", "fit_gains", "reject_outliers", "extrapolate", "bands")  # which act on other scans


def another(name, value):
    special = {"window": "hann", "cutoff": 0.6, "dictionary": scenes.random_dictionary(), "sparsity": 1}
    special["revision"] = 1
    if name in special:
        return special[name]
    if isinstance(value, tuple):
        return tuple(1.5 * each for each in value)
    return not value if isinstance(value, bool) else value + 1 if isinstance(value, int) else 1.5 * value


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (kind, f.name)
        for kind in METHODS.values()
        for f in dataclasses.fields(kind)
        if f.name not in ELSEWHERE
    ],
)
def test_no_setting_is_ignored(kind, name):
    first = run(brief(kind))
    changed = dataclasses.replace(first.method, **{name: another(name, getattr(first.method, name))})
    assert relative_error(run(changed).image, first.image) > 1e-5


@pytest.mark.parametrize("kind", METHODS.values())
def test_ten_times_the_lengths_give_the_same_image(kind):
    lengths = ("pitch", "offset", "source_to_axis", "source_to_detector")
    larger = dataclasses.replace(SCAN.geometry, **{n: 10 * getattr(SCAN.geometry, n) for n in lengths})
    image = run(kind(), scan=SCAN.replace(geometry=larger), grid=gr.Grid(GRID.size, 10 * GRID.pixel)).image
    assert relative_error(10 * image, run(kind()).image) < 1e-5


@pytest.mark.parametrize("kind", METHODS.values())
def test_masked_cells_have_no_say(kind):
    weights, spoiled = SCAN.weights.copy(), SCAN.sinogram.copy()
    weights[:, ::3, 17] = 0
    spoiled[:, ::3, 17] += 0.3
    errors = [
        relative_error(run(kind(), scan=SCAN.replace(sinogram=values, weights=weights)).image, TRUTH)
        for values in (SCAN.sinogram, spoiled)
    ]
    assert errors[1] == errors[0]


@pytest.mark.parametrize("kind", METHODS.values())
def test_blank_scans_and_empty_channels_give_finite_images(kind):
    assert np.abs(run(kind(), scan=gr.Scan(0 * SCAN.sinogram, SCAN.geometry)).image).max() < 1e-6
    image = run(kind(), scan=gr.Scan(SCAN.sinogram * [[[1]], [[0]], [[1]]], SCAN.geometry)).image
    assert np.abs(image[1]).max() < 0.1 * image[0].max()
    assert relative_error(image[0], TRUTH[0]) < 0.6


@pytest.mark.parametrize("kind", [gr.SART, gr.TV, gr.L0TDL])
def test_rays_that_graze_the_grid_make_no_streaks(kind):
    geometry, grid = scenes.geometry("flat", 45, 121, width=48), gr.Grid((35, 37), 0.5)
    image = run(kind(), scan=gr.Scan.from_counts(scenes.counts(geometry, 1), geometry, 3000), grid=grid).image
    air = scenes.picture(grid, [(0.5, -0.3, 9.0, 1)]) == 0
    assert image[0][air].max() < 0.012


def test_an_object_larger_than_the_grid_does_not_pile_onto_its_border():
    geometry, grid = scenes.geometry("flat", 60, 73), gr.Grid((20, 24), 0.4)
    image = run(None, scan=gr.Scan(scenes.line_integrals(geometry), geometry), grid=grid).image
    assert relative_error(image[0], scenes.picture(grid)) < 0.06


def test_sart_converges_on_exact_data(backend):
    sinogram = gr.Projector(SCAN.geometry, GRID, "numpy")(TRUTH)
    image = run(gr.SART(), backend, gr.Scan(sinogram, SCAN.geometry)).image
    assert relative_error(image, TRUTH) < 0.06


def test_strength_trades_noise_for_detail():
    flat = scenes.picture(GRID, [(1.0, -4.0, 2.5, 1)]) == 1
    spreads = [run(gr.L0TDL(strength=strength)).image[0][flat].std() for strength in (0.1, 0.4, 1.0)]
    assert spreads[0] > spreads[1] > spreads[2]


def test_presets_are_table_one():
    method = gr.L0TDL.paper(DICTIONARY, views=106)
    found = (method.smoothing_weight, method.dictionary_weight, method.tolerance, method.edge_penalty)
    assert (*found, method.sparsity, method.iterations, method.stride) == (
        5.3,
        1.4,
        1.25e-3,
        2.45e-4,
        12,
        200,
        1,
    )
    assert 195 < len(method.schedule) < 205
    assert len({gr.L0TDL.paper(DICTIONARY, *row) for row in TABLE_ONE}) == 8
    assert gr.TDL.paper(DICTIONARY, views=40).tolerance == 9e-4
    with pytest.raises(gr.InputError, match="no row for views=90"):
        gr.TDL.paper(DICTIONARY, views=90)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: gr.FBP(window="gauss"), "window must be one of ramp"),
        (lambda: gr.FBP(cutoff=2), "at most 1"),
        (lambda: gr.SART(relaxation=2), "less than 2"),
        (lambda: gr.SART(subsets=21), "only 20 views"),
        (lambda: gr.TV(weight=-1), "weight must be greater"),
        (lambda: gr.TV(noise=[1, 2]), "3 channels"),
        (lambda: gr.L0TDL(iterations=0), "iterations must be at least 1"),
        (lambda: gr.L0TDL(strength=float("nan")), "strength must be a finite"),
        (lambda: gr.L0TDL(tau_growth=1), "tau_growth"),
        (lambda: gr.L0TDL(stride=9), "gaps"),
        (lambda: gr.L0TDL(dictionary="d.h5"), "gr.Dictionary"),
        (lambda: gr.L0TDL(dictionary=scenes.random_dictionary(channels=2)), "2 channels"),
        (lambda: "l0tdl", "method must be"),
        (lambda: gr.L0TDL, "method must be"),
    ],
)
def test_bad_settings_are_refused(make, cause):
    with pytest.raises(gr.InputError, match=cause):
        run(make())
