"""Where work runs: in this process, on a local Dask cluster, or on one that already exists."""

import contextlib
import itertools
import logging
import pickle
import signal
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from gpurecon.backends.cuda.probe import device_count
from gpurecon.errors import BackendError, InputError, check_count, one_line
from gpurecon.storage.zarr import cluster_module
from gpurecon.threads import cores, within_threads


def dask_setup(_worker: Any) -> None:
    """Dask calls this in each local worker. Ctrl-C reaches them too, but stopping is their parent's job."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _on_own_gpu(work: Callable[..., Any], *arguments: Any) -> Any:
    import cupy

    # For good: going back to device 0 afterwards would open a context there.
    cupy.cuda.runtime.setDevice(int(cluster_module("distributed").get_worker().name))
    return work(*arguments)


def _fault_in_loading(pickled: bytes) -> str | None:
    try:
        pickle.loads(pickled)  # the client's own object, as Dask sends every task
    except Exception as error:
        return one_line(error)
    return None


@dataclass(frozen=True)
class Workers:
    client: Any = None  # None for this process
    threads: int | None = None  # for each task
    one_per_gpu: bool = False

    @property
    def count(self) -> int:
        return 1 if self.client is None else max(1, sum(self.client.nthreads().values()))

    def _submit(self, work: Callable[..., Any], *arguments: Any) -> Any:
        call = (_on_own_gpu, work) if self.one_per_gpu else (work,)
        return self.client.submit(within_threads, self.threads, *call, *arguments, pure=False)

    def call(self, work: Callable[..., Any], *arguments: Any) -> Any:
        return work(*arguments) if self.client is None else self._submit(work, *arguments).result()

    def check_can_send(self, what: str, thing: object) -> None:
        """Dask's own error would come later, and would not say what to do."""
        if self.client is None:
            return
        try:
            pickled = cluster_module("cloudpickle").dumps(thing)
        except Exception as error:  # whatever a user's object raises
            fault = one_line(error)
        else:
            fault = self.call(_fault_in_loading, pickled)
        if fault:
            raise InputError(
                f"{what} cannot be sent to the workers ({fault}); define its function in a module that they "
                "can import, or run without workers"
            )

    def map(self, work: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
        """Each task with its result, as they finish. A task that keeps killing workers gives None."""
        if self.client is None:
            yield from ((task, work(task)) for task in tasks)
            return
        distributed = cluster_module("distributed")
        waiting = iter(tasks)
        running: dict[Any, Any] = {}
        finished = distributed.as_completed(loop=self.client.loop)
        try:
            while True:
                # Only a few are sent ahead, since a task may carry its slices with it.
                for task in itertools.islice(waiting, max(0, 2 * self.count + 1 - len(running))):
                    future = self._submit(work, task)
                    finished.add(future)
                    running[future] = task
                if not running:
                    return
                future = next(finished)
                killed = isinstance(future.exception(), distributed.KilledWorker)
                yield running.pop(future), None if killed else future.result()
        finally:
            self.client.cancel(list(running))


def _usable_gpus(backend: str) -> int:
    try:
        return device_count() if backend in ("auto", "cuda") else 0
    except BackendError:
        return 0


def check_workers(workers: int | None, scheduler: Any) -> None:
    if workers is not None and scheduler is not None:
        raise InputError("give workers for a local cluster or scheduler for an existing one, not both")
    if workers is not None:
        check_count("workers", workers, most=max(64, 4 * cores()))


@contextlib.contextmanager
def start(workers: int | None, scheduler: Any, backend: str, threads: int | None) -> Iterator[Workers]:
    check_workers(workers, scheduler)
    if workers is None and scheduler is None:
        yield Workers(threads=threads)
        return
    distributed = cluster_module("distributed")
    # A cluster's own threads each run a task, so a task takes one thread unless told otherwise.
    if isinstance(scheduler, distributed.Client):
        yield Workers(scheduler, threads or 1)
    elif scheduler is not None:
        try:
            client = distributed.Client(scheduler, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"cannot reach the Dask scheduler at {scheduler}: {one_line(error)}") from error
        with client:
            yield Workers(client, threads or 1)
    else:
        gpus = _usable_gpus(backend)
        assert workers is not None
        count = min(workers, gpus or workers)
        cluster = distributed.LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            preload=[__name__],
        )
        with cluster, distributed.Client(cluster, set_as_default=False) as client:
            yield Workers(client=client, threads=threads or max(1, cores() // count), one_per_gpu=gpus > 0)
