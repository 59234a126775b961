"""Writing files whole or not at all, and never over an input."""

import contextlib
import errno
import io
import os
import stat
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, cast

from gpurecon.errors import InputError, one_line

_ACCESS_LIST = "system.posix_acl_access"


def check_writable(path: str | os.PathLike[str], overwrite: bool) -> Path:
    path = Path(path)
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or pass --overwrite (overwrite=True)")
    check_folder_writable(path)
    return path


def _identity(path: Path) -> Any:
    """The same for every name of one file: links, and spellings that the file system does not tell apart."""
    try:
        status = path.stat()
    except OSError:
        return path.resolve()
    return status.st_dev, status.st_ino


def check_distinct(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse an output that is an input, a folder that holds an input, or another output."""
    taken: dict[Any, Path] = {}
    for path in outputs:
        if _identity(path) in taken:
            raise InputError(f"{path} is named twice among the outputs; use another name")
        taken[_identity(path)] = path
    holders: dict[Path, Path] = {}
    for path in inputs:
        if output := taken.get(_identity(path)):
            raise InputError(f"{output} is an input of this run, so it is never replaced; use another name")
        holders |= dict.fromkeys((path.absolute().parent, path.resolve().parent), path)
    for folder, path in holders.items():
        for output in filter(None, (taken.get(_identity(each)) for each in (folder, *folder.parents))):
            raise InputError(f"the input {path} lies inside {output}; use another name")


def check_folder_writable(path: Path) -> None:
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")
    probe = temporary_beside(path)
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def temporary_beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex[:12]}.partial{path.suffix}")


def flush(path: Path) -> None:
    """Wait until a file is on the disk. A full disk may only show here."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def copy_permissions(earlier: Path, new: Path) -> None:
    """Give `new` the owner, group, mode and access list of `earlier`, as far as this user may."""
    if not earlier.exists():
        return
    status = earlier.stat()
    for owner in ((-1, status.st_gid), (status.st_uid, -1)):
        with contextlib.suppress(OSError, AttributeError):
            os.chown(new, *owner)
    with contextlib.suppress(OSError):
        new.chmod(stat.S_IMODE(status.st_mode))
    with contextlib.suppress(OSError, AttributeError):
        os.setxattr(new, _ACCESS_LIST, os.getxattr(earlier, _ACCESS_LIST))


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """A temporary name to write to. It takes the place of `path` only if the block succeeds."""
    path = check_writable(path, overwrite)
    target = path.resolve()  # a link stays a link
    temporary = temporary_beside(target.with_name(path.name))
    try:
        if target.exists():  # which may be private
            temporary.touch(0o600)
        yield temporary
        flush(temporary)
        copy_permissions(target, temporary)
        temporary.replace(target)
    except OSError as error:  # which names the temporary file, or none
        if str(error.strerror).startswith("cannot write"):  # as when several files belong together
            raise
        cause = os.strerror(error.errno) if error.errno else f"the disk may be full ({one_line(error)})"
        raise OSError(error.errno or errno.EIO, f"cannot write {path}: {cause}") from error
    finally:
        temporary.unlink(missing_ok=True)


class _PatientFile(io.RawIOBase):
    """Keeps the first error for later, since HDF5 crashes after one, and NumPy's own writing can miss one."""

    def __init__(self, file: io.FileIO) -> None:
        self._file = file
        self.error: OSError | None = None

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int | None:
        return self._file.readinto(buffer)

    def write(self, content: Any) -> int:
        rest = memoryview(content).cast("B") if len(content) else memoryview(b"")
        size = len(rest)
        try:
            while rest and self.error is None:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self.error = error
        self._file.seek(len(rest), os.SEEK_CUR)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return self._file.truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


@contextlib.contextmanager
def new_file(path: str | os.PathLike[str], overwrite: bool) -> Iterator[BinaryIO]:
    """How every output is written, apart from a volume's chunks. See `atomic_write`."""
    with atomic_write(path, overwrite) as temporary, io.FileIO(temporary, "w+") as raw:
        file = _PatientFile(raw)
        try:
            yield cast(BinaryIO, file)
        finally:
            if file.error:
                raise file.error


def check_written(file: BinaryIO) -> None:
    """For a file from `new_file` that must be whole before another takes its place."""
    patient = cast(_PatientFile, file)
    if patient.error:
        raise patient.error
    os.fsync(patient._file.fileno())


def replace_whole(path: Path, content: bytes | memoryview) -> None:
    """For one of very many files in a folder of ours. It outlives a killed process, but not a power cut."""
    partial = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
