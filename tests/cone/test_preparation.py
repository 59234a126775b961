"""The detector as a picture, and finding the axis."""

import dataclasses

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import gpurecon as gr
from gpurecon.prep import noise
from tests import solids
from tests.scenes import relative_error

GEOMETRY = solids.cone(24, 53, 31)
LINES = solids.spectral(solids.line_integrals, GEOMETRY, 2)
GAINS = np.random.default_rng(0).uniform(2000, 4000, (31, 2, 53))


@pytest.mark.parametrize(
    ("channels", "flat"),
    [
        (2, GAINS), (2, GAINS.swapaxes(0, 1)), (2, [GAINS] * 3), (2, np.stack([GAINS] * 3, axis=2)),
        (1, GAINS[:, 0]), (1, [GAINS[:, 0]] * 3),
    ],
)  # fmt: skip
def test_a_flat_is_a_picture(channels, flat):
    counts = (GAINS[:, :, None] * np.exp(-LINES))[:, :channels]
    np.testing.assert_allclose(
        gr.Scan.from_counts(counts, GEOMETRY, flat).sinogram, LINES[:, :channels], atol=1e-5
    )


@pytest.mark.parametrize(
    ("cells", "value"),
    [(np.s_[14, ..., :], 0), (np.s_[..., 30], 0), (np.s_[9:11, ..., 10:40], 0), (np.s_[20, ..., 5:45], 900)],
    ids=["row", "column", "wide patch", "stuck run"],
)
def test_dead_cells_are_masked_and_filled_from_the_nearest_good_ones(cells, value):
    counts, dead = solids.counts(GEOMETRY, 2, 1e5), np.zeros(LINES.shape, bool)
    counts[cells], dead[cells] = value, True
    scan = gr.Scan.from_counts(counts, GEOMETRY, 1e5)
    np.testing.assert_array_equal(scan.weights == 0, dead)
    assert relative_error(scan.sinogram[dead], LINES[dead]) < 0.04
    assert (scan.repairs.dead_rows, scan.repairs.empty_channels) == ((14,) * bool(dead[14].all()), ())


def test_a_thin_plate_is_not_a_fault():
    plate = [((0, 0, 0), (8.0, 8.0, 0.3), 0.15)]
    assert not gr.Scan.from_counts(solids.counts(GEOMETRY, 1, 1e4, solids=plate), GEOMETRY, 1e4).repairs


def test_binning_joins_rows_too_and_keeps_the_geometry_right():
    geometry = solids.cone(6, 83, 47, row_offset=1.0, roll_deg=4, row_pitch=0.4)
    scan = gr.bin_detectors(gr.Scan.from_counts(solids.counts(geometry, 1, 1e7), geometry, 1e7), 3)
    assert scan.sinogram.shape == (15, 1, 6, 27)
    assert relative_error(scan.sinogram[:, 0], solids.line_integrals(scan.geometry, samples=6)) < 0.005


def test_blur_in_the_detector_does_not_hide_the_noise():
    geometry = solids.cone(30, 168, 48, width=30)
    counts = solids.counts(geometry, 1, 200)
    sharp, blurred = (
        gr.reconstruct(
            gr.Scan.from_counts(each, geometry, 200), gr.TV(iterations=1), grid=gr.Grid(pixel=0.4, slices=2)
        ).method.noise[0]
        for each in (counts, gaussian_filter(counts, (0.7, 0, 0, 0.7)))
    )
    assert 0.7 < blurred / sharp < 1.1


@pytest.mark.parametrize("channels", [slice(None), slice(2, 3)])
@pytest.mark.parametrize("size", [64, 80, 128])
def test_a_coarsely_sampled_object_does_not_pass_for_blurred_noise(size, channels):
    scan = gr.simulate.mouse_thorax(size=size, views=90, photons=1e5).scan
    lines, counts = (each[channels].transpose(1, 2, 0)[:, :, None] for each in (scan.sinogram, scan.weights))
    for lag in (1, 2):
        seen = noise.variance_of_one_count(lines, counts, lag)
        assert noise._hidden_by_blur(lines, counts, scan.geometry, seen, lag) < 1.1


SCATTERED = solids.BODY + tuple(
    (centre, (0.8, 1.0, 1.2), 0.05) for centre in np.random.default_rng(1).uniform(-1, 1, (14, 3)) * (5, 5, 9)
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "true",
    [
        solids.cone(72, 91, 61, offset=1.3, roll_deg=1.2),
        solids.cone(72, 91, 61, -360, offset=-2.4, roll_deg=-3.3, row_offset=2, curved=True),
        solids.cone(90, 91, 61, 230, offset=0.9, roll_deg=0.8),
        solids.cone(90, 61, 71, width=14, offset=7.5, roll_deg=-1),
        solids.cone(240, 91, 31, -1080, feed=18, offset=-1.1, roll_deg=1.5),
    ],
    ids=["full", "reversed", "short", "offset detector", "helix"],
)
def test_align_finds_offset_direction_and_roll(true):
    stated = dataclasses.replace(true, angles_deg=abs(true.angles_deg), offset=0, roll_deg=0)
    found = gr.align(gr.Scan.from_counts(solids.counts(true, 2, solids=SCATTERED), stated, 3000)).geometry
    np.testing.assert_array_equal(found.angles_deg, true.angles_deg)
    assert found.offset == pytest.approx(true.offset, abs=0.25 * true.pitch)
    # An offset detector measures only a narrow band twice.
    assert found.roll_deg == pytest.approx(true.roll_deg, abs=0.75 if true.offset > 5 else 0.25)


def test_align_turns_a_tilted_stack_upright_and_leaves_an_upright_one():
    far = {"source_to_axis": 1e4, "source_to_detector": 1e4, "pitch": 0.3, "offset": 0.5}
    true, upright = (solids.cone(60, 81, 40, roll_deg=roll, **far) for roll in (4, 0))
    stated = gr.ParallelBeam(angles_deg=true.angles_deg, detectors=81, pitch=0.3)
    tilted, right = (
        gr.Scan(solids.line_integrals(each, SCATTERED)[:, None], stated) for each in (true, upright)
    )
    found = gr.align(tilted)
    assert found.geometry.offset == pytest.approx(0.5, abs=0.03)
    assert relative_error(found.sinogram[4:-4], right.sinogram[4:-4]) < 0.3 * relative_error(
        tilted.sinogram, right.sinogram
    )
    np.testing.assert_array_equal(gr.align(right).sinogram, right.sinogram)


def test_a_scan_of_nothing_cannot_be_aligned():
    with pytest.raises(gr.InputError, match="no rays match"):
        gr.align(gr.Scan(np.random.default_rng(0).normal(0, 0.01, LINES.shape), GEOMETRY))
