"""Runs that commit 3e07c73 made with no settings replay and resume to its images, under any later default.

The files in v2/defaults are never made again.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import gpurecon as gr
from tests.scenes import relative_error

FOLDER = Path(__file__).parent / "v2" / "defaults"
ROUNDING = 5e-4  # a patch's atoms and a pixel's edge are chosen by thresholds, which amplify it
RESUMABLE = ["coarse", "faulty", "wide", "bands", "cone"]
MATERIALS = ["water", "iodine"]

pytestmark = pytest.mark.filterwarnings("ignore:the detector's edges are not in air")


def stored_run(name):
    return gr.load(FOLDER / f"{name}-scan.h5"), gr.load_result(FOLDER / f"{name}.h5")


@pytest.mark.parametrize("name", [*RESUMABLE, "stack"])
def test_a_result_replays(name):
    scan, stored = stored_run(name)
    again = gr.reconstruct(scan, stored.method, grid=stored.grid)
    assert relative_error(again.image, stored.image) < ROUNDING


@pytest.mark.parametrize("name", RESUMABLE)
def test_a_checkpoint_resumes(tmp_path, name):
    scan, stored = stored_run(name)
    path = shutil.copy(FOLDER / f"{name}-checkpoint.h5", tmp_path)
    seen = []
    result = gr.reconstruct(scan, grid=stored.grid, checkpoint=path, callback=seen.append)
    assert seen[0].iteration == 3
    assert relative_error(result.image, stored.image) < ROUNDING


def test_material_maps_replay():
    scan = gr.load(FOLDER / "maps-scan.h5").select_slice(0)
    stored = gr.load_result(FOLDER / "maps-channels.h5")
    model = gr.ScannerModel.load(FOLDER / "maps-model.h5")
    maps = gr.reconstruct_materials(scan, MATERIALS, model, grid=stored.grid, method=stored.method)
    for found, right in zip(maps.concentrations, gr.load_image(FOLDER / "maps.h5").values, strict=True):
        assert relative_error(found, right) < 10 * ROUNDING  # the decomposition amplifies it again


def half_done(tmp_path, name, missing):
    pytest.importorskip("zarr")
    path = shutil.copytree(FOLDER / name, tmp_path / name)
    assert gr.open_volume(path).missing() == missing
    return path


def test_a_half_done_cone_resumes(tmp_path):
    scan, stored = stored_run("cone")
    volume = gr.reconstruct_volume(scan, half_done(tmp_path, "cone.zarr", [4, 5, 6]), grid=stored.grid)
    assert relative_error(volume[:], np.load(FOLDER / "cone.npy")) < ROUNDING


def test_half_done_maps_resume(tmp_path):
    volume = gr.jobs.materials(
        FOLDER / "maps-scan.h5",
        half_done(tmp_path, "maps.zarr", [0]),
        model=FOLDER / "maps-model.h5",
        materials=MATERIALS,
        grid=gr.Grid((34, 32), 0.55),
    )
    assert relative_error(volume[:], np.load(FOLDER / "maps.npy")) < 10 * ROUNDING
