import numpy as np
import pytest

import gpurecon as gr
from tests import scenes

GEOMETRY = scenes.geometry(views=37)
SINOGRAM = scenes.spectral(scenes.line_integrals, GEOMETRY, 3)


def test_wrong_axis_order_names_the_transpose_that_fits():
    with pytest.raises(gr.InputError, match=r"\(channels, views, detectors\).*transpose\(2, 0, 1\)"):
        gr.Scan(SINOGRAM.transpose(1, 2, 0), GEOMETRY)


@pytest.mark.parametrize(
    ("sinogram", "cause"),
    [
        (np.zeros(53), "must be"),
        (np.zeros((36, 53)), "37 views and 53 detectors"),
        (np.full((37, 53), np.nan), "1961 non-finite"),
        (np.full((37, 53), 1e300), "non-finite"),
        (np.zeros((37, 53), complex), "real numbers"),
        (np.zeros((0, 37, 53)), "empty"),
        ("scan.h5", "real numbers"),
    ],
)
def test_unusable_sinograms_are_refused(sinogram, cause):
    with pytest.raises(gr.InputError, match=cause):
        gr.Scan(sinogram, GEOMETRY)


def test_strides_and_types_do_not_matter(backend):
    clean = np.round(SINOGRAM * 1000).astype(np.float32)
    frozen = clean.copy()
    frozen.flags.writeable = False
    forms = [
        np.asfortranarray(clean), clean[::-1, ::-1].copy()[::-1, ::-1], frozen, clean.astype(">f4"),
        clean.astype(np.float64), clean.astype(np.uint16), clean.tolist(),
    ]  # fmt: skip
    grid = gr.Grid((9, 11), 2.0)
    first, *others = (
        gr.reconstruct(gr.Scan(form, GEOMETRY), gr.FBP(), grid=grid, backend=backend).image
        for form in [clean, *forms]
    )
    assert first.dtype == np.float32
    for other in others:
        np.testing.assert_array_equal(other, first)


def test_a_scan_keeps_its_own_copy():
    values = SINOGRAM[0].astype(np.float32)
    scan = gr.Scan(values, GEOMETRY)
    values[:] = 0
    assert scan.sinogram.shape == (1, 37, 53)
    assert scan.sinogram.max() > 0.3


@pytest.mark.parametrize("index", [slice(1, None, 5), [30, 2, 2], np.arange(37) % 2 == 0])
def test_select_views_keeps_angles_values_and_weights_together(index):
    scan = gr.Scan(SINOGRAM, GEOMETRY, weights=SINOGRAM + 1).select_views(index)
    np.testing.assert_array_equal(scan.geometry.angles_deg, GEOMETRY.angles_deg[index])
    np.testing.assert_allclose(scan.sinogram, SINOGRAM[:, index], rtol=1e-6)
    np.testing.assert_allclose(scan.weights, SINOGRAM[:, index] + 1, rtol=1e-6)


@pytest.mark.parametrize("index", [3, [99], slice(0, 0)])
def test_select_views_refuses_what_selects_no_list_of_views(index):
    with pytest.raises(gr.InputError, match="index"):
        gr.Scan(SINOGRAM, GEOMETRY).select_views(index)


@pytest.mark.parametrize("shape", [(), (3,), (3, 53), (3, 4, 53), (4, 3, 53)])
def test_every_form_of_flat_and_dark(shape):
    rng = np.random.default_rng(1)
    flat, dark = rng.uniform(900, 1100, shape), rng.uniform(5, 15, shape)

    def per_cell(field):
        field = field.mean(axis=shape.index(4)) if len(shape) == 3 else field
        return field.reshape(3, 1, -1) if shape else field

    counts = per_cell(dark) + (per_cell(flat) - per_cell(dark)) * np.exp(-SINOGRAM)
    scan = gr.Scan.from_counts(counts, GEOMETRY, flat=flat, dark=dark)
    np.testing.assert_allclose(scan.sinogram, SINOGRAM, atol=1e-5)
    assert not scan.repairs


@pytest.mark.parametrize(("flat", "cause"), [(np.ones(5), "flat has shape"), (0, "nowhere positive")])
def test_unusable_flats_are_refused(flat, cause):
    with pytest.raises(gr.InputError, match=cause):
        gr.Scan.from_counts(np.exp(-SINOGRAM), GEOMETRY, flat=flat)
