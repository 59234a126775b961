import dataclasses

import numpy as np
import pytest

import gpurecon as gr
from tests import scenes

GEOMETRY, GRID = scenes.geometry(views=48, detectors=91), gr.Grid((41, 44), 0.5)


def test_zeros_and_nan_are_counted_and_give_a_finite_image(backend):
    counts = scenes.counts(GEOMETRY, 4)
    counts[:, :, 30], counts[:, :, 61], counts[2] = 0, 60_000, 0
    counts[0, 7, 44], counts[1, 9, 20], counts[3, 11, 50] = np.nan, np.inf, 90_000
    scan = gr.Scan.from_counts(counts, GEOMETRY, 3000)
    assert dataclasses.astuple(scan.repairs)[:5] == ((30,), (61,), (2,), 2, 1)
    assert not scan.weights[:, :, [30, 61]].any()
    assert "dead columns: 1 (30)" in str(scan.repairs)
    image = gr.reconstruct(scan, gr.FBP("hann"), grid=GRID, backend=backend).image
    assert np.isfinite(image).all()
    assert scenes.relative_error(image[0], scenes.picture(GRID)) < 0.25


@pytest.mark.filterwarnings("ignore:detector columns .* saw no photons")
@pytest.mark.parametrize("where", [(3.0, 2.0), (0.0, 0.0)])
def test_starved_rays_behind_metal_are_kept_with_little_weight(where):
    discs = [*scenes.DISCS[:1], (*where, 1.5, 6.0)]
    counts = np.random.default_rng(0).poisson(3000 * np.exp(-scenes.line_integrals(GEOMETRY, discs)))
    scan = gr.Scan.from_counts(counts, GEOMETRY, 3000)
    assert scan.repairs.zero_counts + scan.repairs.masked == (counts == 0).sum() > 200
    image = gr.reconstruct(scan, grid=GRID).image[0]
    assert image[scenes.picture(GRID, [(*where, 1.0, 1)]) == 1].mean() > 1
    assert np.median(image[scenes.picture(GRID, [(-2, -4, 2, 1)]) == 1]) == pytest.approx(0.02, abs=0.01)


@pytest.mark.parametrize("photons", [20, 3000, 1e6])
def test_a_sound_scan_has_no_bad_cells(photons):
    assert gr.Scan.from_counts(scenes.counts(GEOMETRY, 3, photons), GEOMETRY, photons).repairs.masked == 0


@pytest.mark.slow
def test_faults_and_an_unknown_offset_cost_the_thorax_little(data):
    arrays, (full, truth) = data.thorax_arrays(), data.thorax()
    sound = full.select_views(slice(None, None, 8))
    counts = arrays["counts"][:, ::8, 13:].astype(np.float32)  # which moves the axis by 0.65 mm
    counts[:, :, [140, 141, 290]], counts[:, :, 201], counts[3, 17, 260] = 0, 9000, np.nan
    scan = gr.Scan.from_counts(counts, dataclasses.replace(sound.geometry, detectors=499), arrays["flat"])
    scan = scan.replace(geometry=dataclasses.replace(scan.geometry, offset=gr.estimate_offset(scan)))
    before, after = (gr.reconstruct(each, grid=data.THORAX_GRID).image for each in (sound, scan))
    assert gr.metrics.rmse(after, truth).mean() < 1.1 * gr.metrics.rmse(before, truth).mean()


def test_rings_fade_and_the_object_stays():
    geometry = scenes.geometry(views=120, detectors=201)
    clean = scenes.line_integrals(geometry)
    stripes = 0.02 * np.random.default_rng(0).standard_normal(201) * (np.arange(201) % 4 == 0)
    assert (
        gr.suppress_rings(gr.Scan(clean + stripes, geometry)).sinogram - clean
    ).std() < 0.5 * stripes.std()
    assert scenes.relative_error(gr.suppress_rings(gr.Scan(clean, geometry)).sinogram[0], clean) < 0.005


def test_the_tooths_rings_fade(data):
    scan = gr.load(data.DATA / "tooth" / "tooth.h5", rows=0, beam="parallel", pitch=1)
    before, after = (np.diff(s.sinogram[0].mean(axis=0), 2).std() for s in (scan, gr.suppress_rings(scan)))
    assert after < 0.4 * before


def test_binning_adds_photons_and_keeps_the_rays_in_place():
    geometry = scenes.geometry(detectors=200, offset=0.7)
    counts = 3000 * np.exp(-scenes.line_integrals(geometry))
    counts[:, 100] = np.nan
    binned = gr.bin_detectors(gr.Scan.from_counts(counts, geometry, 3000), 3)
    assert binned.geometry.cell_positions == pytest.approx(geometry.cell_positions[1:198:3])
    groups = counts[:, :198].reshape(36, 66, 3)
    np.testing.assert_allclose(binned.sinogram[0], -np.log(np.nanmean(groups, axis=2) / 3000), atol=1e-5)
    np.testing.assert_allclose(binned.weights[0], np.nansum(groups, axis=2), rtol=1e-5)


def test_counters_become_bins():
    counters = np.array([10, 6, 1], np.uint16)[:, None, None]
    assert gr.counters_to_bins(counters).ravel().tolist() == [4, 5, 1]
    with pytest.raises(gr.InputError, match="rising threshold"):
        gr.counters_to_bins(counters[::-1])
