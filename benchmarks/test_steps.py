"""Each operation and a whole iteration at the paper's size, on every backend: pytest benchmarks"""

import functools

import numpy as np
import pytest

import gpurecon as gr
from benchmarks.workload import Workload

workload = functools.cache(Workload)


def time_step(benchmark, step, *backend):
    try:
        work = workload(*backend)
        work.run(step)
    except gr.BackendError as error:
        pytest.skip(str(error))
    benchmark.group = step
    benchmark.pedantic(work.run, (step,), rounds=3 if backend[0] == "numpy" else 15)


@pytest.mark.parametrize("step", Workload.STEPS)
@pytest.mark.parametrize("backend", ["numpy", "numba", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_step(benchmark, backend, step):
    time_step(benchmark, step, backend)


def test_decompose_512_by_13(benchmark):
    basis = gr.Basis.from_materials(
        ["soft tissue", "bone", "iodine", "gold"], gr.simulate.protocols.GOLD_BINS_KEV
    )
    benchmark.pedantic(gr.decompose, (np.random.default_rng(0).random((13, 512, 512)), basis), rounds=5)


@pytest.mark.gpu
@pytest.mark.parametrize("step", ["project", "back-project"])
def test_torch_radon(benchmark, step):
    time_step(benchmark, step, "cuda", None, "torch-radon")
