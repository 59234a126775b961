"""The figures that the docs give for the two reference scans, in 1/cm."""

import pytest

import gpurecon as gr


def scores(scan, method, grid, truth):
    image = gr.reconstruct(scan, method, grid=grid).image
    return 10 * gr.metrics.rmse(image, truth).mean(), gr.metrics.ssim(image, truth).mean()


@pytest.fixture
def thorax(data):
    full, truth = data.thorax()
    sparse, grid = full.select_views(slice(None, None, 8)), data.THORAX_GRID
    return lambda method: scores(sparse, method, grid, truth), data.full_view_dictionary(full, grid)


def test_table_one_on_the_thorax(thorax):
    score, dictionary = thorax
    with_l0, without = (score(kind.paper(dictionary, iterations=40))[0] for kind in (gr.L0TDL, gr.TDL))
    assert with_l0 <= 0.073
    assert with_l0 < without


def test_the_default_on_the_thorax(thorax):
    score, dictionary = thorax
    error, similarity = score(None)
    assert error <= 0.05
    assert similarity >= 0.97
    assert score(gr.L0TDL(dictionary=dictionary))[0] <= 0.05


def test_the_quail(data):
    full, reference = data.quail()
    sparse, grid = full.select_views(slice(None, None, 12)), data.QUAIL_GRID
    for dictionary in (None, data.full_view_dictionary(full, grid)):
        assert scores(sparse, gr.L0TDL(dictionary=dictionary), grid, reference)[0] <= 0.030
