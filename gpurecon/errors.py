"""The library's exceptions, and the checks on single values that raise them."""

import contextlib
import math
import numbers
import re
import reprlib
import warnings
from collections.abc import Collection, Iterable, Iterator
from types import UnionType
from typing import Any

_LARGEST = 1e30  # near the end of float32's range
_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 120


class InputError(ValueError):
    """An argument or file cannot be used. The message names it, what was found and what to do."""


class InputWarning(UserWarning):
    """The input is usable, but may not be what was meant."""


class BackendError(RuntimeError):
    """The backend that was asked for does not work on this machine."""


class BackendWarning(UserWarning):
    """A faster backend is installed but does not work, so a slower one is used."""


class DeviceMemoryError(MemoryError):
    """A job does not fit on the GPU. The message gives the bytes needed and free."""


class DivergenceError(FloatingPointError):
    """An iterative method produced a non-finite image."""


class VolumeError(RuntimeError):
    """Some slices of a volume failed, and the rest are done. `failed` gives the cause for each."""

    def __init__(self, message: str, failed: dict[int, str] | None = None) -> None:
        super().__init__(message)
        self.failed = failed or {}


def plain_text(text: object) -> str:
    """Text that any file or picture can hold. Bytes of a file's name that are not UTF-8 are Windows-1252."""
    legacy = re.sub(
        "[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) & 255]).decode("cp1252", "replace"), str(text)
    )
    return re.sub("[\0\ud800-\udfff]", "\ufffd", legacy)


def one_line(error: BaseException) -> str:
    return " ".join(plain_text(error).split()) or type(error).__name__


@contextlib.contextmanager
def dispensable(step: str, *fatal: type[Exception]) -> Iterator[None]:
    """For a check, a note or a save along the way: if it fails, that is said, and the work goes on.

    Errors of the `fatal` kinds still end it.
    """
    try:
        yield
    except Exception as error:
        if isinstance(error, (Warning, *fatal)):  # a warning is raised only if the caller has asked for that
            raise
        warnings.warn(f"{step} failed, and was left out: {one_line(error)}", InputWarning, stacklevel=3)


@contextlib.contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """The texts of the input warnings in the block, for storing. They are given when it ends."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
        yield texts
    for each in caught or ():
        if each.category is InputWarning:
            texts.append(str(each.message))
        warnings.warn(each.message, stacklevel=4)


def warn_of(texts: Iterable[str]) -> None:
    """On behalf of the function that calls this."""
    for text in texts:
        warnings.warn(text, InputWarning, stacklevel=3)


def brief(value: Any) -> str:
    """A user's value for a message, however long it is."""
    try:
        return _BRIEF.repr(value)
    except ValueError:  # Python refuses to write so many digits
        return "a number of thousands of digits"


def check_number(
    name: str, value: Any, *, above: float | None = None, least: float | None = None, most: float = _LARGEST
) -> float:
    size: Any = abs(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan
    if not size < math.inf:
        raise InputError(f"{name} must be a finite number, got {brief(value)}")
    if size > most:
        raise InputError(f"{name} must be at most {most:g} in size, got {brief(value)}")
    number = float(value)
    if above is not None and number <= above:
        raise InputError(f"{name} must be greater than {above:g}, got {number:g}")
    least = 1 / _LARGEST if above == 0 and least is None else least
    if least is not None and number < least:
        raise InputError(f"{name} must be at least {least:g}, got {number:g}")
    return number


def check_length(name: str, value: Any, *, signed: bool = False) -> float:
    """In mm: from a picometre to a thousand kilometres, which leaves room for other units."""
    limits = {} if signed else {"above": 0, "least": 1e-9}
    return check_number(name, value, most=1e9, **limits)


def check_count(name: str, value: Any, *, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, got {brief(value)}")
    count = int(value)
    if count < least:
        raise InputError(f"{name} must be at least {least}, got {brief(count)}")
    if most is not None and count > most:
        raise InputError(f"{name} must be at most {most}, got {brief(count)}")
    return count


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {brief(value)}")
    return value


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, numbers.Integral | bool) and type(value).__name__ != "bool":  # NumPy's bool
        raise InputError(f"{name} must be True or False, got {brief(value)}")
    return bool(value)


def check_type(name: str, value: Any, kind: type | UnionType, expected: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {expected}, got {type(value).__name__}")
