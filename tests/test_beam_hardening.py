"""Cupping of one channel is taken out with no spectrum."""

import numpy as np
import pytest

import gpurecon as gr
from tests import scenes

MODEL = gr.ScannerModel.from_tubes([gr.Spectrum.tube(60, {"Al": 0.6})])
GRID = gr.Grid(80, 0.3)


def hardened(beam="flat", insert=0.0, monochrome=False):
    """A plug of light alloy with a hole, and perhaps a steel pin."""
    geometry = scenes.geometry(beam, 140, 110, offset=0.2)
    plug = scenes.line_integrals(geometry, [(0.6, -0.3, 9.5, 0.45), (-3, 4, 1.5, -0.45)])
    pin = scenes.line_integrals(geometry, [(4, 4, 0.8, insert)])
    lines = MODEL.line_integrals({"water": 2 * plug, "Al": plug / 2, "Fe": pin}).reshape(plug.shape)
    counts = np.random.default_rng(0).poisson(2e5 * np.exp(-(0.2 * plug if monochrome else lines)))
    return gr.Scan.from_counts(counts, geometry, 2e5)


def cupping(image):
    rows, columns = np.indices(GRID.shape) - 39.5
    x, y = columns * 0.3 - 0.6, -rows * 0.3 + 0.3
    radius = np.hypot(x, y)
    return image[(radius > 7.5) & (radius < 8.7) & (y < 0)].mean() / image[radius < 2].mean() - 1


def fbp(scan):
    return gr.reconstruct(scan, gr.FBP("hann"), grid=GRID).image[0]


@pytest.mark.parametrize(("beam", "insert"), [("flat", 0), ("parallel", 0.1)])
def test_cupping_of_nine_per_cent_falls_under_two(beam, insert):
    scan = hardened(beam, insert)
    assert cupping(fbp(scan)) > 0.09
    assert abs(cupping(fbp(gr.correct_beam_hardening(scan)))) < 0.02


def test_a_scan_without_cupping_stays():
    scan = hardened(monochrome=True)
    assert scenes.relative_error(gr.correct_beam_hardening(scan).sinogram, scan.sinogram) < 0.02


def test_a_blank_scan_is_left_and_named():
    scan = gr.Scan(np.zeros((30, 53)), scenes.geometry(views=30))
    with pytest.warns(gr.InputWarning, match="no uniform material"):
        assert not gr.correct_beam_hardening(scan).sinogram.any()


@pytest.mark.parametrize("output", ["out.h5", "out.zarr"])
def test_the_flag_corrects_in_memory_and_streamed(tmp_path, output):
    pytest.importorskip("zarr")
    one = hardened()
    gr.save(one.replace(sinogram=[one.sinogram] * 2, weights=[one.weights] * 2), tmp_path / "scan.h5")
    made = gr.jobs.reconstruct(
        tmp_path / "scan.h5", tmp_path / output, gr.FBP("hann"), grid=GRID, beam_hardening=True
    )
    assert [note[:14] for note in made.notes].count("beam hardening") == 1
    image = made[:] if output.endswith("zarr") else made.image
    assert abs(cupping(image[1, 0])) < 0.02
