"""Runs that commit 3157654 made with no settings replay and resume to its images, under any later default.

The files in v1/defaults are never made again.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.methods import METHODS
from tests.scenes import relative_error

FOLDER = Path(__file__).parent / "v1" / "defaults"
ROUNDING = 5e-4  # a patch's atoms and a pixel's edge are chosen by thresholds, which amplify it


@pytest.mark.parametrize("name", ["l0tdl", "tv-tdl", "tv", "tv-lr", "sart", "fbp"])
def test_a_result_replays(name):
    stored = gr.load_result(FOLDER / f"{name}.h5")
    again = gr.reconstruct(gr.load(FOLDER / "scan.h5"), stored.method, grid=stored.grid)
    assert relative_error(again.image, stored.image) < ROUNDING


@pytest.mark.parametrize("name", ["l0tdl", "tv"])
def test_a_checkpoint_resumes(tmp_path, name):
    stored, seen = gr.load_result(FOLDER / f"{name}.h5"), []
    path = shutil.copy(FOLDER / f"{name}-checkpoint.h5", tmp_path)
    scan, method = gr.load(FOLDER / "scan.h5"), METHODS[name]()
    result = gr.reconstruct(scan, method, grid=stored.grid, checkpoint=path, callback=seen.append)
    assert (seen[0].iteration, result.method) == (4, stored.method)
    assert relative_error(result.image, stored.image) < ROUNDING


def test_a_half_done_volume_whose_offset_was_estimated_resumes(tmp_path):
    pytest.importorskip("zarr")
    path = shutil.copytree(FOLDER / "volume.zarr", tmp_path / "volume.zarr")
    assert gr.open_volume(path).missing() == [0, 2]
    volume = gr.jobs.reconstruct(FOLDER / "stack.toml", path, grid=gr.Grid(24))
    assert relative_error(volume[:], np.load(FOLDER / "volume.npy")) < ROUNDING
