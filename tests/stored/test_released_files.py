"""Files that releases wrote. They are never made again: every later release must open them as they are.

All come from the same tiny scan, whose values are `SINOGRAM`.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import gpurecon as gr

V1 = Path(__file__).parent / "v1"
SINOGRAM = np.float32(np.arange(2 * 6 * 9).reshape(2, 6, 9) % 7 / 10)
GEOMETRY = gr.FanBeam(
    angles_deg=np.arange(6) * 60, detectors=9, pitch=2, offset=0.25, source_to_axis=40, source_to_detector=70
)
GRID = gr.Grid((7, 8), 1.25)
DICTIONARY = gr.Dictionary([[1, 0], [0.6, 0.8]], [[0, 1], [0.8, -0.6]], [[0.6, 0.8], [1, 0]])
METHOD = gr.L0TDL(dictionary=DICTIONARY, iterations=2, start_iterations=1, strength=0.5)


def test_scan():
    scan = gr.load(V1 / "scan.h5")
    np.testing.assert_array_equal((scan.sinogram, scan.weights), (SINOGRAM, SINOGRAM + 1))
    assert (scan.geometry, scan.bin_edges_kev, scan.channel_names) == (
        GEOMETRY,
        (20, 33, 50),
        ("low", "high"),
    )
    assert (scan.repairs.dead_columns, scan.repairs.masked) == ((4,), 12)


def test_dictionary():
    assert gr.Dictionary.load(V1 / "dictionary.h5") == DICTIONARY


def test_result():
    result = gr.load_result(V1 / "result.h5")
    assert (result.grid, result.geometry, result.backend) == (GRID, GEOMETRY, "numpy")
    assert (result.method.dictionary, result.method.strength, result.method.sparsity) == (DICTIONARY, 0.5, 6)
    assert [record.iteration for record in result.history] == [1, 2]
    assert result.image.sum(axis=(1, 2)) == pytest.approx([1.920548, 2.031456], rel=1e-5)


@pytest.mark.parametrize("name", ["image.h5", "image.tif"])
def test_image(name):
    image = gr.load_image(V1 / name)
    np.testing.assert_array_equal(image.values, SINOGRAM)
    assert (image.names, image.unit, image.pixel) == (("bone", "iodine"), "mg/mL", 1.25)


def test_checkpoint(tmp_path):
    path, seen = shutil.copy(V1 / "checkpoint.h5", tmp_path), []
    result = gr.reconstruct(gr.load(V1 / "scan.h5"), METHOD, grid=GRID, checkpoint=path, callback=seen.append)
    assert [now.iteration for now in seen] == [2]
    np.testing.assert_allclose(result.image, gr.load_result(V1 / "result.h5").image, atol=1e-4)


def test_a_half_done_volume(tmp_path):
    pytest.importorskip("zarr")
    path = shutil.copytree(V1 / "volume.zarr", tmp_path / "volume.zarr")
    assert gr.open_volume(path).missing() == [1]
    stack = gr.Scan([SINOGRAM, SINOGRAM], GEOMETRY, weights=[SINOGRAM + 1] * 2)
    volume = gr.reconstruct_volume(stack, path, METHOD, grid=GRID)
    assert volume.pixel == 1.25
    np.testing.assert_allclose(volume[:], [gr.load_result(V1 / "result.h5").image] * 2, atol=1e-4)


def test_description():
    np.testing.assert_array_equal(gr.load(V1 / "scan.toml").sinogram, SINOGRAM[:, ::2])


def test_nifti_with_its_planes_on_the_fourth_axis():
    image = gr.load_image(V1.with_name("v2") / "image.nii")
    np.testing.assert_array_equal(image.values, np.float32(np.arange(324).reshape(3, 2, 6, 9) % 7 / 10))
    assert (image.names, image.unit, image.notes) == (("bone", "iodine"), "mg/mL", ("a note",))
    assert (image.pixel, image.slice_spacing, image.middle_mm) == (1.25, 2, (1, 2, 3))


def test_a_scan_with_poses():
    scan = gr.load(V1.with_name("v3") / "posed-scan.h5")
    np.testing.assert_array_equal(scan.sinogram[:, 0], SINOGRAM)
    lean = np.radians(20)
    np.testing.assert_allclose(scan.geometry.vectors[0, :3], [0, -40 * np.cos(lean), -40 * np.sin(lean)])
