"""Where the arrays live, what the host waits for, and what happens when the device fails."""

import re
import sys
import types

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.backends import get_backend
from gpurecon.backends.operands import Lattice
from gpurecon.methods import METHODS
from gpurecon.run.setup import set_up
from gpurecon.solver.problem import Problem
from tests import scenes

SCAN, GRID, TRUTH = scenes.noisy()
BRIEF = gr.L0TDL(dictionary=scenes.random_dictionary(), iterations=2, start_iterations=2)
ITERATIVE = [kind for kind in METHODS.values() if kind is not gr.FBP]


def brief(kind, iterations=2):
    own = {"dictionary": BRIEF.dictionary, "start_iterations": 2} if issubclass(kind, gr.TDL) else {}
    return kind() if kind is gr.FBP else kind(iterations=iterations, **own)


def test_device_input_comes_back_on_the_device(cupy):
    counts = scenes.counts(SCAN.geometry)
    counts[:, :, 9] = 0
    host, device = (gr.Scan.from_counts(each, SCAN.geometry, 3000) for each in (counts, cupy.asarray(counts)))
    image = gr.reconstruct(device.select_views(slice(1, None)), BRIEF, grid=GRID).image
    expected = gr.reconstruct(host.select_views(slice(1, None)), BRIEF, grid=GRID, backend="numpy").image
    assert isinstance(image, cupy.ndarray)
    assert device.repairs == host.repairs
    assert scenes.relative_error(image.get(), expected) < 5e-3
    assert isinstance(gr.Projector(SCAN.geometry, GRID)(image), cupy.ndarray)
    assert isinstance(gr.decompose(image, np.eye(3)), cupy.ndarray)
    assert isinstance(gr.reconstruct(device, gr.FBP(), backend="numba").image, cupy.ndarray)


@pytest.mark.parametrize(("views", "cells", "width"), [(24, 37, 9), (7, 12, 3), (2, 3, 11), (1, 1, 5)])
def test_rings_and_binning_on_the_device_are_those_on_the_host(cupy, views, cells, width):
    rng, geometry = (
        np.random.default_rng(views),
        gr.ParallelBeam(angles_deg=np.arange(views) * 7.0, detectors=cells, pitch=1.0),
    )
    values = rng.random((2, 3, views, cells)).round(1) + rng.random((2, 3, 1, cells)) * (
        np.arange(cells) % 3 == 0
    )
    values[0, 1] = 0.5
    for weights in (None, rng.integers(0, 3, values.shape)):
        host, device = (gr.Scan(each, geometry, weights=weights) for each in (values, cupy.asarray(values)))
        for prepare in (lambda s: gr.suppress_rings(s, width), lambda s: gr.bin_detectors(s, min(cells, 3))):
            found, right = prepare(device), prepare(host)
            np.testing.assert_allclose(found.sinogram.get(), right.sinogram, atol=2e-6)
            assert weights is None or np.array_equal(found.weights.get(), right.weights)


def test_the_axis_is_found_for_a_scan_on_the_device(cupy):
    device = SCAN.replace(sinogram=cupy.asarray(SCAN.sinogram))
    assert gr.estimate_offset(device) == pytest.approx(gr.estimate_offset(SCAN), abs=0.02)


def test_cpu_tensors_come_back_as_tensors():
    torch = pytest.importorskip("torch")
    scan = gr.Scan(torch.tensor(SCAN.sinogram, requires_grad=True), SCAN.geometry)
    image = gr.reconstruct(scan, gr.FBP(), grid=GRID).image
    assert isinstance(image, torch.Tensor)
    np.testing.assert_array_equal(image.numpy(), gr.reconstruct(SCAN, gr.FBP(), grid=GRID).image)


@pytest.fixture
def tensor(machine, monkeypatch):
    """As much of torch as DLPack needs."""

    class Tensor:
        def __init__(self, array):
            self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__

        def detach(self):
            return self

    Tensor.__module__ = "torch"
    monkeypatch.setitem(sys.modules, "torch", types.SimpleNamespace(from_dlpack=Tensor))
    return Tensor


@pytest.mark.emulated
def test_a_tensor_on_the_second_device_is_reconstructed_there(machine, tensor, monkeypatch):
    import cupy

    fetched, get = [0], cupy.ndarray.get
    monkeypatch.setattr(cupy.ndarray, "get", lambda array: fetched.append(array.size) or get(array))
    with cupy.cuda.Device(1):
        sinogram = tensor(cupy.asarray(SCAN.sinogram))
    image = gr.reconstruct(
        gr.Scan(sinogram, SCAN.geometry, bin_edges_kev=(20, 30, 40, 50)), BRIEF, grid=GRID
    ).image
    assert isinstance(image, tensor)
    assert (image.__dlpack_device__(), machine.current) == ((2, 1), 0)
    assert max(fetched) <= SCAN.sinogram.size / 4  # only summaries reach the host


@pytest.mark.emulated
@pytest.mark.parametrize("kind", ITERATIVE)
def test_an_iteration_neither_transfers_nor_waits(machine, kind):
    engine = get_backend("cuda")
    with engine.active():
        setup = set_up(brief(kind), Problem.of(SCAN, GRID, engine))
        solver, state = setup.solver, setup.run.state
        assert machine.events["to device"] > 0
        machine.events.clear()
        machine.launches.clear()
        solver.step(solver.step(state, 0), 1)
    assert machine.launches["back_project"] > 0
    assert not machine.events


