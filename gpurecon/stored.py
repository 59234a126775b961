"""How settings, geometries and histories are written into files, and told apart."""

import hashlib
import json
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from gpurecon.dictionary import Dictionary
from gpurecon.files import read_whole
from gpurecon.geometry import FanBeam, Geometry, ParallelBeam
from gpurecon.methods import METHODS, Method
from gpurecon.methods.loop import Record

_LABELS = ("bin_edges_kev", "channel_names", "slice_spacing")
_BEAMS = {"fan": FanBeam, "parallel": ParallelBeam}


def method_as_json(method: Method) -> dict[str, Any]:
    values = {"method": method.name} | {field.name: getattr(method, field.name) for field in fields(method)}
    if dictionary := values.get("dictionary"):
        values["dictionary"] = {name: factor.tolist() for name, factor in asdict(dictionary).items()}
    return values


def method_from_json(values: dict[str, Any]) -> Method:
    settings = dict(values)
    if settings.get("dictionary"):
        settings["dictionary"] = Dictionary(**settings["dictionary"])
    return METHODS[settings.pop("method")](**settings)


def geometry_as_json(geometry: Geometry) -> dict[str, Any]:
    beam = "fan" if isinstance(geometry, FanBeam) else "parallel"
    return {"beam": beam} | asdict(geometry) | {"angles_deg": geometry.angles_deg.tolist()}


def geometry_from_json(values: dict[str, Any]) -> Geometry:
    settings = dict(values)
    angles = settings.pop("angles_deg")
    # The angles were accepted once, so they are set without the warning about radians.
    return _BEAMS[settings.pop("beam")](angles_deg=np.zeros(1), **settings).with_angles(angles)


def write_method(file: Any, method: Method) -> None:
    values, group = method_as_json(method), file.create_group("method")
    if values.pop("dictionary", None):
        method.dictionary.write_to(group.create_group("dictionary"))  # type: ignore[attr-defined]
    group.attrs["settings"] = json.dumps(values)


def read_method(file: Any) -> Method:
    group = file["method"]
    method = method_from_json(json.loads(group.attrs["settings"]))
    return (
        method.filled(dictionary=Dictionary.read_from(group["dictionary"]))
        if "dictionary" in group
        else method
    )


def write_geometry(file: Any, geometry: Geometry) -> None:
    values, group = geometry_as_json(geometry), file.create_group("geometry")
    group["angles_deg"] = values.pop("angles_deg")
    group.attrs.update(values, length_unit="mm")


def read_geometry(file: Any) -> Geometry:
    group = file["geometry"]
    values = {name: value for name, value in group.attrs.items() if name != "length_unit"}
    return geometry_from_json(values | {"angles_deg": read_whole(group["angles_deg"])})


def write_labels(file: Any, labelled: Any) -> None:
    """Of a scan or a result."""
    file.attrs.update({name: value for name in _LABELS if (value := getattr(labelled, name)) is not None})


def read_labels(file: Any) -> dict[str, Any]:
    return with_tuples({name: np.asarray(file.attrs.get(name)).tolist() for name in _LABELS})


def with_tuples(values: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}


def write_history(file: Any, history: list[Record]) -> None:
    file["history"] = np.array(history, float).reshape(-1, len(Record._fields))
    file["history"].attrs["columns"] = Record._fields


def read_history(file: Any) -> list[Record]:
    return [Record(int(row[0]), *row[1:]) for row in read_whole(file["history"]).tolist()]


def digest(*parts: Any) -> str:
    """A fingerprint of NumPy arrays and values that JSON can hold."""
    hashed = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hashed.update(repr(part.shape).encode())
            hashed.update(np.ascontiguousarray(part).data)
        else:
            hashed.update(json.dumps(part, sort_keys=True).encode())
    return hashed.hexdigest()


def method_digest(method: Method, *ignored: str) -> str:
    """Only settings that differ from their default count, so that a later release may add some."""
    defaults = {field.name: field.default for field in fields(method)}
    values = method_as_json(method).items()
    return digest(
        {name: value for name, value in values if name not in ignored and value != defaults.get(name)}
    )
