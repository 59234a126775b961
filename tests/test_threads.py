import threading

import numpy as np
import pytest

import gpurecon as gr
from gpurecon import threads
from gpurecon.prep import by_rows
from tests import faults


def test_results_keep_their_order_and_an_error_ends_the_rest():
    begun = []

    def work(item):
        begun.append(item)
        return 6 // (5 - item)

    assert list(threads.on_threads(work, range(5), 3)) == [1, 1, 2, 3, 6]
    with pytest.raises(ZeroDivisionError):
        list(threads.on_threads(work, range(1000), 3))
    assert max(begun) < 20


def test_stated_threads_hold_for_the_call_alone(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")

    @threads.obeys_threads
    def job(**_):
        return set(threads.on_threads(lambda _: threading.current_thread(), range(9)))

    assert job(threads=1) == {threading.current_thread()}
    assert threading.current_thread() not in job(threads=None)


@pytest.mark.parametrize("seed", range(3))
def test_repairs_by_rows_are_those_of_the_whole(seed, monkeypatch):
    trial, _ = faults.with_faults(seed, 4, cone=True)
    counts, flat = trial.counts()
    whole = gr.Scan.from_counts(counts, trial.geometry, flat)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    monkeypatch.setattr(by_rows, "_VALUES_AT_ONCE", 3 * counts[0].size)
    pieces = gr.Scan.from_counts(counts, trial.geometry, flat)
    assert pieces.repairs == whole.repairs
    np.testing.assert_array_equal(pieces.sinogram, whole.sinogram)
    np.testing.assert_array_equal(pieces.weights, whole.weights)
