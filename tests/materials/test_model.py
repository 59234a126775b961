"""Scanner models, and their calibration."""

import numpy as np
import pytest
import scipy.io
import xraydb

import gpurecon as gr
from tests import inserts

TUBE, EDGES = gr.Spectrum.tube(80, {"Al": 2}), (20, 27, 33.2, 41, 50.2, 60, 80)
AGENTS = {"I": 10, "Gd": 10}


def ideal():
    return gr.ScannerModel.from_bins(TUBE, EDGES)


def real():
    return gr.ScannerModel.from_bins(TUBE, EDGES, gr.DetectorResponse.blurred(2.6, 0.35))


def test_two_lines_follow_beers_law():
    model = gr.ScannerModel([30, 60], [[3, 1], [0, 2]])
    passed = np.exp(-np.outer(xraydb.mu_elam("Al", np.array([30e3, 60e3])) * 2.7 / 10, [0, 4, 25]))
    expected = -np.log([0.75 * passed[0] + 0.25 * passed[1], passed[1]])
    np.testing.assert_allclose(model.line_integrals({"Al@2.7": [0, 4, 25]}), expected, rtol=1e-4, atol=1e-9)


def test_thin_slabs_in_ideal_bins_give_the_basis():
    slope = ideal().line_integrals({"iodine": [1e-5]}) / 1e-5
    np.testing.assert_allclose(slope, gr.Basis.from_materials(["iodine"], EDGES, TUBE).matrix, rtol=1e-3)


def test_an_integrating_detector_weights_photons_by_their_energy():
    tubes = [gr.Spectrum([20, 40], [1, 1]), gr.Spectrum([40, 60], [1, 3])]
    np.testing.assert_allclose(
        gr.ScannerModel.from_tubes(tubes).shares, [[1 / 3, 2 / 3, 0], [0, 2 / 11, 9 / 11]]
    )
    np.testing.assert_allclose(
        gr.ScannerModel.from_tubes(tubes, integrating=False).shares[1], [0, 0.25, 0.75]
    )


def test_blur_and_tail_move_the_stated_shares():
    edges, line = (0, 30, 57, 63, 200), np.array([60.0])
    blurred, tailed = gr.DetectorResponse.blurred(3), gr.DetectorResponse.blurred(0, 0.4)
    np.testing.assert_allclose(blurred.in_bins(edges, line)[:, 0], [0, 0.1587, 0.6827, 0.1587], atol=3e-3)
    np.testing.assert_allclose(tailed.in_bins(edges, line)[:, 0], [0.2, 0.18, 0.62, 0], atol=3e-3)


def test_the_published_detector_counts_what_its_authors_say(data):
    response, fluence = (
        scipy.io.loadmat(data.DATA / "detector" / f"{name}.mat")[name]
        for name in ("detectorResponse", "incidentSpectrum")
    )
    spectrum = gr.Spectrum(np.arange(1, 151), fluence.ravel())
    model = gr.ScannerModel.from_bins(spectrum, (30, 51, 62, 72, 83, 181), response)
    np.testing.assert_allclose(model.spectra.sum(axis=1), [27957, 11814, 6581, 3453, 4170], atol=1)


def test_calibration_predicts_stacks_that_it_has_not_seen(tmp_path):
    fitted = ideal().calibrated(*inserts.slabs(real(), AGENTS, 35))
    others, _ = inserts.slabs(real(), AGENTS, 35, seed=1)
    before, after = (
        np.abs(each.line_integrals(others) - real().line_integrals(others)) for each in (ideal(), fitted)
    )
    assert after.max() < 0.02 < 0.2 < before.max()
    assert max(fitted.calibration.rms_error) < 0.01 < max(fitted.calibration.rms_error_before)

    fitted.save(tmp_path / "model.h5")
    again = gr.ScannerModel.load(tmp_path / "model.h5")
    np.testing.assert_array_equal(again.line_integrals(others), fitted.line_integrals(others))
    assert (again.calibration, again.bin_edges_kev) == (fitted.calibration, EDGES)


def test_slabs_that_no_spectrum_explains_are_reported():
    mm, lines = inserts.slabs(real(), AGENTS, 35, stacks=20)
    with pytest.warns(gr.InputWarning, match="no spectrum explains"):
        ideal().calibrated(mm, lines[:, ::-1])


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: gr.ScannerModel([30, 20], [[1, 1]]), "rising"),
        (lambda: gr.ScannerModel([20, 30], [[1, 1], [0, 0]]), "channel 1 counts nothing"),
        (lambda: gr.ScannerModel.from_bins(TUBE, EDGES, np.eye(40)), "response ends at 40"),
        (lambda: gr.ScannerModel.from_tubes(TUBE), "one gr.Spectrum for each"),
        (lambda: gr.DetectorResponse.blurred(3, 30), "tail must be under 1"),
        (lambda: ideal().calibrated({"Al": [1, 2, 3], "water": [1]}, np.ones((6, 3))), "Al: 3, water: 1"),
        (lambda: ideal().calibrated({"Al": [1, 2, 3]}, np.ones((3, 6))), "transpose"),
        (lambda: ideal().calibrated({"Al": [1, 2, 3]}, np.full((6, 3), 4000)), "counts / flat"),
    ],
)
def test_bad_input_names_its_cause(attempt, cause):
    with pytest.raises(gr.InputError, match=cause):
        attempt()
