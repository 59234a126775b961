"""What a file keeps of a user's function or object: its name and a fingerprint, never its code."""

import dis
import functools
import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType, FunctionType
from typing import NoReturn

import numpy as np

from gpurecon.errors import InputError
from gpurecon.storage.fingerprint import digest

_DEEPEST = 4  # functions within functions


@dataclass(frozen=True)
class NotStored:
    """Stands for a function, or another object, in a method that was read from a file."""

    name: str
    fingerprint: str

    @classmethod
    def of(cls, thing: object) -> "NotStored":
        if isinstance(thing, NotStored):
            return thing
        return cls(name=_name(thing), fingerprint=digest(_traits(thing, _DEEPEST, home=None)))

    def __call__(self, *arguments: object) -> NoReturn:
        raise InputError(f"{self.name} was not stored with its method; give it again")

    def __repr__(self) -> str:
        return f"<{self.name}, not stored>"


def _name(thing: object) -> str:
    """Without its module, which is `__main__` in a script and another when that is imported."""
    if isinstance(thing, functools.partial):
        return _name(thing.func)
    return str(getattr(thing, "__qualname__", type(thing).__qualname__))


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner(constant)


def _names_in(function: object, *operations: str) -> set[str]:
    if not isinstance(function, FunctionType):
        return set()
    steps = (step for code in _with_inner(function.__code__) for step in dis.get_instructions(code))
    return {step.argval for step in steps if step.opname in operations}


def _values_used(function: FunctionType) -> dict[str, object]:
    """From its closure and its module. Those that it sets itself, such as a count of calls, are left out."""
    used = {name: function.__globals__.get(name) for name in _names_in(function, "LOAD_GLOBAL")}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            used[name] = cell.cell_contents
        except ValueError:  # it has no value yet
            continue
    own = _names_in(function, "STORE_GLOBAL", "STORE_DEREF")
    return {name: value for name, value in used.items() if name not in own}


def _named_traits(values: dict[str, object], depth: int, home: str | None) -> dict[str, object]:
    return {name: _traits(value, depth, home) for name, value in values.items()}


def _function_traits(function: FunctionType, depth: int) -> object:
    home = function.__module__
    code = [
        [each.co_code.hex(), each.co_names, _traits(each.co_consts, 0, home)]
        for each in _with_inner(function.__code__)
    ]
    values = _values_used(function) | (function.__kwdefaults__ or {})
    return [code, _traits(function.__defaults__, depth, home), _named_traits(values, depth, home)]


def _object_traits(thing: object, method: object, depth: int, home: str | None) -> object:
    own = _names_in(method, "STORE_ATTR")
    attributes = {name: value for name, value in getattr(thing, "__dict__", {}).items() if name not in own}
    return [_name(type(thing)), _traits(method, depth, home), _named_traits(attributes, depth, home)]


def _traits(thing: object, depth: int, home: str | None) -> object:
    """What sets it apart, as plain values that are the same in each process.

    Lists, dicts and other objects that a function refers to may be logs, so only their type counts. Functions
    from outside the `home` module count by their names.
    """
    if thing is None or isinstance(thing, bool | int | float | complex | str | bytes | np.generic):
        return repr(thing)
    if isinstance(thing, tuple):
        return [_traits(each, depth, home) for each in thing]
    if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
        return digest(thing)
    if depth == 0:
        return _name(thing)
    if isinstance(thing, functools.partial):
        return [
            _traits((thing.func, thing.args), depth, home),
            _named_traits(thing.keywords, depth - 1, home),
        ]
    if isinstance(thing, FunctionType) and home in (None, thing.__module__):
        return _function_traits(thing, depth - 1)
    if inspect.ismethod(thing):
        return _object_traits(thing.__self__, thing.__func__, depth - 1, home)
    if home is None and not inspect.isroutine(thing) and not inspect.isclass(thing):
        return _object_traits(thing, type(thing).__call__ if callable(thing) else None, depth - 1, home)
    return _name(thing)
