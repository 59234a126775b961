"""A pose for each view, against exact chords."""

import numpy as np
import pytest

import gpurecon as gr
from tests import solids
from tests.readers.common import load

GRID = gr.Grid((40, 38), 0.5, 24)
SOLIDS = (((0.5, -0.3, 0.2), (8.0, 7.0, 4.5), 0.02), *solids.INSERTS)
CELLS, ROWS, PITCH = 61, 56, 0.7
CIRCLE = solids.circle_vectors(48, PITCH)
ORBITS = {
    "shaken": solids.shaken(CIRCLE),
    "laminography": solids.circle_vectors(48, PITCH, lean_deg=30),
    "mirrored": CIRCLE * np.repeat([1, 1, -1, 1], 3),
}
TRUTH = solids.picture(GRID, SOLIDS)


def cone_of(vectors):
    return gr.ConeBeam.from_vectors(vectors, detectors=CELLS, rows=ROWS)


def distance(found, right):
    return np.linalg.norm(np.squeeze(found) - right) / np.linalg.norm(right)


def counts_of(vectors):
    lines = solids.chords(vectors, CELLS, ROWS, SOLIDS)
    return np.random.default_rng(0).poisson(5000 * np.exp(-lines))


def error_of(vectors, method=None):
    scan = gr.Scan.from_counts(counts_of(vectors), cone_of(vectors), 5000)
    return distance(gr.reconstruct(scan, method, grid=GRID).image, TRUTH)


@pytest.mark.parametrize("name", ORBITS)
def test_projection_is_about_as_near_to_chords_as_a_circles(name):
    def off(vectors):
        found = gr.Projector(cone_of(vectors), GRID)(TRUTH[:, None])
        return distance(found, solids.chords(vectors, CELLS, ROWS, SOLIDS))

    assert off(ORBITS[name]) < 1.6 * off(CIRCLE) < 0.05


@pytest.mark.parametrize("lean_deg", [0, 30])
def test_the_adjoint_is_exact_and_backends_agree(backend, lean_deg):
    vectors = solids.shaken(solids.circle_vectors(5, 2.0, lean_deg=lean_deg))
    cone, grid = gr.ConeBeam.from_vectors(vectors, detectors=15, rows=11), gr.Grid((9, 8), 1.5, 5)
    rng, projector = np.random.default_rng(0), gr.Projector(cone, grid, backend)
    image, lines = rng.random((5, 2, 9, 8), "f4"), rng.random((11, 2, 5, 15), "f4")
    assert np.vdot(projector(image), lines) == pytest.approx(np.vdot(image, projector.T(lines)), rel=1e-5)
    np.testing.assert_allclose(projector(image), gr.Projector(cone, grid, "numpy")(image), atol=2e-4)


@pytest.mark.parametrize("method", [None, gr.FBP("hann")], ids=["default", "FDK"])
def test_a_shaken_scan_is_reconstructed_as_a_still_one(method):
    assert error_of(ORBITS["shaken"], method) < 1.2 * error_of(CIRCLE, method)


@pytest.mark.parametrize("streamed", [False, True])
def test_fdk_says_when_the_orbit_is_no_circle(tmp_path, streamed):
    vectors = ORBITS["laminography"]
    scan = gr.Scan(solids.chords(vectors, CELLS, ROWS, SOLIDS, samples=1), cone_of(vectors))
    run, output = (gr.reconstruct_volume, [tmp_path / "v.zarr"]) if streamed else (gr.reconstruct, [])
    with pytest.warns(gr.InputWarning, match="FDK needs an orbit near a circle"):
        run(scan, *output, gr.FBP(), grid=GRID)


def test_vectors_of_a_helix_give_the_plain_cone():
    helix = solids.cone(span=700, feed=9, offset=1.1, row_offset=-0.4, roll_deg=3)
    again = gr.ConeBeam.from_vectors(helix.vectors, detectors=helix.detectors, rows=helix.rows)
    assert type(again) is gr.ConeBeam
    np.testing.assert_allclose(again.vectors, helix.vectors, atol=1e-7)


def test_plain_settings_mean_what_the_manual_says():
    def first(**moves):
        return cone_of(CIRCLE).moved(**moves).vectors[0].reshape(4, 3)

    assert first(slant_deg=10)[2, 1] == pytest.approx(PITCH * np.sin(np.radians(10)))
    assert first(tilt_deg=10)[3, 1] == pytest.approx(PITCH * np.sin(np.radians(10)))
    np.testing.assert_allclose(first(axis_shift=2)[:2, 0], -2)
    np.testing.assert_allclose(first(shifts=np.tile([1, 3], (48, 1)))[1], [1, 40, 3], atol=1e-9)
    np.testing.assert_allclose(cone_of(CIRCLE).moved(lean_deg=30).vectors, ORBITS["laminography"], atol=1e-7)


