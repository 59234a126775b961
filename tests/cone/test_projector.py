import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st

import gpurecon as gr
from gpurecon.arrays import to_host
from gpurecon.backends import get_backend
from tests import solids
from tests.scenes import relative_error

AWKWARD = {"span": -500, "feed": 6, "offset": 2.1, "row_offset": -1.7, "roll_deg": 3.5, "row_pitch": 0.65}
SHORT = (((0.5, -0.3, 0.8), (8.0, 7.0, 6.0), 0.02), *solids.INSERTS)


@pytest.mark.parametrize("curved", [False, True])
def test_exact_chords_with_offsets_roll_and_helix_at_once(backend, curved):
    cone, grid = solids.cone(5, 45, 35, curved=curved, **AWKWARD), gr.Grid((52, 60), 0.3, 37, 0.35, 0.8)
    found = gr.Projector(cone, grid, backend)(solids.picture(grid, SHORT))
    assert relative_error(found, solids.line_integrals(cone, SHORT, 4)) < 0.015


@pytest.mark.parametrize("channels", [1, 2, 9])
def test_the_pair_is_adjoint(backend, channels):
    cone, grid = solids.cone(5, 31, 13, **AWKWARD), gr.Grid((15, 21), 0.9, 11, 1.1, -0.5)
    rng, operator = np.random.default_rng(0), gr.Projector(cone, grid, backend)
    image, sinogram = rng.random((11, channels, 15, 21)), rng.random((13, channels, 5, 31))
    assert np.vdot(operator(image), sinogram) == pytest.approx(np.vdot(image, operator.T(sinogram)), rel=1e-5)


@hypothesis.given(
    st.tuples(*[st.integers(1, 21)] * 3), st.integers(1, 30), st.integers(1, 10), st.floats(0.2, 3),
    st.floats(-25, 25), st.floats(-9, 9), st.booleans(), st.integers(1, 5),
)  # fmt: skip
def test_numba_equals_numpy_for_any_sizes_and_threads(
    sizes, rows, channels, zoom, roll, shift, curved, threads
):
    cone = solids.cone(
        3, 23, rows, -310, feed=8, row_pitch=zoom, roll_deg=roll, row_offset=shift, curved=curved
    )
    grid = gr.Grid(sizes[:2], 20 / max(sizes[:2]), sizes[2], 1.3, 0.6 * shift)
    rng, plain = np.random.default_rng(0), gr.Projector(cone, grid, "numpy")
    tuned = gr.Projector(cone, grid, "numba", threads=threads)
    image, sinogram = rng.random((sizes[2], channels, *sizes[:2])), rng.random((rows, channels, 3, 23))
    for found, right in ((tuned(image), plain(image)), (tuned.T(sinogram), plain.T(sinogram))):
        np.testing.assert_allclose(found, right, atol=2e-4 * right.max() + 1e-4)


def test_a_cone_of_one_row_through_a_long_object_is_a_fan():
    cone, plane = solids.cone(7, 31, 1, offset=0.4), np.random.default_rng(0).random((15, 21))
    found = gr.Projector(cone, gr.Grid((15, 21), 0.9, 4))([plane] * 4)[0]
    np.testing.assert_allclose(
        found, gr.Projector(cone.middle_fan(), gr.Grid((15, 21), 0.9))(plane), atol=1e-4
    )


def test_any_strides_and_types():
    operator = gr.Projector(solids.cone(4, 21, 6), gr.Grid((9, 11), 1.5, 5))
    image = np.random.default_rng(0).integers(0, 999, (5, 2, 9, 11))
    awkward = np.asfortranarray(image.astype(">u2"))
    awkward.flags.writeable = False
    np.testing.assert_array_equal(operator(awkward), operator(image.astype(np.float32)))


def test_the_default_grid_is_what_the_scan_sees():
    raised = gr.Grid(pixel=0.5).fitted_to(solids.cone(rows=20, row_pitch=1.0, row_offset=5))
    assert (raised.slices, raised.slice_spacing, raised.height) == (24, 0.5, pytest.approx(3))
    helix = solids.cone(400, rows=10, span=1440, row_pitch=1.0, heights=np.linspace(10, 34, 400))
    low, high = gr.Grid(pixel=0.5).fitted_to(helix).z_limits
    assert (low, high) == (pytest.approx(10.3, abs=0.3), pytest.approx(33.7, abs=0.3))


