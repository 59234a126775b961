"""The files in v2: cones at version 2, and a model and a basis at version 1. They are never made again."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import gpurecon as gr
from tests.scenes import relative_error

V2 = Path(__file__).parent / "v2"
CONE = gr.ConeBeam(
    angles_deg=np.arange(8) * 45, detectors=11, rows=6, pitch=2, offset=0.25, roll_deg=1.5, row_offset=-0.5,
    heights=np.arange(8) / 10, source_to_axis=40, source_to_detector=70,
)  # fmt: skip
SINOGRAM = np.float32(np.arange(6 * 2 * 8 * 11).reshape(6, 2, 8, 11) % 7 / 50 + 0.3)
DICTIONARY = gr.Dictionary(*[[[1, 0], [0.6, 0.8]]] * 3, [[0.8, 0.6], [0, 1]])
GRID, METHOD = gr.Grid((7, 8), 1.25, 4), gr.L0TDL(dictionary=DICTIONARY, iterations=3, start_iterations=1)


def test_scan_and_dictionary():
    scan = gr.load(V2 / "scan.h5")
    np.testing.assert_array_equal(scan.sinogram, SINOGRAM)
    assert (scan.geometry, gr.Dictionary.load(V2 / "dictionary.h5")) == (CONE, DICTIONARY)


@pytest.mark.filterwarnings("ignore:the detector's edges are not in air")
def test_a_result_replays_and_its_checkpoint_resumes(tmp_path):
    scan, stored, seen = gr.load(V2 / "scan.h5"), gr.load_result(V2 / "result.h5"), []
    path = shutil.copy(V2 / "checkpoint.h5", tmp_path)
    resumed = gr.reconstruct(scan, METHOD, grid=GRID, checkpoint=path, callback=seen.append)
    assert [now.iteration for now in seen] == [2, 3]
    for result in (resumed, gr.reconstruct(scan, stored.method, grid=stored.grid)):
        assert relative_error(result.image, stored.image) < 1e-3


def test_volume():
    pytest.importorskip("zarr")
    volume = gr.open_volume(V2 / "volume.zarr")
    assert (volume[:].shape, volume.missing(), volume.pixel) == ((2, 2, 7, 8), [], 1.25)


def test_model_and_basis():
    model, basis = gr.ScannerModel.load(V2 / "model.h5"), gr.Basis.load(V2 / "basis.h5")
    assert (model.channels, model.bin_edges_kev, model.calibration.stacks) == (2, (20, 33, 50), 3)
    np.testing.assert_allclose(model.line_integrals({"Al": [2]}), [[0.94], [0.32]], atol=0.06)
    assert (basis.names, basis.mg_per_ml_of_one().tolist()) == (("water", "bone"), [1000, 1920])
