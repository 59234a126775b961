"""Repairs leave a faultless scan alone, and what is masked, empty or dark does not harm the rest."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import gpurecon as gr
from gpurecon.prep.gains import GainErrors
from tests import scenes
from tests.faults import PHOTONS, Trial

HANN = gr.FBP("hann")
GRID = gr.Grid((91, 89), 0.26)
BEAMS = {
    "full turn": scenes.geometry("curved", 143, 93, offset=0.13),
    "half turn": scenes.geometry("parallel", 97, 94, 180, offset=-0.05),
    "half fan": scenes.geometry("flat", 151, 58, width=15, offset=7.4),
}


def tube(outer, wall, value):
    return [(0, 0, outer, value), (0, 0, outer - wall, -value)]


ROUND = {
    "tube": [*scenes.DISCS, *tube(10.3, 0.7, 0.12)],
    "cylinder": [(0, 0, 9.7, 0.1), (3, 2, 1.3, 0.05)],
    "layers": [
        (0, 0, 10.6, 0.04),
        *(disc for outer in np.arange(1.5, 10.5, 1.1) for disc in tube(outer, 0.55, 0.08)),
    ],
}


@pytest.mark.filterwarnings("ignore:the image does not explain")
@pytest.mark.parametrize("thing", ROUND)
@pytest.mark.parametrize("beam", BEAMS)
def test_what_is_round_about_the_axis_stays(beam, thing):
    lines = scenes.line_integrals(BEAMS[beam], ROUND[thing])
    counts = np.random.default_rng(0).poisson(2e4 * np.exp(-lines))
    errors = [
        scenes.relative_error(
            gr.reconstruct(
                gr.Scan.from_counts(counts, BEAMS[beam], 2e4, repair=mend), method, grid=GRID
            ).image,
            scenes.picture(GRID, ROUND[thing]),
        )
        for mend, method in ((True, None), (False, gr.L0TDL(fit_gains=False, reject_outliers=False)))
    ]
    assert errors[0] < 1.1 * errors[1]


def test_rings_in_a_half_fan_still_go():
    geometry, rng = BEAMS["half fan"], np.random.default_rng(1)
    gains = np.exp(0.03 * rng.standard_normal(58))
    counts = rng.poisson(2e4 * gains * np.exp(-4 * scenes.line_integrals(geometry)))
    scan = gr.Scan.from_counts(counts, geometry, 2e4)
    fitted, plain = (
        scenes.relative_error(
            gr.reconstruct(scan, gr.L0TDL(fit_gains=fit), grid=GRID).image, 4 * scenes.picture(GRID)
        )
        for fit in (True, False)
    )
    assert fitted < 0.8 * plain


@pytest.mark.parametrize("density", [1.2, 4])
def test_a_wire_on_the_axis_is_not_two_dead_cells(density):
    geometry = scenes.geometry(views=71, detectors=96)
    lines = scenes.line_integrals(geometry, [(0, 0, 9, 0.03), (0, 0, 0.25, density)])
    counts = np.random.default_rng(0).poisson(PHOTONS * np.exp(-lines))
    assert not gr.Scan.from_counts(counts, geometry, PHOTONS).repairs
    counts[:, 47:49] = 0
    assert gr.Scan.from_counts(counts, geometry, PHOTONS).repairs.dead_columns == (47, 48)


@pytest.mark.parametrize("photons", [0.05, 0.3, 1, 2.5])
def test_the_photons_of_a_faint_bin_are_no_faults(photons):
    geometry, flat = scenes.geometry(views=83, detectors=61), np.array([4000, 4000, photons])
    counts = np.random.default_rng(0).poisson(
        flat[:, None, None] * np.exp(-3 * scenes.line_integrals(geometry))
    )
    mended, plain = (gr.Scan.from_counts(counts, geometry, flat, repair=mend) for mend in (True, False))
    np.testing.assert_array_equal(mended.sinogram, plain.sinogram)
    np.testing.assert_array_equal(mended.weights, plain.weights)


@pytest.mark.filterwarnings("ignore::gpurecon.InputWarning")
@pytest.mark.parametrize(
    ("cone", "method"), [(False, HANN), (False, None), (True, HANN), (True, gr.SART(iterations=2))]
)
def test_a_masked_value_never_reaches_the_image(cone, method):
    trial, rng = Trial(cone), np.random.default_rng(0)
    scan = trial.scan()
    masked = rng.random(scan.sinogram.shape) < 0.02
    masked[..., 0, ::2, :] = masked[..., 20] = True
    zero, wild = (
        gr.reconstruct(
            scan.replace(sinogram=np.where(masked, value, scan.sinogram), weights=scan.weights * ~masked),
            method,
            grid=trial.grid,
        ).image
        for value in (0, 1e3 * rng.standard_normal(masked.shape))
    )
    np.testing.assert_array_equal(zero, wild)
    assert trial.error(zero) < 1.5 * trial.run(method)[0]


@pytest.mark.parametrize(("cone", "method"), [(False, None), (True, gr.TV(principal=True))])
def test_an_empty_channel_costs_the_others_nothing(cone, method):
    trial = Trial(cone)
    counts = np.insert(trial.counts()[0], 1, 0, axis=-3)
    image = gr.reconstruct(
        gr.Scan.from_counts(counts, trial.geometry, PHOTONS), method, grid=trial.grid
    ).image
    assert np.abs(image[..., 1, :, :]).max() < 1e-3 * image.max()
    assert trial.error(np.delete(image, 1, axis=-3)) < 1.05 * trial.run(method)[0]


def test_maps_do_without_an_empty_channel():
    model = gr.ScannerModel.from_bins(gr.Spectrum.tube(60, {"Al": 1}), (15, 20, 33.2, 42, 60))
    geometry, flat = scenes.geometry(views=61), np.full(4, 2e4)
    water, iodine = (scenes.line_integrals(geometry, [disc]) for disc in ((0, 0, 9, 1), (3, 2, 3, 10 / 4933)))
    lines = model.line_integrals({"water": water.ravel(), "iodine": iodine.ravel()}).reshape(4, 61, -1)
    counts = np.random.default_rng(0).poisson(2e4 * np.exp(-lines))
    counts[0] = 0
    scan = gr.Scan.from_counts(counts, geometry, flat)
    maps = gr.reconstruct_materials(scan, ["water", "iodine"], model, grid=gr.Grid(48, 0.5)).concentrations
    assert maps[:, 17:23, 27:33].mean(axis=(1, 2)) == pytest.approx([1000, 10], rel=0.05)


@pytest.mark.parametrize("flat_is_dark", [False, True])
def test_rows_of_a_cone_behind_a_slit_cost_the_rest_nothing(flat_is_dark):
    trial = Trial(cone=True)
    counts, flat = trial.counts()
    counts[:2] = np.random.default_rng(0).poisson(3, counts[:2].shape)
    flat[:2] = 3 if flat_is_dark else PHOTONS
    error, said = trial.run(gr.TV(), gr.Scan.from_counts(counts, trial.geometry, flat))
    assert (error < 1.05 * trial.run(gr.TV())[0], said) == (True, "")


@pytest.mark.filterwarnings("ignore:in slice")
@pytest.mark.parametrize("dark", [(0,), (0, 2)])
def test_a_dark_row_does_not_choose_the_settings_of_a_stack(dark):
    trial = Trial()
    rows = np.stack([trial.counts()[0]] * (len(dark) + 1))
    rows[list(dark)] = np.random.default_rng(0).poisson(3, rows[0].shape)
    image = gr.reconstruct(gr.Scan.from_counts(rows, trial.geometry, PHOTONS), grid=trial.grid).image
    assert trial.error(image[1]) < 1.02 * trial.run()[0]


@pytest.mark.filterwarnings("ignore:the image does not explain")
def test_rays_that_harden_behind_two_rods_are_no_outliers():
    geometry = scenes.geometry("parallel", 181, 131, 180)
    lines = scenes.line_integrals(geometry, [(0, 0, 10, 0.01), (1, 6, 2.1, 0.9), (-5, -3, 1.9, 0.35)])
    counts = np.random.default_rng(0).poisson(3e4 * (np.exp(-lines) + 0.02) / 1.02)
    scan = gr.Scan.from_counts(counts, geometry, 3e4)
    notes = [" ".join(gr.reconstruct(scan, gr.L0TDL(revision=each)).notes) for each in (1, 2)]
    assert ["given no weight" in each for each in notes] == [True, False]


@pytest.mark.parametrize("seed", range(12))
def test_a_hollow_bone_beside_the_axis_is_no_lone_gain_error(seed):
    rng, geometry = np.random.default_rng(seed), scenes.geometry("parallel", 120, 95, 180)
    x, y = rng.uniform(-0.6, 0.6, 2)
    lines = scenes.line_integrals(geometry, [(1, -0.5, 9, 0.08), (x, y, 1.3, 0.3), (x, y, 0.8, -0.3)])
    lines = gaussian_filter1d(lines, 0.7, axis=1) + rng.normal(0, 0.008, lines.shape)
    parts = lines.reshape(4, 30, 95, 1, 1).mean(axis=1)
    assert not (GainErrors.of(parts, geometry.axis_cell, spare_round=True).share == 1).any()
    parts[:, 70] += 0.06
    assert GainErrors.of(parts, geometry.axis_cell, spare_round=True).values[70] == pytest.approx(
        0.06, rel=0.35
    )


@pytest.mark.parametrize("seed", range(12))
def test_a_gap_that_moves_between_dense_bones_is_no_stray(seed):
    rng, geometry = np.random.default_rng(seed), scenes.geometry(views=89, detectors=157)
    places = 4 * np.exp(2j * np.pi * (np.arange(7) + 0.3 * rng.random(7)) / 7)
    discs = [
        (at.real, at.imag, radius, value) for at in places for radius, value in ((1.2, 0.6), (0.9, -0.6))
    ]
    counts = rng.poisson(4e5 * np.exp(-scenes.line_integrals(geometry, discs)))
    assert gr.Scan.from_counts(counts, geometry, 4e5).repairs.outliers < 1e-3 * counts.size
