import io

import numpy as np
import pytest

import gpurecon as gr
from tests import scenes

SCAN, GRID, TRUTH = scenes.noisy(5)
RESULT = gr.reconstruct(SCAN, gr.SART(iterations=4), grid=GRID, backend="numpy")


def shown(figure):
    figure.savefig(io.BytesIO(), dpi=30)
    return [axes.images[0] for axes in figure.axes if axes.images]


def test_channels_have_their_unit_window_and_scale_bar():
    figure = gr.plot.channels(RESULT, unit="1/cm", window=(0, 0.4))
    panels = shown(figure)
    np.testing.assert_allclose([panel.get_array() for panel in panels], 10 * RESULT.image)
    assert (panels[0].get_clim(), panels[0].colorbar.ax.get_ylabel()) == ((0, 0.4), "1/cm")
    assert figure.axes[0].texts[0].get_text() == "2 mm"
    assert np.ptp(figure.axes[0].lines[0].get_xdata()) * GRID.pixel == pytest.approx(2)


def test_zoom_gradient_and_difference():
    images = {"truth": TRUTH, "SART": RESULT}
    zoomed = shown(gr.plot.zoom(images, [(2, 5, 6, 9)], channel=1))
    np.testing.assert_array_equal(zoomed[3].get_array(), RESULT.image[1, 2:8, 5:14])
    error = shown(gr.plot.difference(RESULT, TRUTH, channels=[2]))[0].get_array()
    np.testing.assert_allclose(error, RESULT.image[2] - TRUTH[2], atol=1e-8)
    ramp = np.add.outer(3.0 * np.arange(6), 4.0 * np.arange(7))
    np.testing.assert_allclose(shown(gr.plot.gradient(ramp))[0].get_array()[1:, 1:], 5)
    with pytest.raises(gr.InputError, match="inside the image"):
        gr.plot.zoom(images, [(20, 5, 20, 9)])


def test_three_materials_become_red_green_and_blue():
    maps = np.eye(3)[:, None].repeat(2, axis=1)
    np.testing.assert_array_equal(shown(gr.plot.materials(maps, "abc"))[3].get_array()[0], np.eye(3))


def test_convergence_draws_the_history():
    (line,) = gr.plot.convergence({"SART": RESULT}).axes[0].lines
    assert list(line.get_ydata()) == [record.change for record in RESULT.history]
