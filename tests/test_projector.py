import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpurecon as gr
from tests import scenes, solids
from tests.scenes import BEAMS, relative_error

GRID = gr.Grid((61, 47), 0.4)


@pytest.mark.parametrize("beam", ["flat", "parallel"])
def test_matches_astra_with_an_offset_on_an_oblong_grid(backend, beam):
    astra = pytest.importorskip("astra")
    geometry = scenes.geometry(beam, 23, 71, offset=1.7, angles_deg=np.linspace(-40, 300, 23))
    image = scenes.picture(GRID).astype(np.float32)
    volume = astra.create_vol_geom(61, 47, -47 * 0.2, 47 * 0.2, -61 * 0.2, 61 * 0.2)
    distances = (60, 40) if beam == "flat" else ()
    kind = "fanflat" if beam == "flat" else "parallel"
    rays = astra.create_proj_geom(kind, geometry.pitch, 71, np.radians(geometry.angles_deg), *distances)
    rays = astra.geom_postalignment(rays, geometry.offset / geometry.pitch)
    projector = astra.create_projector("line_fanflat" if beam == "flat" else "line", rays, volume)
    _, expected = astra.create_sino(image, projector)
    assert relative_error(gr.Projector(geometry, GRID, backend)(image), expected) < 0.02


@pytest.mark.parametrize("beam", BEAMS)
def test_matches_exact_line_integrals(backend, beam):
    geometry = scenes.geometry(
        beam, 11, offset=-1.1, angles_deg=[0, 45, 90, 133, 180, -90, 270.5, 719, 7, 3, 5 - 360]
    )
    found = gr.Projector(geometry, GRID, backend)(scenes.picture(GRID))
    assert relative_error(found, scenes.line_integrals(geometry)) < 0.015


def adjoint_gap(projector, channels, rng):
    image = rng.random((channels, *projector.grid.shape))
    sinogram = rng.random((channels, projector.geometry.views, projector.geometry.detectors))
    return abs(np.vdot(projector(image), sinogram) / np.vdot(image, projector.T(sinogram)) - 1)


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("channels", [1, 13])
def test_is_its_own_adjoint(backend, beam, channels):
    projector = gr.Projector(scenes.geometry(beam, 7, offset=2.0), GRID, backend)
    assert adjoint_gap(projector, channels, np.random.default_rng(0)) < 1e-5


@given(
    beam=st.sampled_from(BEAMS), rows=st.integers(1, 40), columns=st.integers(1, 40),
    cells=st.integers(1, 90), pixel=st.floats(0.05, 1.0), offset=st.floats(-8, 8),
    channels=st.integers(1, 18), seed=st.integers(0, 99),
)  # fmt: skip
def test_numba_equals_numpy_in_any_geometry(beam, rows, columns, cells, pixel, offset, channels, seed):
    rng = np.random.default_rng(seed)
    geometry = scenes.geometry(beam, 3, cells, offset=offset, angles_deg=rng.uniform(-400, 400, 3))
    fast, plain = (
        gr.Projector(geometry, gr.Grid((rows, columns), pixel), name) for name in ("numba", "numpy")
    )
    image, sinogram = rng.random((channels, rows, columns)), rng.random((channels, 3, cells))
    assert relative_error(fast(image), plain(image)) < 2e-4
    assert relative_error(fast.T(sinogram), plain.T(sinogram)) < 2e-4


def test_twenty_thousand_views(tuned_backend):
    geometry, grid = scenes.geometry("flat", 20_000, 5), gr.Grid((3, 4), 4.0)
    image = np.arange(12.0).reshape(3, 4)
    every = slice(None, None, 999)
    expected = gr.Projector(geometry.select_views(every), grid, "numpy")(image)
    assert relative_error(gr.Projector(geometry, grid, tuned_backend)(image)[every], expected) < 1e-5


def test_leading_axes_are_kept():
    projector = gr.Projector(scenes.geometry(views=9), GRID)
    stack = np.random.default_rng(0).random((2, 3, 61, 47))
    assert projector.T(projector(stack)).shape == stack.shape
    np.testing.assert_allclose(projector(stack)[1, 2], projector(stack[1, 2]), rtol=1e-5, atol=1e-6)


def test_wrong_shapes_are_named():
    projector = gr.Projector(scenes.geometry(views=9), GRID)
    with pytest.raises(gr.InputError, match=r"\(47, 61\).*\(61, 47\)"):
        projector(np.zeros((47, 61)))
    with pytest.raises(gr.InputError, match="transpose"):
        projector.T(np.zeros((53, 9)))


@pytest.mark.parametrize("cone", [False, True])
def test_an_infinity_passes_through_and_spoils_only_its_own_channel(backend, cone):
    operator = gr.Projector(
        solids.cone(9, 30, 12) if cone else scenes.geometry(), gr.Grid(16, 1.0, 6), backend
    )
    image = np.ones((6, 2, 16, 16), np.float32)
    image[3, 0, 8, 8] = np.inf
    with np.errstate(invalid="ignore"):
        found = operator.T(operator(image))
    assert [bool(np.isfinite(each).all()) for each in found.swapaxes(0, 1)] == [False, True]
