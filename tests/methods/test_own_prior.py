"""A user's denoiser as the prior: it runs on every backend, saves, resumes and streams."""

import functools
import threading
from dataclasses import replace

import h5py
import numpy as np
import pytest
from skimage.restoration import denoise_tv_chambolle

import gpurecon as gr
from gpurecon.arrays import to_host
from gpurecon.methods.functions import NotStored
from tests import scenes, solids
from tests.scenes import relative_error

SCAN, GRID, TRUTH = scenes.noisy(3, (46, 40), 36)
STACK = SCAN.replace(sinogram=[SCAN.sinogram, 1.2 * SCAN.sinogram], weights=[SCAN.weights] * 2)


def chambolle(image, noise, share=0.7):
    image = to_host(image)
    channels = [
        denoise_tv_chambolle(image[..., c, :, :], weight=share * each) for c, each in enumerate(noise)
    ]
    return np.stack(channels, axis=-3)


def blur(image, noise):
    """With only what the emulator's arrays offer. It is lopsided, so that a wrong axis shows."""
    image = to_host(image)
    return 0.6 * image + 0.3 * np.roll(image, 1, -1) + 0.1 * np.roll(image, 1, -2)


BRIEF = gr.PlugAndPlay(denoiser=blur, iterations=4)


@pytest.mark.parametrize("kind", ["slice", "cone"])
def test_scikit_images_tv_does_as_well_as_ours(kind):
    scan, grid, truth = (SCAN, GRID, TRUTH) if kind == "slice" else solids.noisy(2, 36)
    theirs = gr.reconstruct(scan, gr.PlugAndPlay(denoiser=chambolle), grid=grid).image
    ours = gr.reconstruct(scan, gr.TV(), grid=grid).image
    assert relative_error(theirs, truth) < 1.25 * relative_error(ours, truth)


def given_to_denoiser(scan, grid, **settings):
    seen = []

    def recording(image, noise):
        seen.append((image.copy(), noise))
        return chambolle(image, noise)

    gr.reconstruct(scan, gr.PlugAndPlay(denoiser=recording, **settings), grid=grid)
    return seen


def test_the_image_is_in_attenuation_and_the_noise_is_its_own():
    flat = np.array([1000, 4000, 16000])[:, None, None]
    expected = flat * np.exp(-scenes.spectral(scenes.line_integrals, SCAN.geometry, 3))
    calls = []
    for seed in (0, 1):
        counts = np.random.default_rng(seed).poisson(expected)
        scan = gr.Scan.from_counts(counts, SCAN.geometry, flat * np.ones((3, 1, SCAN.geometry.detectors)))
        calls.append(given_to_denoiser(scan, GRID, iterations=8)[-1])
    (first, noise), (second, _) = calls
    inner = np.s_[:, 12:-12, 10:-10]
    np.testing.assert_allclose(first[inner].mean(axis=(1, 2)), TRUTH[inner].mean(axis=(1, 2)), rtol=0.1)
    measured = (first - second)[inner].std(axis=(1, 2)) / np.sqrt(2)
    np.testing.assert_allclose(measured, noise, rtol=0.45)


def test_strength_multiplies_the_noise():
    (_, plain), (_, strong) = (given_to_denoiser(SCAN, GRID, iterations=1, strength=s)[0] for s in (1, 3))
    np.testing.assert_allclose(strong, 3 * plain, rtol=1e-6)


def test_slices_come_in_front_only_where_the_prior_spans_them():
    def axes(scan, grid, **settings):
        return {image.shape[:-2] for image, _ in given_to_denoiser(scan, grid, iterations=1, **settings)}

    cone, grid, _ = solids.noisy(2)
    assert axes(STACK, GRID) == {(3,)}
    assert axes(STACK, GRID, volumetric=True) == {(2, 3)}
    assert axes(cone, grid, volumetric=False) == {(2,)}
    ((slices, channels),) = axes(cone, grid)
    assert (slices >= grid.slices, channels) == (True, 2)


@pytest.mark.parametrize("kind", ["stack", "cone"])
def test_every_backend_gives_the_same_image(tuned_backend, kind):
    scan, grid = (STACK, gr.Grid((16, 14), 1.4)) if kind == "stack" else solids.noisy(2, 8)[:2]
    on_device = []

    def denoiser(image, noise):
        on_device.append(not isinstance(image, np.ndarray))
        return blur(image, noise) if len(on_device) % 2 else image  # from the host, and from the device

    found = gr.reconstruct(scan, replace(BRIEF, denoiser=denoiser), grid=grid, backend=tuned_backend).image
    assert set(on_device) == {tuned_backend == "cuda"}
    right = gr.reconstruct(scan, replace(BRIEF, denoiser=denoiser), grid=grid, backend="numpy").image
    assert relative_error(found, right) < 1e-3


def test_a_denoiser_may_work_in_place_or_keep_its_buffer():
    buffer = np.empty(TRUTH.shape)

    def careless(image, noise):
        buffer[...] = blur(image, noise)
        image[...] = noise[...] = np.nan
        return buffer

    right = gr.reconstruct(SCAN, BRIEF, grid=GRID).image
    np.testing.assert_array_equal(
        gr.reconstruct(SCAN, replace(BRIEF, denoiser=careless), grid=GRID).image, right
    )