@pytest.mark.emulated
def test_the_loop_reads_only_every_fifth_iteration(machine, monkeypatch):
    from gpurecon.methods import sart

    seen, step = [], sart.SARTSolver.step
    monkeypatch.setattr(
        sart.SARTSolver, "step", lambda *given: seen.append(machine.events.total()) or step(*given)
    )
    gr.reconstruct(SCAN, gr.SART(iterations=11), grid=GRID, backend="cuda")
    assert np.flatnonzero(np.diff(seen)).tolist() == [4, 9]


@pytest.mark.emulated
def test_patches_are_coded_in_chunks_when_memory_is_short(machine):
    image, lattice = np.random.default_rng(0).random((20, 21, 2, 3)), Lattice(20, 21, 4, slices=2)
    found = []
    for free in (2**30, 100_000):
        machine.capacity = machine.in_use + free
        machine.launches.clear()
        engine = get_backend("cuda")
        values, atoms = engine.asarray(image), engine.atoms(*scenes.random_dictionary(70).factors)
        codes = engine.code_patches(values, lattice, engine.patch_moments(values, lattice), atoms, 3, 0.0)
        found.append((machine.launches["pursue"], codes.atoms.get()))
    assert found[0][0] == 1 < found[1][0]
    np.testing.assert_array_equal(found[0][1], found[1][1])


@pytest.mark.slow
@pytest.mark.emulated
def test_auto_takes_a_sound_gpu_and_checks_it_once(raw_machine):
    assert get_backend("auto").name == "cuda"
    assert raw_machine.launches["pursue"] > 0
    raw_machine.launches.clear()
    assert get_backend("auto").name == "cuda"
    assert not raw_machine.launches


@pytest.mark.slow
@pytest.mark.emulated
def test_a_gpu_that_computes_wrongly_is_not_used(raw_machine, monkeypatch):
    from gpurecon.backends.cuda.backend import CudaBackend

    monkeypatch.setattr(CudaBackend, "tv_denoise", lambda self, image, *_: image)
    with pytest.warns(gr.BackendWarning, match="GPU 0 disagrees with the CPU in TV by"):
        assert gr.reconstruct(SCAN, gr.FBP()).backend == "numba"
    with pytest.raises(gr.BackendError, match="disagrees"):
        gr.reconstruct(SCAN, gr.FBP(), backend="cuda")


@pytest.mark.slow
@pytest.mark.emulated
@pytest.mark.parametrize("broken", ["cupy.cuda.runtime.getDeviceCount", "cupy.RawKernel"])
def test_a_broken_install_warns_with_its_cause(raw_machine, monkeypatch, capsys, broken):
    from gpurecon.cli import main

    def fail(*_, **__):
        raise RuntimeError("cudaErrorInsufficientDriver")

    monkeypatch.setattr(broken, fail)
    monkeypatch.setattr("gpurecon.jobs.trial_runs._SLOW_SECONDS", 0)
    with pytest.warns(gr.BackendWarning, match="cudaErrorInsufficientDriver.*cuda12"):
        assert get_backend("auto").name == "numba"
    with pytest.raises(gr.BackendError, match="cudaErrorInsufficientDriver"):
        get_backend("cuda")
    with pytest.raises(SystemExit):
        main(["doctor"])
    assert "cudaErrorInsufficientDriver" in capsys.readouterr().out


@pytest.mark.slow
def test_the_first_use_comparison_does_not_hang_on_rounding(monkeypatch):
    """A GPU rounds differently. No threshold in the comparison may be close enough for that to flip it."""
    from gpurecon.backends.agreement import TOLERANCE, disagreement

    engine, rng = get_backend("numpy"), np.random.default_rng(0)
    exact = engine.asarray
    monkeypatch.setattr(engine, "asarray", lambda a: exact(a * (1 + 1e-6 * rng.standard_normal(np.shape(a)))))
    assert max(max(disagreement(engine).values()) for _ in range(20)) < TOLERANCE / 5


@pytest.mark.slow
@pytest.mark.emulated
def test_the_doctor_checks_a_gpu_and_names_what_is_wrong(machine, monkeypatch, tmp_path):
    from gpurecon.backends.cuda import rings
    from gpurecon.jobs import diagnosis

    machine.devices, lines = 1, []
    monkeypatch.setattr("gpurecon.jobs.trial_runs._SLOW_SECONDS", 0)
    assert diagnosis.doctor(output=tmp_path / "report.txt")
    report = (tmp_path / "report.txt").read_text(encoding="utf-8")
    assert len(re.findall(r"cuda:0: .* for the default .* from the CPU's", report)) == 2
    assert len(re.findall(r"cuda:0: .* G updates/s.* from the CPU's", report)) == 2
    monkeypatch.setattr(rings, "without_stripes", lambda sinogram, *_: sinogram)
    assert not diagnosis.doctor(say=lines.append)
    assert lines[-2].startswith("cuda:0: WRONG in ring filter by")


@pytest.mark.emulated
@pytest.mark.slow
def test_the_doctor_sees_a_fault_that_only_its_larger_runs_have(machine, monkeypatch):
    from gpurecon.jobs import trial_runs

    engine = get_backend("cuda")
    monkeypatch.setattr(trial_runs, "_SLOW_SECONDS", 0)
    monkeypatch.setattr(
        "gpurecon.backends.cuda.cone._run", lambda channels: 64
    )  # which launches too few blocks
    monkeypatch.setattr(trial_runs, "_TINY", trial_runs.Sizes((trial_runs.Size(12, 16, 8, 2),), ()))
    assert not any(trial.agrees for trial in trial_runs.trials(engine, get_backend("numba")))
