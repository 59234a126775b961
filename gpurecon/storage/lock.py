"""One writer at a time for an output that is written in many steps.

The operating system holds the lock, so it ends with its process however that dies. The filelock package is
not used: it leaves its file behind, and without flock it takes a lock that outlives a killed run.
"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from gpurecon.errors import InputError


def _try_to_lock(descriptor: int) -> bool:
    """False if another run holds the lock. Where the system has no locks, every run is let through."""
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):
        pass
    return True


def _opened(marker: Path) -> int:
    try:
        return os.open(marker, os.O_RDWR | os.O_CREAT, 0o666)
    except PermissionError:  # left by another user's killed run
        return os.open(marker, os.O_RDONLY | os.O_CREAT, 0o666)


@contextlib.contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Refuse to enter while another run, in any process, is inside for the same output."""
    target = path.resolve()
    marker = target.with_name(f".{target.name[:200]}.lock")
    while True:
        with os.fdopen(_opened(marker), "rb") as file:
            if not _try_to_lock(file.fileno()):
                raise InputError(f"another run is writing {path}; wait for it, stop it, or use another name")
            try:
                current = os.path.samestat(os.fstat(file.fileno()), marker.stat())
            except FileNotFoundError:
                current = False
            if not current:  # the last holder removed this file between our opening and locking it
                continue
            try:
                yield
            finally:
                with contextlib.suppress(OSError):
                    marker.unlink()
            return
