"""Checks on where and how a job is to run, before any of its files are read."""

from typing import Any

from gpurecon.backends import NAMES, get_backend
from gpurecon.errors import check_choice, check_count
from gpurecon.storage.zarr import cluster_module
from gpurecon.volume.memory import bytes_of
from gpurecon.volume.workers import check_workers


def check_running(
    *,
    backend: str,
    threads: int | None,
    workers: int | None,
    scheduler: Any,
    slab: int | None,
    memory: str | float | None,
) -> None:
    check_choice("backend", backend, NAMES)
    check_workers(workers, scheduler)
    bytes_of(memory)
    if threads is not None:
        check_count("threads", threads, most=4096)
    if slab is not None:
        check_count("slab", slab)
    if workers is not None or scheduler is not None:
        cluster_module("distributed")
    elif backend == "cuda":  # a cluster's GPUs may be elsewhere
        get_backend(backend)