@pytest.mark.parametrize(
    ("denoiser", "message"),
    [
        (None, "denoiser must be a function"),
        ("bm3d", "denoiser must be a function"),
        (lambda image, noise: None, "returned None"),
        (lambda image, noise: image[0], r"shape \(3, 46, 40\), and returned \(46, 40\)"),
        (lambda image, noise: image * np.nan, "denoiser's result has .* non-finite"),
    ],
)
def test_a_denoiser_that_is_wrong_is_named(denoiser, message):
    with pytest.raises(gr.InputError, match=message):
        gr.reconstruct(SCAN, gr.PlugAndPlay(denoiser=denoiser), grid=GRID)


def test_material_maps_take_it():
    model = gr.ScannerModel.from_bins(gr.Spectrum.tube(50), (20, 33.2, 40, 50))
    with pytest.warns(gr.InputWarning):  # the scene is of no real material
        ours, theirs = (
            gr.reconstruct_materials(SCAN, ["water"], model, grid=GRID, method=method).concentrations
            for method in (gr.TV(), gr.PlugAndPlay(denoiser=chambolle))
        )
    assert relative_error(theirs, ours) < 0.05


def test_a_result_opens_without_its_function_and_replays_with_it(tmp_path):
    result = gr.reconstruct(SCAN, BRIEF, grid=GRID)
    gr.save(result, tmp_path / "first.h5")
    gr.save(gr.load_result(tmp_path / "first.h5"), tmp_path / "again.h5")
    opened = gr.load_result(tmp_path / "again.h5")
    np.testing.assert_array_equal(opened.image, result.image)
    assert repr(opened.method.denoiser) == "<blur, not stored>"
    assert replace(opened.method, denoiser=blur) == result.method
    with h5py.File(tmp_path / "first.h5") as file:
        assert "roll" not in file["method"].attrs["settings"]
    with pytest.raises(gr.InputError, match=r"denoiser was not stored.*replace\(method, denoiser="):
        gr.reconstruct(SCAN, opened.method, grid=GRID)


def test_a_checkpoint_resumes_only_with_the_same_function(tmp_path):
    options = {"grid": GRID, "checkpoint": tmp_path / "run.h5"}
    gr.reconstruct(SCAN, BRIEF, callback=lambda now: now.iteration == 2, **options)
    with pytest.raises(gr.InputError, match="another method"):
        gr.reconstruct(SCAN, replace(BRIEF, denoiser=chambolle), **options)
    resumed = gr.reconstruct(SCAN, BRIEF, **options)
    assert resumed.method.denoiser is blur
    np.testing.assert_array_equal(resumed.image, gr.reconstruct(SCAN, BRIEF, grid=GRID).image)


def scaling(factor):
    calls = 0
    log = []

    def scaled(image, noise):
        nonlocal calls
        calls += 1
        log.append(noise)
        return factor * image

    return scaled


class Scaler:
    def __init__(self, factor):
        self.factor = factor
        self.calls = 0

    def __call__(self, image, noise):
        self.calls += 1
        return self.factor * image


@pytest.mark.parametrize(
    "make",
    [
        scaling,
        Scaler,
        lambda factor: Scaler(factor).__call__,
        lambda factor: functools.partial(chambolle, share=factor),
        lambda factor: lambda image, noise, factor=factor: factor * image,
        lambda factor: eval(f"lambda image, noise: {factor} * image"),
        lambda factor: eval("lambda image, noise: FACTOR * image", {"FACTOR": np.array([factor])}),
    ],
)
def test_a_fingerprint_follows_a_functions_values_and_not_its_use(make):
    used = make(0.5)
    used(TRUTH, np.ones(3))
    assert NotStored.of(used) == NotStored.of(make(0.5)) != NotStored.of(make(0.6))


@pytest.mark.parametrize("kind", ["stack", "cone"])
def test_it_streams_and_resumes_in_this_process(tmp_path, kind):
    pytest.importorskip("zarr")
    scan, grid = (STACK, GRID) if kind == "stack" else solids.noisy(2)[:2]
    lock = threading.Lock()  # which no worker could be sent
    calls_left = [6 if kind == "stack" else 10]

    def interrupted(image, noise):
        with lock:
            calls_left[0] -= 1
        if calls_left[0] == 0:
            raise KeyboardInterrupt
        return blur(image, noise)

    method = replace(BRIEF, denoiser=interrupted)
    path = tmp_path / "a.zarr"
    with pytest.raises(KeyboardInterrupt):
        gr.reconstruct_volume(scan, path, method, grid=grid, slab=4)
    assert 0 < len(gr.open_volume(path).missing()) < len(gr.open_volume(path))
    with pytest.raises(gr.InputError, match="another method"):
        gr.reconstruct_volume(scan, path, BRIEF, grid=grid, slab=4)
    volume = gr.reconstruct_volume(scan, path, method, grid=grid, slab=4)
    assert relative_error(volume[:], gr.reconstruct(scan, BRIEF, grid=grid).image) < 0.03


@pytest.mark.slow
def test_it_streams_on_workers_if_it_can_be_sent(tmp_path):
    distributed = pytest.importorskip("distributed")
    lock = threading.Lock()
    sendable = replace(BRIEF, denoiser=lambda image, noise: 0.7 * image + 0.3 * image[..., ::-1])
    locked = replace(BRIEF, denoiser=lambda image, noise: lock and image)
    cluster = distributed.LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None)
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        with pytest.raises(gr.InputError, match=r"cannot be sent to the workers.*lock.*without workers"):
            gr.reconstruct_volume(STACK, tmp_path / "a.zarr", locked, grid=GRID, scheduler=client)
        assert list(tmp_path.iterdir()) == []
        volume = gr.reconstruct_volume(STACK, tmp_path / "a.zarr", sendable, grid=GRID, scheduler=client)
    assert relative_error(volume[:], gr.reconstruct(STACK, sendable, grid=GRID).image) < 1e-5
