import dataclasses
import errno
import os

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import gpurecon as gr
from gpurecon.methods import METHODS
from gpurecon.prep.report import Repairs
from tests import scenes

SCAN, GRID, TRUTH = scenes.noisy()
SCAN = SCAN.replace(bin_edges_kev=[20, 30, 40, 60], channel_names=["a", "b", "µ"])


@given(
    beam=st.sampled_from(scenes.BEAMS), leading=st.lists(st.integers(1, 3), max_size=2),
    views=st.integers(1, 6), cells=st.integers(1, 6), labelled=st.booleans(),
    span=st.sampled_from([1, 6.28, 360]), seed=st.integers(0, 9),
)  # fmt: skip
def test_a_scan_loads_as_it_was_saved(tmp_path_factory, beam, leading, views, cells, labelled, span, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("scan") / "scan.h5"
    geometry = scenes.geometry(beam, views, cells, offset=rng.normal()).with_angles(span * rng.random(views))
    scan = gr.Scan(100 * rng.standard_normal((*leading, views, cells)), geometry)
    if labelled:
        scan = scan.replace(
            weights=rng.integers(0, 3, scan.sinogram.shape),
            bin_edges_kev=np.arange(scan.channels + 1) + 20.5,
            channel_names="äbc"[: scan.channels], repairs=Repairs((1, 2), masked=4), slice_spacing=0.3,
        )  # fmt: skip
    gr.save(scan, path)
    np.testing.assert_equal(vars(gr.load(path)), vars(scan))
    assert gr.load(path).sinogram.shape == scan.sinogram.shape


@pytest.mark.parametrize("kind", METHODS.values())
def test_a_result_loads_whole(tmp_path, kind):
    result = gr.reconstruct(SCAN, kind(), grid=GRID)
    gr.save(result, tmp_path / "a.h5")
    np.testing.assert_equal(vars(gr.load_result(tmp_path / "a.h5")), vars(result))
    with h5py.File(tmp_path / "a.h5") as file:
        assert (file["image"].attrs["units"], file.attrs["gpurecon_version"]) == ("1/mm", gr.__version__)
        assert file["geometry"].attrs["source_to_axis"] == 60


@pytest.mark.parametrize("shape", [(3, 5, 7), (4, 3, 5, 7), (4, 1, 5, 7), (1, 5, 7)])
def test_tiff_has_imagejs_channels_and_scale(tmp_path, shape):
    image = gr.Image(np.random.default_rng(0).random(shape), tuple("abc"[: shape[-3]]), "mg/mL", 0.25, 0.6)
    gr.save(image, tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        stated = file.imagej_metadata
        assert (stated.get("slices", 1), stated.get("channels", 1)) == (1, *shape)[-4:-2]
        assert (stated["unit"], stated["spacing"], file.pages[0].resolution) == ("mm", 0.6, (4, 4))
    expected = image if len(shape) == 4 else dataclasses.replace(image, slice_spacing=None)
    np.testing.assert_equal(vars(gr.load_image(tmp_path / "a.tif")), vars(expected))


@pytest.mark.parametrize("name", ["a.h5", "a.tif", "a.png"])
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, name):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    image, path = gr.Image(TRUTH, tuple("abc")), tmp_path / name
    path.write_text("earlier work")
    with pytest.raises(gr.InputError, match="exists"):
        gr.save(image, path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        gr.save(image, path, overwrite=True)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "earlier work")
