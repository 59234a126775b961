"""Numba's cache of compiled kernels, such that no fault in it costs more than one compilation."""

import contextlib
import gc
import getpass
import hashlib
import os
import pickle
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

from gpurecon.progress import say_compiling


class _CheckedFiles(caching.IndexDataCacheFile):
    """Damaged machine code would crash the process, so each file ends with its fingerprint."""

    def _load_index(self) -> dict[Any, str]:
        try:
            return dict(super()._load_index())
        except Exception:  # whatever a damaged index gives
            return {}

    def _save_data(self, name: str, data: Any) -> None:
        content = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(content + hashlib.sha256(content).digest())

    def _load_data(self, name: str) -> Any:
        content = Path(self._data_path(name)).read_bytes()
        return (
            pickle.loads(content[:-32]) if hashlib.sha256(content[:-32]).digest() == content[-32:] else None
        )


class _Cache(caching.FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            if (compiled := super().load_overload(signature, context)) is not None:
                return compiled
        say_compiling("CPU")
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)


def _private_folder() -> str:
    """Among the temporary files. Numba runs what it finds there, so nobody else may write to it."""
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    folder = Path(tempfile.gettempdir(), f"gpurecon-kernels-{user}")
    folder.mkdir(0o700, exist_ok=True)
    status = folder.lstat()
    if isinstance(user, int) and (status.st_uid != user or status.st_mode != stat.S_IFDIR | 0o700):
        raise PermissionError(f"{folder} is not private")
    return str(folder)


@contextlib.contextmanager
def _collecting_seldom() -> Iterator[None]:
    """The compiler makes so many objects that searching them for garbage takes a tenth of its time."""
    usual = gc.get_threshold()
    gc.set_threshold(usual[0] and 200_000, *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def cached(dispatcher: Any) -> Any:
    """Where neither the package nor the home can be written to, the cache is temporary, or there is none."""
    dispatcher._compiler.compile = _collecting_seldom()(dispatcher._compiler.compile)
    try:
        dispatcher._cache = _Cache(dispatcher.py_func)
    except RuntimeError:
        usual = numba.config.CACHE_DIR
        with contextlib.suppress(RuntimeError, OSError):
            numba.config.CACHE_DIR = _private_folder()
            dispatcher._cache = _Cache(dispatcher.py_func)
        numba.config.CACHE_DIR = usual
    return dispatcher
