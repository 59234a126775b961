"""Methods as plain values, which is how files hold them."""

from dataclasses import MISSING, fields
from typing import Any

from gpurecon.dictionary import Dictionary
from gpurecon.methods import METHODS, TDL, Method
from gpurecon.storage.fingerprint import digest


def method_as_json(method: Method) -> dict[str, Any]:
    values: dict[str, Any] = {"method": method.name}
    values |= {field.name: getattr(method, field.name) for field in fields(method)}
    if dictionary := values.get("dictionary"):
        values["dictionary"] = {name: factor.tolist() for name, factor in dictionary.named_factors.items()}
    return values


def method_from_json(values: dict[str, Any]) -> Method:
    settings = dict(values)
    if settings.get("dictionary"):
        settings["dictionary"] = Dictionary(**settings["dictionary"])
    kind = METHODS[settings.pop("method")]
    earlier = {field.name: field.metadata["earlier"] for field in fields(kind)}
    return kind(**{name: value for name, value in earlier.items() if value is not MISSING} | settings)


def method_digest(method: Method, *ignored: str) -> str:
    """Only settings that differ from their default count, so that a later release may add some.

    The revision is left out, since a method that was stored without one now states it.
    """
    ignored = (*ignored, "revision")
    defaults = {field.name: field.default for field in fields(method)}
    values = method_as_json(method).items()
    return digest(
        {name: value for name, value in values if name not in ignored and value != defaults.get(name)}
    )


def asked_revision(method: Method) -> int | None:
    return method.revision if isinstance(method, TDL) else None
