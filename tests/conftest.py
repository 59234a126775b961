"""One suite for every backend: a test that takes `backend` runs on each."""

import functools
import importlib
import os

import hypothesis
import pytest
import threadpoolctl

import gpurecon as gr
from gpurecon.backends import get_backend
from tests import datasets
from tests.emulator import compiler, stand_in

hypothesis.settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers fill the cores already
    os.environ.setdefault("NUMBA_NUM_THREADS", "1")
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    threadpoolctl.threadpool_limits(1)

EMULATED = pytest.param("emulated", marks=pytest.mark.emulated)
GPU = pytest.param("gpu", marks=pytest.mark.gpu)


@functools.cache
def why_no_gpu():
    from gpurecon.backends.cuda.probe import device_count

    try:
        device_count()
    except gr.BackendError as error:
        return str(error).partition("(")[0].partition(";")[0]
    return None


@pytest.fixture
def raw_machine(monkeypatch, tmp_path_factory):
    """The emulated GPU, before gpurecon has checked it."""
    if compiler.CXX is None:
        pytest.skip("the CUDA emulator needs a C++ compiler (g++, or set CXX)")
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path_factory.mktemp("cupy")))
    with stand_in.installed() as machine:
        yield machine


@pytest.fixture
def machine(raw_machine, monkeypatch):
    """The emulated GPU, spared the first-use comparison, which has tests of its own."""
    monkeypatch.setattr(
        importlib.import_module("gpurecon.backends.cuda.probe"), "_fault", lambda device: None
    )
    return raw_machine


def _named(request):
    if request.param == "emulated":
        request.getfixturevalue("machine")
    elif request.param == "gpu" and why_no_gpu():
        pytest.skip(why_no_gpu())
    return "cuda" if request.param in ("emulated", "gpu") else request.param


@pytest.fixture(params=["numpy", "numba", EMULATED, GPU])
def backend(request):
    return _named(request)


@pytest.fixture(params=["numba", EMULATED, GPU])
def tuned_backend(request):
    return _named(request)


@pytest.fixture(params=[EMULATED, GPU])
def cupy(request):
    _named(request)
    return __import__("cupy")


@pytest.fixture
def engine(backend):
    chosen = get_backend(backend)
    with chosen.active():
        yield chosen


@pytest.fixture
def data():
    if not datasets.DATA.is_dir():
        pytest.skip("the reference scans are absent; set GPURECON_DATA to their folder")
    return datasets
