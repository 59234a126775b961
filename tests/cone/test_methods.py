"""Every method in three dimensions."""

import dataclasses

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.methods import METHODS
from tests import scenes, solids
from tests.methods.test_methods import ELSEWHERE, another
from tests.scenes import relative_error

SCAN, GRID, TRUTH = solids.noisy()
DICTIONARY = gr.train_dictionary(TRUTH, atoms=48, patch=4, passes=3, backend="numpy")


def run(method, backend="numba", scan=SCAN, grid=GRID, **options):
    return gr.reconstruct(scan, method, grid=grid, backend=backend, **options)


def brief(kind):
    settings = {
        "iterations": 2,
        "subsets": 3,
        "dictionary": DICTIONARY,
        "start_iterations": 2,
        "weak_weight": 0.1,
    }
    return kind(**{f.name: settings[f.name] for f in dataclasses.fields(kind) if f.name in settings})


@pytest.mark.parametrize("kind", METHODS.values())
def test_backends_agree(tuned_backend, kind):
    assert relative_error(run(brief(kind), tuned_backend).image, run(brief(kind), "numpy").image) < 2e-3


def test_the_default_learns_atoms_along_z_beats_fdk_and_replays(tmp_path):
    result = run(None)
    assert relative_error(result.image, TRUTH) < 0.5 * relative_error(run(gr.FBP("hann")).image, TRUTH)
    assert result.method.dictionary.depth > 1
    gr.save(result, tmp_path / "a.h5")
    stored = gr.load_result(tmp_path / "a.h5")
    assert (stored.grid, stored.geometry, stored.method) == (result.grid, SCAN.geometry, result.method)
    np.testing.assert_array_equal(run(stored.method, grid=stored.grid, threads=3).image, result.image)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (kind, field.name)
        for kind in METHODS.values()
        for field in dataclasses.fields(kind)
        if field.name not in ELSEWHERE[1:]
    ],
)
def test_no_setting_is_ignored(kind, name):
    method = brief(kind)
    if name == "volumetric" and isinstance(method, gr.TDL):  # which a dictionary with depth would forbid
        method = dataclasses.replace(method, dictionary=scenes.random_dictionary())
    first = run(method)
    changed = dataclasses.replace(first.method, **{name: another(name, getattr(first.method, name))})
    assert relative_error(run(changed).image, first.image) > 1e-5


@pytest.mark.parametrize("kind", METHODS.values())
def test_ten_times_the_lengths_give_the_same_image(kind):
    scan, *_ = solids.noisy(feed=5, row_offset=0.5)
    larger = scan.replace(geometry=scan.geometry.in_units_of(0.1))
    image = run(brief(kind), scan=larger, grid=gr.Grid(GRID.size, 10 * GRID.pixel, GRID.slices)).image
    assert relative_error(10 * image, run(brief(kind), scan=scan).image) < 1e-3


@pytest.mark.parametrize("kind", METHODS.values())
def test_zeros_and_nan_give_a_finite_image(kind):
    counts = solids.counts(SCAN.geometry)
    counts[3, :, ::4, 11], counts[5, 1, 2:5, 7:9] = np.nan, 0
    image = run(brief(kind), scan=gr.Scan.from_counts(counts, SCAN.geometry, 3000)).image
    assert relative_error(image, TRUTH) < 1.3 * relative_error(run(brief(kind)).image, TRUTH)
    assert np.abs(run(kind(), scan=gr.Scan(0 * SCAN.sinogram, SCAN.geometry)).image).max() < 1e-6


@pytest.mark.parametrize("feed", [0, 16])
def test_a_few_slices_off_the_middle_are_as_good_as_in_the_whole(feed):
    geometry = solids.cone(90, 41, 12 if feed else 28, 1080 if feed else 360, feed=feed)
    scan = gr.Scan.from_counts(solids.counts(geometry, 2), geometry, 3000)
    whole, part = gr.Grid(24, 0.8, 20), gr.Grid(24, 0.8, 3, height=2.0)
    truth = solids.spectral(solids.picture, part, 2)
    errors = [
        relative_error(image, truth)
        for image in (run(None, "numba", scan, whole).image[11:14], run(None, "numba", scan, part).image)
    ]
    assert errors[1] < 1.15 * errors[0] < 0.12