def test_selecting_views_keeps_their_heights():
    helix = solids.cone(10, feed=9)
    assert helix.select_views(slice(1, None, 4)).heights.tolist() == [-3.5, 0.5, 4.5]
    assert helix == solids.cone(10, feed=9) != solids.cone(10, feed=8)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: solids.cone(rows=0), "rows must be at least 1"),
        (lambda: solids.cone(row_pitch=-1), "row_pitch"),
        (lambda: solids.cone(row_pitch=200), "which are in mm"),
        (lambda: solids.cone(roll_deg=90), "on its side"),
        (lambda: solids.cone(heights=[1, 2]), "each of the 36 views"),
        (lambda: solids.cone(source_to_detector=50), "less than source_to_axis"),
        (lambda: gr.Projector(solids.cone(), gr.Grid(100, 1.0)), "passes through"),
        (lambda: gr.Projector(solids.cone(), gr.Grid(20, 1.0, 5, height=40)), "outside the scan"),
        (lambda: gr.Projector(solids.cone(), gr.Grid(20, 1.0, 5))(np.ones((6, 20, 20))), "5 slices"),
        (lambda: gr.Scan(np.ones((36, 24, 53)), solids.cone()), r"transpose\(1, 0, 2\) would fit"),
        (lambda: gr.reconstruct(solids.noisy()[0], grid=gr.Grid(20_000, 0.001, 9000)), "bytes of memory"),
        (
            lambda: gr.reconstruct(
                gr.Scan(np.ones((36, 53)), solids.cone().middle_fan()), grid=gr.Grid(slices=4)
            ),
            "ConeBeam",
        ),
    ],
)
def test_what_is_impossible_is_refused(make, cause):
    with pytest.raises(gr.InputError, match=cause):
        make()


@hypothesis.given(st.integers(1, 70), st.integers(1, 70), st.floats(0.3, 2.6), st.floats(-20, 20))
def test_one_channel_is_resampled_alike_at_any_ratio_of_slices_to_rows(slices, rows, ratio, shift):
    cone = solids.cone(3, 23, rows, -310, row_pitch=0.4, row_offset=shift * 0.4)
    grid = gr.Grid((19, 35), 0.5, slices, ratio * 0.4 / cone.magnification, shift * 0.4 / cone.magnification)
    rng = np.random.default_rng(0)
    image, sinogram = rng.random((slices, 19, 35)), rng.random((rows, 3, 23))
    plain, tuned, alone = (
        gr.Projector(cone, grid, name, threads=threads)
        for name, threads in (("numpy", None), ("numba", 3), ("numba", 1))
    )
    image, sinogram = image[:, None], sinogram[:, None]
    for found, right in ((tuned(image), plain(image)), (tuned.T(sinogram), plain.T(sinogram))):
        np.testing.assert_allclose(found, right, atol=1e-4 * right.max())
    np.testing.assert_array_equal(tuned(image), alone(image))
    np.testing.assert_array_equal(tuned.T(sinogram), alone.T(sinogram))


@pytest.mark.parametrize("is_cone", [True, False])
def test_a_grid_beside_the_axis_is_a_part_of_the_grid_round_it(backend, is_cone):
    geometry = solids.cone(6, 41, 9, offset=0.7, roll_deg=2)
    geometry = geometry if is_cone else geometry.middle_fan()
    part = gr.Grid((7, 10), 0.8, 5 if is_cone else None, middle=(3.2, -2.0)).fitted_to(geometry)
    whole, window = part.enclosing()
    engine, rng = get_backend(backend), np.random.default_rng(0)
    image = np.zeros((*whole.shape, part.slices or 1, 2), np.float32)
    image[window] = rng.random(image[window].shape)
    with engine.active():
        beside, around = engine.rays(geometry, part), engine.rays(geometry, whole)
        sinogram = engine.project(engine.asarray(image), around)
        found = engine.project(engine.asarray(image[window]), beside)
        assert relative_error(to_host(found), to_host(sinogram)) < 1e-5
        back = to_host(engine.back_project(sinogram, around))[window]
        assert relative_error(to_host(engine.back_project(sinogram, beside)), back) < 1e-5
