import numpy as np
import pytest

import gpurecon as gr
from gpurecon.methods import METHODS
from tests import scenes

SCAN, GRID, _ = scenes.noisy()


def interrupted(path, method, at, **options):
    def press_ctrl_c(now):
        if now.iteration == at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gr.reconstruct(SCAN, method, grid=GRID, checkpoint=path, callback=press_ctrl_c, **options)


@pytest.mark.parametrize("kind", [kind for kind in METHODS.values() if kind is not gr.FBP])
def test_a_run_resumes_to_the_same_result(tmp_path, kind):
    interrupted(tmp_path / "run.h5", kind(), 3)
    seen = []
    resumed = gr.reconstruct(SCAN, kind(), grid=GRID, checkpoint=tmp_path / "run.h5", callback=seen.append)
    whole = gr.reconstruct(SCAN, kind(), grid=GRID)
    assert seen[0].iteration == 4
    assert resumed.method == whole.method
    np.testing.assert_array_equal(resumed.image, whole.image)


def test_on_every_backend_and_further_than_first_asked(tmp_path, backend):
    def run(iterations, **options):
        method = gr.L0TDL(dictionary=scenes.random_dictionary(), start_iterations=1, iterations=iterations)
        return gr.reconstruct(SCAN, method, grid=GRID, backend=backend, **options).image

    run(2, checkpoint=tmp_path / "run.h5")
    np.testing.assert_array_equal(run(3, checkpoint=tmp_path / "run.h5"), run(3))


def test_another_run_is_refused_and_the_file_kept(tmp_path):
    path = tmp_path / "run.h5"
    interrupted(path, gr.TV(), 3)
    kept = path.read_bytes()
    for scan, method, grid, cause in [
        (SCAN.replace(sinogram=SCAN.sinogram * 1.01), gr.TV(), GRID, "another scan"),
        (SCAN, gr.TV(strength=2), GRID, "another method"),
        (SCAN, gr.TV(), gr.Grid(20, 1.0), "another grid"),
        (SCAN, gr.TV(iterations=2), GRID, "past the 2"),
    ]:
        with pytest.raises(gr.InputError, match=cause):
            gr.reconstruct(scan, method, grid=grid, checkpoint=path)
    assert path.read_bytes() == kept
    gr.save(SCAN, tmp_path / "scan.h5")
    with pytest.raises(gr.InputError, match="but a scan file"):
        gr.reconstruct(SCAN, gr.TV(), grid=GRID, checkpoint=tmp_path / "scan.h5")
