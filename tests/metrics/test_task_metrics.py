"""The model observer, the noise power spectrum and the edge response, against analytic answers."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.special import erfc

import gpurecon as gr
from gpurecon.metrics import detectability, edge_response, noise_power_spectrum


def blob(shape, width):
    rows, columns = (np.arange(side) - (side - 1) / 2 for side in shape)
    return np.exp(-(rows[:, None] ** 2 + columns**2) / (2 * width**2))


@pytest.mark.parametrize("ideal", [0, 1, 2.5])
def test_in_white_noise_the_observer_is_the_matched_filter(ideal):
    signal = blob((15, 18), 1.8)
    signal *= ideal / np.linalg.norm(signal)
    noise = np.random.default_rng(0).standard_normal((7000, 15, 18))
    assert detectability(noise[:3000] + signal, noise[3000:], 5) == pytest.approx(ideal, abs=0.08)


def test_the_observer_sees_through_a_blur_and_any_scale():
    signal = blob((21, 21), 2)
    noise = np.random.default_rng(1).standard_normal((2, 1500, 21, 21))
    regions = noise + np.multiply.outer([2 / np.linalg.norm(signal), 0], signal)[:, None]
    changed = 0.02 - 1e-4 * gaussian_filter(regions, (0, 0, 1, 1))
    assert detectability(*changed, 6) == pytest.approx(detectability(*regions, 6), rel=0.03)


def test_few_regions_do_not_flatter_and_flat_ones_are_judged():
    noise = np.random.default_rng(2).standard_normal((60, 2, 20, 9, 9))
    assert abs(np.mean([detectability(*each, 4) for each in noise])) < 0.2
    flat = np.ones((30, 9, 9))
    assert detectability(flat, flat, 4) == 0
    assert 3 < detectability(flat + blob((9, 9), 2), flat, 4) < np.inf


def test_the_spectrum_of_blurred_noise_is_the_filter_squared():
    rng, pixel, width = np.random.default_rng(3), 0.2, 0.9
    noise = gaussian_filter(3 * rng.standard_normal((400, 37, 50)), (0, width, width), mode="wrap")
    found = noise_power_spectrum(noise + 100 * rng.random((37, 50)), pixel)
    right = (3 * pixel) ** 2 * np.exp(-4 * (np.pi * width * pixel * found.frequency) ** 2)
    np.testing.assert_allclose(found.power[1:12], right[1:12], rtol=0.1)
    assert found.variance == pytest.approx(noise.var(), rel=0.01)


def test_streaks_lie_along_one_axis_of_the_plane():
    streaks = np.random.default_rng(4).standard_normal((30, 8, 1)) * np.ones(11)
    plane = noise_power_spectrum(streaks).plane
    assert plane[:, 5].sum() == pytest.approx(plane.sum())


@pytest.mark.parametrize(("width", "contrast"), [(0.7, 0.004), (1.6, -30)])
def test_a_gaussian_edge_has_a_gaussian_transfer(width, contrast):
    disc, pixel = gr.Circle(row=33.3, column=41.6, radius=17.2), 0.15
    rows, columns = np.indices((70, 81))
    distance = np.hypot(rows - disc.row, columns - disc.column) - disc.radius
    found = edge_response(0.02 + contrast * erfc(distance / width / np.sqrt(2)) / 2, disc, pixel)
    right = np.exp(-2 * (np.pi * width * pixel * found.frequency) ** 2)
    np.testing.assert_allclose(found.transfer, right, atol=0.02)
    assert found.contrast == pytest.approx(contrast, rel=1e-3)
    assert found.half_frequency == pytest.approx(np.sqrt(np.log(2) / 2) / (np.pi * width * pixel), rel=0.02)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: detectability(np.ones((5, 9, 9)), np.ones((30, 9, 9)), 4), "present must be"),
        (lambda: detectability(np.ones((30, 9, 9)), np.ones((30, 9, 8)), 4), "but absent"),
        (lambda: noise_power_spectrum(np.ones((1, 9, 9))), "two or more"),
        (lambda: edge_response(np.ones((30, 30)), gr.Circle(row=5, column=15, radius=6)), "inside the image"),
        (lambda: edge_response(np.ones((30, 30)), gr.Circle(row=15, column=15, radius=6)), "no edge"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(gr.InputError, match=cause):
        call()