@pytest.mark.parametrize("name", ["shaken", "laminography"])
def test_vectors_come_from_a_table_save_and_stream(tmp_path, name):
    vectors = ORBITS[name]
    np.save(tmp_path / "counts.npy", counts_of(vectors))
    np.savetxt(tmp_path / "v.csv", np.c_[np.arange(48), vectors], delimiter=",")
    scan, _ = load(
        tmp_path / "counts.npy", vectors=tmp_path / "v.csv", flat=5000, axes="rows,views,detectors"
    )
    np.testing.assert_allclose(scan.geometry.vectors, vectors, atol=1e-7)
    gr.save(scan, tmp_path / "scan.h5")
    assert gr.load(tmp_path / "scan.h5").geometry == scan.geometry

    method = gr.L0TDL() if name == "shaken" else gr.SART(iterations=4)
    whole = gr.reconstruct(scan, method, grid=GRID)
    streamed = gr.jobs.reconstruct(tmp_path / "scan.h5", tmp_path / "v.zarr", method, grid=GRID)
    assert distance(streamed[:], TRUTH) < 1.1 * distance(whole.image, TRUTH)
    gr.save(whole, tmp_path / "result.h5")
    assert gr.load_result(tmp_path / "result.h5").geometry == scan.geometry


def test_the_axis_is_found_under_a_stated_slant(tmp_path):
    true = solids.cone(60, CELLS, 30, offset=1.7).moved(slant_deg=6, tilt_deg=-4)
    np.save(tmp_path / "lines.npy", solids.chords(true.vectors, CELLS, 30))
    plain = {"pitch": true.pitch, "source_to_axis": 60, "source_to_detector": 100, "angles": "0:360"}
    scan, _ = load(
        tmp_path / "lines.npy",
        **plain,
        axes="rows,views,detectors",
        beam="cone",
        slant=6,
        tilt=-4,
        offset="auto",
    )
    np.testing.assert_allclose(scan.geometry.vectors, true.vectors, atol=0.1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda v: v[:, :9], "12 values"),
        (lambda v: v * np.repeat([1, 1, 0, 1], 3), "zero or parallel"),
        (lambda v: v.reshape(-1, 4, 3)[..., [0, 2, 1]].reshape(-1, 12), "z axis"),
        (lambda v: v * np.nan, "non-finite"),
    ],
)
def test_bad_vectors_are_refused(change, cause):
    with pytest.raises(gr.InputError, match=cause):
        cone_of(change(CIRCLE))


def test_vectors_and_other_geometry_exclude_each_other():
    with pytest.raises(gr.InputError, match="leave out pitch"):
        gr.load("any.npy", vectors=CIRCLE, pitch=1)


@pytest.mark.parametrize("streamed", [False, True])
def test_heights_that_were_never_measured_are_named(tmp_path, streamed):
    helix = solids.cone(120, 33, 8, span=720, feed=36)
    scan = gr.Scan(solids.line_integrals(helix, samples=1), helix)
    run, output = (gr.reconstruct_volume, [tmp_path / "v.zarr"]) if streamed else (gr.reconstruct, [])
    with pytest.warns(gr.InputWarning, match=r"between heights of -1\d.* and 1\d.* never measured"):
        run(scan, *output, gr.FBP())


def test_a_helix_whose_rows_run_against_its_heights_is_put_right():
    helix = solids.cone(144, 41, 12, span=1080, feed=24)
    pile = [((x, y, z + dz), axes, value) for (x, y, z), axes, value in solids.INSERTS for dz in (-8, 0, 7)]
    lines = solids.line_integrals(helix, (*solids.LONG, *pile))
    assert np.array_equal(gr.align(gr.Scan(lines, helix)).geometry.heights, helix.heights)
    turned = gr.align(gr.Scan(lines[::-1], helix))
    assert np.array_equal(turned.geometry.heights, -helix.heights)
    assert "top row first" in turned.notes[-1]


def test_a_roll_that_does_not_show_is_not_invented():
    half_fan = solids.cone(120, 40, 4, width=14, offset=9.0)
    aligned = gr.align(
        gr.Scan.from_counts(solids.counts(half_fan, 1, 1000, solids=solids.LONG), half_fan, 1000)
    )
    assert aligned.geometry.roll_deg == 0
    assert "roll could not be told" in aligned.notes[-1]
