"""Each operation and a whole iteration at the paper's size, on every backend: pytest benchmarks"""

import functools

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


@pytest.mark.gpu
@pytest.mark.parametrize("step", ["project", "back-project"])
def test_torch_radon(benchmark, step):
    time_step(benchmark, step, "cuda", None, "torch-radon")
