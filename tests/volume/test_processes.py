"""Real worker processes, and real signals."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import gpurecon as gr
from tests import solids

psutil = pytest.importorskip("psutil")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")]
SLICES, METHOD = 40, gr.L0TDL(iterations=10)


@contextlib.contextmanager
def running(description, path, *flags):
    command = [sys.executable, "-m", "gpurecon", "reconstruct", description, "-o", path, "--iterations", "10"]
    with subprocess.Popen(
        [*command, "--backend", "numba", *flags], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE,
        text=True, start_new_session=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:  # fmt: skip
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def wait_for(process, path, records):
    deadline = time.monotonic() + 120
    while not (path.exists() and len(list(path.glob("gpurecon/records/*.0.0"))) >= records):
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture
def job(write_stack, tmp_path):
    description = write_stack(SLICES)
    return (
        description,
        tmp_path / "a.zarr",
        gr.reconstruct(gr.load(description), METHOD, backend="numba").image,
    )


def test_a_killed_worker_costs_nothing(job):
    description, path, expected = job
    with running(description, path, "--workers", "2") as process:
        wait_for(process, path, 5)
        family = psutil.Process(process.pid).children()
        workers = [child for child in family if "spawn_main" in " ".join(child.cmdline())]
        addresses = {
            c.laddr.ip for each in [psutil.Process(process.pid), *workers] for c in each.net_connections()
        }
        workers[0].kill()
        assert process.wait(120) == 0, process.stderr.read()
    assert (len(workers), addresses) == (2, {"127.0.0.1"})
    np.testing.assert_array_equal(gr.open_volume(path)[:], expected)


@pytest.mark.thorough
def test_the_whole_run_is_killed_again_and_again(job):
    description, path, expected = job
    missing = []
    for records, flags in ((0, []), (4, ["--workers", "2"]), (15, []), (24, ["--workers", "2"])):
        with running(description, path, *flags) as process:
            wait_for(process, path, records)
        missing.append(len(gr.open_volume(path).missing()))
    assert missing == sorted(missing, reverse=True)
    assert 0 < missing[-1] <= SLICES - 24
    np.testing.assert_array_equal(
        gr.reconstruct_volume(description, path, METHOD, backend="numba")[:], expected
    )


@pytest.mark.parametrize("flags", [[], ["--workers", "2"]])
def test_ctrl_c_stops_cleanly(job, flags):
    description, path, expected = job
    with running(description, path, *flags) as process:
        wait_for(process, path, 3)
        os.killpg(process.pid, signal.SIGINT)
        complaint = process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert complaint.startswith("error: interrupted")
    assert complaint.count("\n") == 1
    np.testing.assert_array_equal(
        gr.reconstruct_volume(description, path, METHOD, backend="numba")[:], expected
    )


def test_ctrl_c_while_zarr_hands_over_a_write_is_one_line(write_stack, tmp_path):
    """Zarr's coroutines have been made then, and are never awaited."""
    program = """
import asyncio, signal, sys
from gpurecon.cli import main
from gpurecon.storage.zarr import Volume

def write(*arguments, real=Volume.write):
    asyncio.run_coroutine_threadsafe = lambda *_: signal.raise_signal(signal.SIGINT)
    real(*arguments)

signal.signal(signal.SIGINT, signal.default_int_handler)
Volume.write = write
main(sys.argv[1:])
"""
    arguments = ["reconstruct", write_stack(3), "-o", tmp_path / "a.zarr", "--backend", "numba"]
    done = subprocess.run(
        [sys.executable, "-c", program, *arguments], capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stderr.count("\n")) == (130, 1), done.stderr
    assert done.stderr.startswith("error: interrupted")


def test_a_cone_that_is_killed_between_slabs_gives_the_same_volume(tmp_path):
    geometry, path = solids.cone(24, 33, 40), tmp_path / "a.zarr"
    gr.save(gr.Scan.from_counts(solids.counts(geometry, 2), geometry, 3000), scan := tmp_path / "cone.h5")
    with running(scan, path, "--workers", "2", "--slab", "5") as process:
        wait_for(process, path, 7)
    assert gr.open_volume(path).missing()
    resumed, undisturbed = (
        gr.reconstruct_volume(scan, each, METHOD, backend="numba", slab=5)[:]
        for each in (path, tmp_path / "b.zarr")
    )
    np.testing.assert_array_equal(resumed, undisturbed)


def test_a_cone_that_is_killed_between_passes_gives_the_same_volume(tmp_path):
    geometry, path = solids.cone(24, 33, 40), tmp_path / "a.zarr"
    gr.save(gr.Scan.from_counts(solids.counts(geometry, 2), geometry, 3000), scan := tmp_path / "cone.h5")
    with running(scan, path, "--set", "rounds=30", "--memory", "2GB") as process:
        while not list(tmp_path.glob("a.zarr.work/*/done smooth 3")):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.005)
    assert gr.open_volume(path).missing()
    method = gr.L0TDL(iterations=10, rounds=30)
    resumed = gr.reconstruct_volume(scan, path, method, backend="numba", memory="400MB")
    undisturbed = gr.reconstruct_volume(scan, tmp_path / "b.zarr", method, backend="numba")
    np.testing.assert_array_equal(resumed[:], undisturbed[:])


def test_an_existing_cluster_by_client_and_by_address(write_stack, tmp_path):
    import distributed

    description, method = write_stack(5), gr.SART(iterations=2)
    expected = gr.reconstruct(gr.load(description), method).image
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, threads_per_worker=2, **local) as client:
        for name, source, scheduler in (
            ("a", gr.load(description), client),
            ("b", description, client.scheduler.address),
        ):
            volume = gr.reconstruct_volume(source, tmp_path / f"{name}.zarr", method, scheduler=scheduler)
            np.testing.assert_array_equal(volume[:], expected)
        assert client.status == "running"
