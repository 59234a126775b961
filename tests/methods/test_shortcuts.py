"""The default's shortcuts change the time, and hardly the image."""

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.backends import get_backend
from gpurecon.solver.data_term import data_term
from gpurecon.solver.problem import Problem, WeightedProblem
from gpurecon.start.levels import coarser, enlarged
from tests import scenes, solids

GEOMETRY, GRID = scenes.geometry(views=80, detectors=131, width=34, offset=0.2), gr.Grid((99, 104), 0.3)


def scan_of(discs=scenes.DISCS, photons=20_000):
    lines = np.stack([scenes.line_integrals(GEOMETRY, discs) / (1 + 0.3 * c) for c in range(2)])
    return gr.Scan.from_counts(np.random.default_rng(0).poisson(photons * np.exp(-lines)), GEOMETRY, photons)


def test_the_error_is_that_of_the_long_way_and_the_run_replays(tmp_path):
    scan, truth = (
        gr.Scan.from_counts(scenes.counts(GEOMETRY), GEOMETRY, 3000),
        scenes.spectral(scenes.picture, GRID, 3),
    )
    quick, thorough = (gr.reconstruct(scan, gr.L0TDL(shortcuts=each), grid=GRID) for each in (True, False))
    assert scenes.relative_error(quick.image, truth) < 1.03 * scenes.relative_error(thorough.image, truth)
    assert not quick.image[:, :10].any()  # the air was left out
    np.testing.assert_array_equal(gr.reconstruct(scan, quick.method, grid=GRID, threads=3).image, quick.image)
    for callback in (lambda progress: progress.iteration == 5, None):
        resumed = gr.reconstruct(scan, grid=GRID, checkpoint=tmp_path / "run.h5", callback=callback)
    np.testing.assert_array_equal(resumed.image, quick.image)


@pytest.mark.parametrize(("radius", "value"), [(0.3, 0.05), (1.5, 0.003)], ids=["wire", "foam"])
def test_something_faint_beside_the_object_is_not_taken_for_air(radius, value):
    extra = (12.0, 5.0, radius, value)
    image, mass = (
        gr.reconstruct(scan_of((*scenes.DISCS, extra)), grid=GRID).image[0],
        scenes.picture(GRID, [extra]),
    )
    assert image[scenes.picture(GRID, [(*extra[:2], radius + 0.8, 1)]) > 0].sum() > 0.5 * mass.sum()


@pytest.mark.parametrize("cone", [False, True])
def test_a_coarser_problem_keeps_the_object_in_place(cone):
    geometry = solids.cone(8, 131, 37, offset=0.4, row_offset=0.3) if cone else GEOMETRY
    grid = gr.Grid(GRID.size, 0.2, 21, height=0.5).fitted_to(geometry) if cone else GRID
    scan = gr.Scan((solids if cone else scenes).line_integrals(geometry), geometry)
    problem = Problem.of(scan, grid, get_backend("numpy"))
    coarse = coarser(WeightedProblem(problem, np.ones(1), np.ones_like(problem.sinogram))).problem
    exact = (solids if cone else scenes).line_integrals(coarse.geometry)
    assert scenes.relative_error(coarse.sinogram[..., 0].transpose(2, 0, 1), exact) < 0.01
    ramp = np.add.outer(*(np.arange(side) - (side - 1) / 2 for side in coarse.grid.shape)) * coarse.grid.pixel
    fine = enlarged(np.float32(ramp)[..., None, None] * np.ones(coarse.image_shape, "f"), coarse.grid, grid)
    expected = np.add.outer(*(np.arange(side) - (side - 1) / 2 for side in grid.shape)) * grid.pixel
    np.testing.assert_allclose(fine[1:-1, 1:-1, 0, 0], expected[1:-1, 1:-1], atol=1e-4)


