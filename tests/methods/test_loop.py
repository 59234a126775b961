import numpy as np
import pytest

import gpurecon as gr
from gpurecon.methods import sart
from tests import scenes

SCAN, GRID, _ = scenes.noisy()


def test_history_holds_the_true_changes(backend):
    images = []
    result = gr.reconstruct(
        SCAN, gr.SART(iterations=7), grid=GRID, backend=backend, callback=lambda now: images.append(now.image)
    )
    assert [record.iteration for record in result.history] == list(range(1, 8))
    assert result.history[-1].change == pytest.approx(scenes.relative_error(images[-2], images[-1]), rel=1e-3)
    np.testing.assert_array_equal(images[-1], result.image)


def test_a_callback_stops_the_run():
    stopped = gr.reconstruct(SCAN, gr.TV(iterations=9), grid=GRID, callback=lambda now: now.iteration == 4)
    assert stopped.method.iterations == 4
    np.testing.assert_array_equal(stopped.image, gr.reconstruct(SCAN, gr.TV(iterations=4), grid=GRID).image)


def test_a_non_finite_image_stops_the_run(backend, monkeypatch):
    def step(self, state, iteration):
        return {"image": state["image"] + (float("nan") if iteration == 2 else 1.0)}

    monkeypatch.setattr(sart.SARTSolver, "step", step)
    with pytest.raises(gr.DivergenceError, match="iteration 3"):
        gr.reconstruct(SCAN, gr.SART(), grid=GRID, backend=backend)


def test_nothing_is_printed_or_changed(capfd):
    before = SCAN.sinogram.copy(), SCAN.weights.copy()
    gr.reconstruct(SCAN, grid=GRID)
    assert capfd.readouterr() == ("", "")
    np.testing.assert_array_equal((SCAN.sinogram, SCAN.weights), before)


def test_the_thread_count_does_not_change_the_image():
    one, three = (gr.reconstruct(SCAN, grid=GRID, backend="numba", threads=count).image for count in (1, 3))
    np.testing.assert_array_equal(one, three)
