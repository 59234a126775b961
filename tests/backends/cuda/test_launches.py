"""How few launches and modules a run takes, and that splitting launches changes nothing."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.backends import get_backend
from gpurecon.solver import tuning
from tests import scenes, solids
from tests.emulator import stand_in

pytestmark = pytest.mark.emulated


@pytest.mark.slow
def test_a_first_call_shaped_like_the_thorax(raw_machine, monkeypatch):
    """Eight channels, 80 views, two coarser grids, 16 iterations of the start. Filling with zeros counts."""
    monkeypatch.setattr(tuning, "COARSEST_SIDE", 6)
    monkeypatch.setattr(stand_in.RawKernel, "compiled", set())
    (scan, grid, _), method = scenes.noisy(8, (24, 24), 80), gr.L0TDL(start_iterations=16)
    get_backend("cuda")
    raw_machine.launches.clear()
    result = gr.reconstruct(scan, method, grid=grid, backend="cuda")
    assert raw_machine.launches.total() <= 3800
    assert len(stand_in.RawKernel.compiled) + len(raw_machine.operations) <= 40
    expected = gr.reconstruct(scan, result.method, grid=grid, backend="numpy").image
    assert scenes.relative_error(result.image, expected) < 1e-3


@pytest.mark.parametrize("cone", [False, True])
def test_long_launches_are_split_and_give_the_same_bits(machine, monkeypatch, cone):
    geometry = solids.cone(9, 30, 12) if cone else scenes.geometry(views=9, detectors=70)
    grid = gr.Grid((37, 35), 0.3, 11) if cone else gr.Grid((37, 35), 0.3)
    image = np.random.default_rng(0).random((11, 2, 37, 35))
    operator = gr.Projector(geometry, grid, "cuda")
    whole = operator.T(operator(image))
    monkeypatch.setenv("GPURECON_SEPARATE_LAUNCHES", "1")  # which earlier releases read
    monkeypatch.setattr("gpurecon.backends.cuda.launch.MOST_UPDATES", image.size * 9 // 3)
    machine.launches.clear()
    np.testing.assert_array_equal(operator.T(operator(image)), whole)
    assert min(machine.launches["cone_" * cone + name] for name in ("project", "back_project")) >= 2 + (
        not cone
    )


@pytest.mark.parametrize(
    ("slices", "rows", "channels", "thickness"),
    [(1, 1, 1, 1), (2, 5, 2, 1), (7, 2, 3, 0.2), (17, 40, 6, 2.6), (70, 9, 17, 0.1), (260, 250, 1, 0.05)],
)
def test_cones_of_any_height_and_any_ratio_of_slices_to_rows(machine, slices, rows, channels, thickness):
    geometry = solids.cone(5, 9, rows, row_pitch=0.1 if rows > 99 else 1.0, heights=[-2, 3, 0, 1, -0.4])
    grid = gr.Grid((5, 4), 2.0, slices, thickness)
    rng = np.random.default_rng(0)
    image, sinogram = rng.random((slices, channels, 5, 4)), rng.random((rows, channels, 5, 9))
    found, right = (gr.Projector(geometry, grid, name) for name in ("cuda", "numpy"))
    assert scenes.relative_error(found(image), right(image)) < 2e-5
    assert scenes.relative_error(found.T(sinogram), right.T(sinogram)) < 2e-5


def test_a_repeated_projection_only_queues_kernels_and_passes_infinities(machine):
    import cupy

    operator = gr.Projector(solids.cone(9, 30, 12), gr.Grid(16, 1.0, 6), "cuda")
    values = np.ones((6, 2, 16, 16), np.float32)
    values[3, 0, 8, 8] = np.inf
    image = cupy.asarray(values)
    operator.T(operator(image))
    machine.events.clear()
    found = operator.T(operator(image))
    assert not +machine.events
    assert [bool(np.isfinite(each).all()) for each in found.get().swapaxes(0, 1)] == [False, True]


def test_what_torch_has_cached_counts_as_free(machine, monkeypatch):
    get_backend("cuda")
    cached = 2**30
    machine.capacity = machine.in_use + 1000

    def empty_cache():
        nonlocal cached
        machine.capacity, cached = machine.capacity + cached, 0

    cuda = SimpleNamespace(
        is_initialized=lambda: True,
        memory_reserved=lambda _: 77 + cached,
        memory_allocated=lambda _: 77,
        empty_cache=empty_cache,
    )
    monkeypatch.setitem(sys.modules, "torch", SimpleNamespace(cuda=cuda))
    operator = gr.Projector(scenes.geometry(), gr.Grid(16, 1.0), "cuda")
    for _ in range(2):  # the second time, torch has taken it all again
        assert operator(np.ones((16, 16))).max() > 10
        assert not cached
        machine.capacity, cached = machine.in_use + 1000, 2**30


def test_training_keeps_its_patches_on_the_device(machine, monkeypatch):
    import cupy

    fetched, get = [], cupy.ndarray.get
    monkeypatch.setattr(cupy.ndarray, "get", lambda array: fetched.append(array.size) or get(array))
    image = scenes.noisy(3, (40, 44))[2] + np.random.default_rng(0).normal(0, 1e-3, (3, 40, 44))
    found, right = (
        gr.train_dictionary(image, atoms=70, patch=4, sparsity=1, passes=1, backend=name)
        for name in ("cuda", "numpy")
    )
    assert sum(fetched) < 37 * 41 * 4 * 4 * 3 / 10
    agreement = np.prod(
        [(a * b).sum(axis=1) for a, b in zip(found.factors, right.factors, strict=True)], axis=0
    )
    assert np.median(agreement) > 0.9999
