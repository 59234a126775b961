"""How few launches and modules a run takes, and that joining launches changes nothing."""

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.arrays import to_host
from gpurecon.backends import get_backend
from gpurecon.backends.agreement import disagreement
from gpurecon.solver import tuning
from tests import scenes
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
    assert raw_machine.launches["refit_atoms"] == tuning.TRAINING_PASSES
    assert raw_machine.launches.total() <= 1300
    assert len(stand_in.RawKernel.compiled) + len(raw_machine.operations) <= 40
    expected = gr.reconstruct(scan, result.method, grid=grid, backend="numpy").image
    assert scenes.relative_error(result.image, expected) < 1e-3


def test_stages_in_separate_launches_give_the_same_bits(machine, monkeypatch):
    (scan, grid, _), found = scenes.noisy(), []
    method = gr.L0TDL(dictionary=scenes.random_dictionary(), iterations=1, start_iterations=1)
    for separate in ("", "1"):
        monkeypatch.setenv("GPURECON_SEPARATE_LAUNCHES", separate)
        machine.launches.clear()
        found.append(
            (gr.reconstruct(scan, method, grid=grid, backend="cuda").image, machine.launches["sweep"])
        )
    np.testing.assert_array_equal(found[0][0], found[1][0])
    assert found[1][1] == 2 * 5 * found[0][1] > 0  # two stages for each of five subsets


def test_what_large_problems_do_differently(machine, monkeypatch):
    """A block takes several tiles of a stage, and a slice goes to cuFFT."""
    monkeypatch.setattr("gpurecon.backends.cuda.launch._WIDEST_STAGE", 3)
    assert max(disagreement(get_backend("cuda"), [(23, 16, 1, 3)]).values()) < 1e-4
    assert not machine.launches["l0_solve"]
    monkeypatch.setattr("gpurecon.backends.cuda.small_slices._MOST_VALUES", 0)
    assert max(disagreement(get_backend("cuda"), [(23, 16, 1, 3)]).values()) < 1e-4
    assert machine.launches["l0_solve"]


def test_more_subsets_than_one_launch_holds(machine):
    scan, grid, _ = scenes.noisy(3, (12, 13), 75)
    method = gr.TV(iterations=1, subsets=37)
    found, right = (gr.reconstruct(scan, method, grid=grid, backend=name).image for name in ("cuda", "numpy"))
    assert scenes.relative_error(found, right) < 1e-4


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


@pytest.mark.parametrize("shape", [(2, 1024), (1000, 3), (134, 1), (63, 50)])
def test_the_own_transform_on_long_and_odd_lines(machine, shape):
    image = np.random.default_rng(0).random((*shape, 1, 2))
    found, right = (
        to_host(engine.l0_smooth(engine.asarray(image), 0.05, [0.3, 20.0], joint=True))
        for engine in map(get_backend, ("cuda", "numpy"))
    )
    assert machine.launches["l0_planes"] == 1
    np.testing.assert_allclose(found, right, atol=1e-5)
