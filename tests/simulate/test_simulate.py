import numpy as np
import pytest
import xraydb

import gpurecon as gr
from gpurecon import simulate
from tests import scenes


def test_counts_follow_beer_lambert_through_a_water_disc():
    phantom, geometry = simulate.Phantom(256), scenes.geometry(views=7)
    phantom.paint(phantom.ellipse(0.2, -0.1, 0.6), {"water": 1.0})
    made = simulate.measure(
        phantom, geometry, gr.Grid(64, 20 / 64), spectrum=gr.Spectrum.tube(60), bin_edges_kev=[29.5, 30.5],
        noise=False,
    )  # fmt: skip
    expected = scenes.line_integrals(geometry, [(2, -1, 6, xraydb.material_mu("water", 30_000) / 10)])
    assert scenes.relative_error(made.scan.sinogram[0], expected) < 0.005


def test_the_thorax_has_the_papers_dose_noise_and_iodine():
    noisy, clean = (simulate.mouse_thorax(views=40, size=64, noise=noise) for noise in (True, False))
    assert noisy.counts.shape == (8, 40, 128)
    assert noisy.flat.sum() == pytest.approx(5000)
    assert np.var((noisy.counts - clean.counts) / np.sqrt(clean.counts)) == pytest.approx(1, abs=0.03)
    iodine = noisy.basis.concentrations(noisy.fractions)[noisy.basis.names.index("iodine")]
    assert iodine[noisy.regions["iodine"]] == pytest.approx(0.012 * 1060, rel=1e-3)
    blood = gr.metrics.region_mean(noisy.truth, noisy.regions["iodine"])
    assert blood[5] > blood[4]  # iodine's K-edge is at 33.2 keV


def test_the_gold_mouse_has_an_offset_a_k_edge_and_uneven_gains():
    made, clean = (simulate.gold_mouse(size=64, photons=1e7, noise=noise) for noise in (True, False))
    assert (made.scan.sinogram.shape, made.scan.geometry.offset) == ((13, 371, 64), 1.0)
    gold = made.basis.matrix[:, made.basis.names.index("gold")]
    assert gold[10] > 2 * gold[9]
    assert (made.scan.sinogram - clean.scan.sinogram).mean(axis=1).std() == pytest.approx(0.005, rel=0.15)


@pytest.mark.parametrize("name", simulate.phantoms.PHANTOMS)
def test_phantoms_follow_their_seed(name):
    first, again, other = (
        sum(simulate.phantoms.PHANTOMS[name](128, s).fractions.values()) for s in (0, 0, 1)
    )
    np.testing.assert_array_equal(first, again)
    assert scenes.relative_error(other, first) > 0.01
