"""The figures that the docs give for the reference scans, in 1/cm."""

import pytest

import gpurecon as gr

pytestmark = pytest.mark.slow


def scores(scan, method, grid, truth):
    image = gr.reconstruct(scan, method, grid=grid).image
    return 10 * gr.metrics.rmse(image, truth).mean(), gr.metrics.ssim(image, truth).mean()


@pytest.fixture
def thorax(data):
    full, truth = data.thorax()
    sparse, grid = full.select_views(slice(None, None, 8)), data.THORAX_GRID
    return lambda method: scores(sparse, method, grid, truth), data.full_view_dictionary(full, grid)


@pytest.mark.thorough
def test_table_one_on_the_thorax(thorax):
    score, dictionary = thorax
    with_l0, without = (score(kind.paper(dictionary, iterations=40))[0] for kind in (gr.L0TDL, gr.TDL))
    assert with_l0 <= 0.073
    assert with_l0 < without


def test_the_default_on_the_thorax(thorax):
    score, dictionary = thorax
    error, similarity = score(None)
    assert error <= 0.0428
    assert similarity >= 0.97
    assert score(gr.L0TDL(dictionary=dictionary))[0] <= 0.05


def test_the_thoraxs_iodine_map(data):
    image = gr.reconstruct(data.thorax()[0].select_views(slice(None, None, 8)), grid=data.THORAX_GRID).image
    with pytest.warns(gr.InputWarning, match="ill-conditioned"):  # fat and soft tissue look alike
        assert data.thorax_iodine_error(image) <= 0.70


def test_the_quail(data):
    full, reference = data.quail()
    sparse, grid = full.select_views(slice(None, None, 12)), data.QUAIL_GRID
    for dictionary in (None, data.full_view_dictionary(full, grid)):
        assert scores(sparse, gr.L0TDL(dictionary=dictionary), grid, reference)[0] <= 0.03


def test_the_body_cone_from_only_the_slices_that_are_judged(data):
    scan, truth = data.body_cone()
    image = gr.reconstruct(scan, grid=gr.Grid(128, 0.3, 40)).image
    assert 10 * gr.metrics.rmse(image, truth[data.JUDGED_SLICES], whole=True).mean() <= 0.014


@pytest.mark.filterwarnings("ignore:the detector's edges are not in air")
@pytest.mark.thorough
def test_the_cylinder_is_aligned_and_beats_fdk(data):
    counts, geometry = data.cylinder_counts()
    scan = gr.align(gr.bin_detectors(gr.Scan.from_counts(counts, geometry, 50_000), 2))
    assert scan.geometry.angles_deg[1] == -3
    assert scan.geometry.offset == pytest.approx(-0.81, abs=0.2)
    assert scan.geometry.roll_deg == pytest.approx(-0.89, abs=0.25)
    even, odd = (scan.select_views(slice(first, None, 2)) for first in (0, 1))
    reference, plain, ours = (
        gr.reconstruct(views, method, grid=gr.Grid(176, 0.5, 8, height=-14)).image
        for views, method in ((odd, gr.FBP("hann")), (even, gr.FBP("hann")), (even, None))
    )
    # The reference's own noise makes 0.71 the ratio of a perfect image.
    assert data.ring_free_error(ours, reference, 0.5) < 0.78 * data.ring_free_error(plain, reference, 0.5)


def test_the_default_converges_below_its_start():
    made = gr.simulate.measure(
        gr.simulate.phantoms.rock(384, 5),
        gr.ParallelBeam(angles_deg=range(0, 180, 3), detectors=110, pitch=0.1),
        gr.Grid(96, 0.11),
        spectrum=gr.Spectrum.tube(90),
        bin_edges_kev=(30, 42, 56, 90),
        photons=10_000,
    )
    start, default, long = (
        scores(made.scan, method, made.grid, made.truth)[0]
        for method in (
            gr.TV(principal=True),
            gr.L0TDL(restoration=0),
            gr.L0TDL(restoration=0, iterations=100),
        )
    )
    assert default < 0.97 * start
    assert long < 1.02 * default
