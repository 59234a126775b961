"""What real GPUs do: fill up, fail, and open a context wherever a device is set."""

import os
import time
import types

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.backends import get_backend
from tests import scenes

pytestmark = pytest.mark.emulated
SCAN, GRID, _ = scenes.noisy()
STACK = gr.Scan([SCAN.sinogram * (1 + 0.1 * index) for index in range(8)], SCAN.geometry)


def test_a_worker_sets_only_its_own_device(machine, monkeypatch):
    from gpurecon.volume import workers

    distributed = types.SimpleNamespace(get_worker=lambda: types.SimpleNamespace(name=1))
    monkeypatch.setattr(workers, "cluster_module", lambda _: distributed)
    workers._on_own_gpu(lambda: gr.reconstruct(SCAN, gr.FBP(), backend="cuda"))
    assert machine.contexts == {1}


@pytest.mark.parametrize(("status", "error"), [(700, gr.BackendError), (2, gr.DeviceMemoryError)])
def test_a_failing_device_ends_a_volume_and_blames_no_slice(machine, monkeypatch, tmp_path, status, error):
    pytest.importorskip("zarr")
    from gpurecon.storage.zarr import Volume

    write = Volume.write
    with monkeypatch.context() as patched, pytest.raises(error, match="GPU 0"):
        patched.setattr(Volume, "write", lambda *given: write(*given) or setattr(machine, "failure", status))
        gr.reconstruct_volume(STACK, tmp_path / "a.zarr", gr.FBP(), backend="cuda")
    assert not any(map(gr.open_volume(tmp_path / "a.zarr").has_failed, range(8)))
    machine.failure = 0
    assert gr.reconstruct_volume(STACK, tmp_path / "a.zarr", gr.FBP(), backend="cuda").missing() == []


def test_a_device_that_is_full_for_a_moment_is_tried_again(raw_machine, monkeypatch):
    from gpurecon.backends import agreement

    monkeypatch.setattr(agreement, "disagreement", lambda backend: {})
    raw_machine.failure = 2
    with pytest.warns(gr.BackendWarning, match="no memory free"):
        assert get_backend("auto").name == "numba"
    raw_machine.failure = 0
    assert get_backend("auto").name == "cuda"


def test_the_pools_limit_holds_and_the_pool_is_released(machine):
    method = gr.L0TDL(dictionary=scenes.random_dictionary(400), iterations=1, start_iterations=1)
    machine.limit = machine.in_use + method.bytes_needed(GRID.shape, SCAN.sinogram.shape)
    gr.reconstruct(SCAN, method, grid=GRID, backend="cuda")
    assert machine.events["release"] == 1
    machine.limit -= 300_000
    with pytest.raises(gr.DeviceMemoryError, match=r"needs .* bytes on GPU 0"):
        gr.reconstruct(SCAN, method, grid=GRID, backend="cuda")


def test_the_advice_follows_pytorchs_cuda(machine, monkeypatch):
    from gpurecon.backends.cuda import probe

    monkeypatch.setattr(
        probe.metadata, "requires", lambda _: ["cuda-toolkit[cublas]==13.0.2; platform_system == 'Linux'"]
    )
    machine.devices = 0
    with pytest.raises(gr.BackendError, match='"cuda13" extra, which matches PyTorch'):
        get_backend("cuda")


def test_an_iterations_seconds_include_the_wait_for_the_device(machine, monkeypatch):
    import cupy

    get = cupy.ndarray.get
    monkeypatch.setattr(
        cupy.ndarray, "get", lambda array: time.sleep(0.05 * (array.shape == ())) or get(array)
    )
    history = gr.reconstruct(SCAN, gr.SART(iterations=4, subsets=1), grid=GRID, backend="cuda").history
    assert history[0].seconds >= 0.1
    assert history[-1].seconds >= 0.4


def test_an_unwritable_kernel_cache_is_kept_in_memory(machine, monkeypatch, tmp_path):
    from gpurecon.backends.cuda import probe

    (tmp_path / "file").touch()
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path / "file" / "cache"))
    monkeypatch.setenv("CUPY_CACHE_IN_MEMORY", "0")
    probe._prepare_cache()
    assert os.environ["CUPY_CACHE_IN_MEMORY"] == "1"


def test_eight_slices_take_about_twice_the_launches_of_one(machine):
    method, counts = gr.L0TDL(dictionary=scenes.random_dictionary(), iterations=2, start_iterations=2), []
    for scan in (SCAN, STACK):
        machine.launches.clear()
        image = gr.reconstruct(scan, method, grid=gr.Grid(12), backend="cuda").image
        counts.append(machine.launches.total())
    assert counts[1] < 2.5 * counts[0]
    assert (
        scenes.relative_error(image, gr.reconstruct(STACK, method, grid=gr.Grid(12), backend="numpy").image)
        < 5e-3
    )


def test_decomposition_stays_on_the_device(machine):
    import cupy

    rng = np.random.default_rng(0)
    image, basis, noise = rng.normal(0.3, 1, (2, 5, 7, 9)), rng.random((5, 3)), rng.random(5) + 0.5
    maps = gr.decompose(cupy.asarray(image), basis, noise=noise)
    assert not machine.events["to host"]
    np.testing.assert_allclose(maps.get(), gr.decompose(image, basis, noise=noise), atol=1e-5)