def test_a_step_is_safe_for_the_heaviest_part_wherever_it_lies():
    geometry, grid, engine = scenes.geometry(views=200, detectors=21), gr.Grid(16, 1.2), get_backend("numba")
    problem = Problem.of(gr.Scan(scenes.line_integrals(geometry), geometry), grid, engine)
    weights = np.ones_like(problem.sinogram)
    weights[::37, 3:6] = 500  # rays that graze a thick object
    data = data_term(
        WeightedProblem(problem, np.array([1e-4]), weights), subsets=10, least=0.0, cropped_grid=grid
    )
    assert data.parts == 5
    for part, gain in (subset.part(index, 5) for subset in data.subsets for index in range(5)):
        lengths = engine.project(np.ones(problem.image_shape, np.float32), part.rays)
        assert (gain * engine.back_project(part.weights * lengths, part.rays) / data.curvature).max() < 1.51


def test_slices_in_a_batch_match_those_made_alone_and_do_not_leak():
    geometry, grid = scenes.geometry(views=40), gr.Grid((41, 38), 0.5)
    lines = [scenes.line_integrals(geometry, scenes.DISCS[: 1 + 2 * (index % 2)]) for index in range(8)]
    scan = gr.Scan.from_counts(
        np.random.default_rng(0).poisson(5000 * np.exp(-np.array(lines)[:, None])), geometry, 5000
    )
    stack = gr.reconstruct(scan, grid=grid)
    for index in (0, 7):
        alone = gr.reconstruct(scan.select_slice(index), stack.method, grid=grid).image
        assert scenes.relative_error(stack.image[index], alone) < 0.01


def many_channels(materials):
    """Each disc is of its own material, and the second has a K-edge."""
    geometry, grid, energy = scenes.geometry(views=60), gr.Grid(40, 0.5), np.linspace(0, 1, 48)
    spectra = np.array([1 / (1 + energy), (1 + 2 * (energy > 0.37)) / (1 + 4 * energy), np.exp(-2 * energy)])
    lines, truth = (
        np.tensordot(
            spectra[:materials], [function(argument, [disc]) for disc in scenes.DISCS[:materials]], (0, 0)
        )
        for function, argument in ((scenes.line_integrals, geometry), (scenes.picture, grid))
    )
    return (
        gr.Scan.from_counts(np.random.default_rng(0).poisson(2000 * np.exp(-lines)), geometry, 2000),
        grid,
        truth,
    )


def test_many_channels_follow_from_a_few_bands(tmp_path):
    scan, grid, truth = many_channels(3)
    banded, each = (gr.reconstruct(scan, gr.L0TDL(bands=bands), grid=grid) for bands in (None, ()))
    assert len(banded.method.bands) == 8
    assert 18 in banded.method.bands  # the first channel above the K-edge
    assert scenes.relative_error(banded.image, truth) < 1.01 * scenes.relative_error(each.image, truth)
    assert banded.method.noise == pytest.approx(each.method.noise, rel=0.2)
    reused = gr.L0TDL(dictionary=banded.method.dictionary, iterations=1, start_iterations=1)
    assert gr.reconstruct(scan, reused, grid=grid).method.bands == banded.method.bands
    gr.save(banded, tmp_path / "a.h5")
    np.testing.assert_array_equal(
        gr.reconstruct(scan, gr.load_result(tmp_path / "a.h5").method, grid=grid).image, banded.image
    )


def test_channels_that_share_nothing_are_not_joined():
    geometry, rng = scenes.geometry(views=60), np.random.default_rng(0)
    lines = [scenes.line_integrals(geometry, [(*rng.uniform(-6, 6, 2), 3.0, 0.1)]) for _ in range(24)]
    scan = gr.Scan(lines + rng.normal(0, 0.005, np.shape(lines)), geometry)
    assert (
        gr.reconstruct(scan, gr.L0TDL(iterations=1, start_iterations=1), grid=gr.Grid(12)).method.bands == ()
    )


@pytest.mark.parametrize("bands", [(1, 2), (0, 2, 1), "0", (0, 9)])
def test_wrong_bands_are_refused(bands):
    with pytest.raises(gr.InputError, match="band"):
        gr.reconstruct(scenes.noisy()[0], gr.L0TDL(bands=bands))