def test_a_cone_resumes_from_a_checkpoint(tmp_path, backend):
    def image(iterations, **options):
        return run(dataclasses.replace(brief(gr.L0TDL), iterations=iterations), backend, **options).image

    image(1, checkpoint=tmp_path / "run.h5")
    np.testing.assert_array_equal(image(2, checkpoint=tmp_path / "run.h5"), image(2))
    with pytest.raises(gr.InputError, match="another grid"):
        image(2, checkpoint=tmp_path / "run.h5", grid=dataclasses.replace(GRID, height=0.5))


@pytest.mark.parametrize("beam", ["flat", "parallel"])
def test_a_stack_can_ask_for_the_prior_along_z(beam):
    geometry, grid = scenes.geometry(beam, 20, 37), gr.Grid((27, 22), 19 / 22)
    stack = gr.Scan.from_counts([scenes.counts(geometry, 2, 300, seed) for seed in range(8)], geometry, 300)
    truth = [scenes.spectral(scenes.picture, grid, 2)] * 8
    apart, together = (run(gr.L0TDL(volumetric=wish), scan=stack, grid=grid) for wish in (None, True))
    assert (apart.method.volumetric, apart.method.dictionary.depth) == (False, 1)
    assert relative_error(together.image, truth) < 0.85 * relative_error(apart.image, truth)


def test_a_dictionary_with_depth_is_stored_and_needs_a_volume(tmp_path):
    DICTIONARY.save(tmp_path / "atoms.h5")
    assert gr.Dictionary.load(tmp_path / "atoms.h5") == DICTIONARY
    with pytest.raises(gr.InputError, match="2 slices deep"):
        gr.reconstruct(scenes.noisy()[0], gr.L0TDL(dictionary=DICTIONARY))


def test_maps_and_metrics_of_a_volume():
    basis = solids.spectral(lambda _, each: [value for *_, value in each[:2]], None, 3).T
    maps, insert = gr.decompose(TRUTH, basis), solids.picture(GRID, [(*solids.INSERTS[0][:2], 1)]) == 1
    np.testing.assert_allclose(gr.metrics.region_mean(maps, insert), [1, 1], atol=1e-3)
    errors = np.sqrt(((run(gr.FBP()).image - TRUTH) ** 2).mean(axis=(0, 2, 3)))
    np.testing.assert_allclose(gr.metrics.rmse(run(gr.FBP()).image, TRUTH, whole=True), errors, rtol=1e-5)
    assert gr.metrics.ssim(maps, maps, whole=True).tolist() == [1, 1]  # some slices lack the insert


@pytest.mark.parametrize("protocol", [gr.simulate.mouse_cone, gr.simulate.mouse_helix])
def test_the_simulated_scan_reconstructs_to_its_truth(protocol):
    made = protocol(size=32, views=280, noise=False)
    image = gr.reconstruct(made.scan, gr.FBP(), grid=made.grid).image
    assert relative_error(image[:, -1], made.truth[:, -1]) < 0.15
    assert (
        gr.metrics.relative_bias(image, made.truth, made.regions["soft tissue"])[-1] < 0.015
    )  # least hardened


@pytest.mark.filterwarnings("ignore::gpurecon.InputWarning")
@pytest.mark.parametrize(("views", "size"), [(30, 64), (3, 96)])
def test_voxels_that_a_narrow_cone_only_grazes_or_misses_stay_sound(views, size):
    voxel = 100 / 64
    distance = 10 * voxel / np.tan(np.radians(2))
    angles = np.arange(views) * 12
    cone = gr.ConeBeam(
        angles_deg=angles,
        detectors=64,
        rows=20,
        pitch=2 * voxel,
        source_to_axis=distance,
        source_to_detector=2 * distance,
    )
    rod = [((1.0, -2.0, 0.0), (43, 37, 160), 0.02)]
    counts = np.random.default_rng(0).poisson(20_000 * np.exp(-solids.line_integrals(cone, rod)))
    scan = gr.Scan.from_counts(counts[:, None], cone, 20_000)
    image = run(None, scan=scan, grid=gr.Grid(size, voxel, 20)).image
    assert np.isfinite(image).all()
    assert image[[0, -1]].max() < 1.5 * image[10].max()
