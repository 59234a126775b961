"""The library's exceptions, and the checks on single values that raise them."""

import math
import numbers
from collections.abc import Collection
from typing import Any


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


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split()) or type(error).__name__


def check_number(name: str, value: Any, *, above: float | None = None, least: float | None = None) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {value!r}")
    number = float(value)
    if above is not None and number <= above:
        raise InputError(f"{name} must be greater than {above:g}, got {number:g}")
    if least is not None and number < least:
        raise InputError(f"{name} must be at least {least:g}, got {number:g}")
    return number


def check_count(name: str, value: Any, *, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, got {value!r}")
    count = int(value)
    if count < least:
        raise InputError(f"{name} must be at least {least}, got {count}")
    if most is not None and count > most:
        raise InputError(f"{name} must be at most {most}, got {count}")
    return count


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return value


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, numbers.Integral | bool) and type(value).__name__ != "bool":  # NumPy's bool
        raise InputError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def check_type(name: str, value: Any, kind: type, expected: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {expected}, got {type(value).__name__}")
