"""Methods as plain values, which is how files hold them. No file names code that is then imported or run."""

import contextlib
from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from gpurecon.dictionary import Dictionary
from gpurecon.methods import METHODS, Method
from gpurecon.methods.functions import NotStored
from gpurecon.methods.unknown import UnknownMethod
from gpurecon.storage.fingerprint import digest

_SETTING_NAMED_METHOD = "method setting"  # since "method" holds the name


def _as_json(value: object) -> Any:
    """Any dict in the result has one key, which says what it holds."""
    if isinstance(value, np.bool_ | np.integer | np.floating):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple):
        return [_as_json(each) for each in value]
    if isinstance(value, list):
        return {"list": [_as_json(each) for each in value]}
    if isinstance(value, dict):
        return {"dict": [_as_json(item) for item in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "buif":
        return {"array": [value.tolist(), value.dtype.name]}
    absent = NotStored.of(value)
    return {"not stored": [absent.name, absent.fingerprint]}


def _from_json(value: Any) -> Any:
    match value:
        case {"list": items}:
            return [_from_json(each) for each in items]
        case {"dict": items}:
            return dict(_from_json(each) for each in items)
        case {"array": [values, kind]}:
            return np.array(values, kind)
        case {"not stored": [name, fingerprint]}:
            return NotStored(name=name, fingerprint=fingerprint)
        case [*items]:
            return tuple(_from_json(each) for each in items)
    return value


def _setting_as_json(name: str, value: object) -> Any:
    if name == "dictionary" and isinstance(value, Dictionary):
        return {axis: factor.tolist() for axis, factor in value.named_factors.items()}
    return _as_json(value)


def _setting_from_json(name: str, value: Any) -> Any:
    if name == "dictionary" and isinstance(value, dict) and "spectral" in value:
        return Dictionary(**value)
    return _from_json(value)


def method_as_json(method: Method) -> dict[str, Any]:
    stored = {name: _setting_as_json(name, value) for name, value in method.as_dict().items()}
    if "method" in stored:
        stored[_SETTING_NAMED_METHOD] = stored.pop("method")
    return {"method": method.name} | stored


def _class_named(name: str, settings: dict[str, Any]) -> type[Method] | None:
    """Of several, as when a notebook's cell was run again, the last that has all the settings."""
    named = [kind for kind in Method.descendants() if kind.name == name]
    suiting = [kind for kind in named if settings.keys() <= {each.name for each in fields(kind)}]
    return suiting[-1] if suiting else None


def _built(kind: type[Method], settings: dict[str, Any]) -> Method:
    values = {}
    for each in fields(kind):
        value = settings.get(each.name, each.metadata.get("earlier", MISSING))
        if each.init and value is not MISSING:
            values[each.name] = value
    return kind(**values)


def _settings_of(stored: dict[str, Any]) -> dict[str, Any]:
    settings = {name: _setting_from_json(name, value) for name, value in stored.items() if name != "method"}
    if _SETTING_NAMED_METHOD in settings:
        settings["method"] = settings.pop(_SETTING_NAMED_METHOD)
    return settings


def method_from_json(stored: dict[str, Any]) -> Method:
    name = stored["method"]
    settings = _settings_of(stored)
    kind = _class_named(name, settings)
    if kind in METHODS.values():
        return _built(METHODS[name], settings)
    if kind is not None:
        with contextlib.suppress(Exception):  # a user's class may refuse its stored settings in any way
            return _built(kind, settings)
    return UnknownMethod(stored_name=name, settings=settings)


def _lacks_something(value: object) -> bool:
    if isinstance(value, dict):
        return _lacks_something(list(value.items()))
    if isinstance(value, list | tuple):
        return any(map(_lacks_something, value))
    return isinstance(value, NotStored)


def not_stored(method: Method) -> list[str]:
    """The names of its settings that its file did not hold."""
    return [name for name, value in method.as_dict().items() if _lacks_something(value)]


def resumed_method(asked: Method, stored: dict[str, Any]) -> Method:
    """What a run of `asked` had chosen when it was stored, with the class and the functions of `asked`."""
    given = asked.as_dict()
    settings = _settings_of(stored)
    functions = {name: given[name] for name, value in settings.items() if _lacks_something(value)}
    return _built(type(asked), settings | functions)


def method_digest(method: Method, *ignored: str) -> str:
    """Only settings that differ from their default count, so that a later release may add some.

    The revision is left out, since a method that was stored without one now states it.
    """
    defaults = {each.name: _as_json(each.default) for each in fields(method) if each.default is not MISSING}
    stated = {
        name: value
        for name, value in method_as_json(method).items()
        if name not in (*ignored, "revision") and value != defaults.get(name)
    }
    return digest(stated)
