"""The parts that several formats share: geometry, method, labels and history."""

import json
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from gpurecon.errors import InputWarning
from gpurecon.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam, PosedCone
from gpurecon.storage.dictionary import read_factors, write_factors
from gpurecon.storage.reading import read_whole

_FOR_EACH_VIEW = ("angles_deg", "heights", "poses")
_HISTORY = ("iteration", "change", "seconds")
_LABELS = ("bin_edges_kev", "channel_names", "slice_spacing", "notes", "length_unit")
_BEAMS = {"posed cone": PosedCone, "cone": ConeBeam, "fan": FanBeam, "parallel": ParallelBeam}


def geometry_as_json(geometry: Geometry) -> dict[str, Any]:
    beam = next(name for name, kind in _BEAMS.items() if isinstance(geometry, kind))
    values = {name: value for name, value in asdict(geometry).items() if value is not None}
    return (
        {"beam": beam} | values | {name: values[name].tolist() for name in _FOR_EACH_VIEW if name in values}
    )


def geometry_from_json(values: dict[str, Any]) -> Geometry:
    settings = dict(values)
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the angles were accepted once
        return _BEAMS[settings.pop("beam")](**settings)


def write_method(file: Any, settings: dict[str, Any]) -> None:
    values = dict(settings)
    group = file.create_group("method")
    atoms = values.get("dictionary")
    if isinstance(atoms, dict) and "spectral" in atoms:  # a user's method may mean something else by the name
        write_factors(group.create_group("dictionary"), values.pop("dictionary"))
    group.attrs["settings"] = json.dumps(values)


def read_method(file: Any) -> dict[str, Any]:
    group = file["method"]
    factors = {"dictionary": read_factors(group["dictionary"])} if "dictionary" in group else {}
    return json.loads(group.attrs["settings"]) | factors


def write_geometry(file: Any, geometry: Geometry, length_unit: str) -> None:
    values = geometry_as_json(geometry)
    group = file.create_group("geometry")
    for name in set(_FOR_EACH_VIEW) & set(values):
        group[name] = values.pop(name)
    group.attrs.update(values, length_unit=length_unit)


def read_geometry(file: Any) -> Geometry:
    group = file["geometry"]
    values = {name: value for name, value in group.attrs.items() if name != "length_unit"}
    return geometry_from_json(
        values | {name: read_whole(group[name]) for name in _FOR_EACH_VIEW if name in group}
    )


def labels_of(labelled: Any) -> dict[str, Any]:
    """Those that a scan or a result has."""
    return {name: value for name in _LABELS if (value := getattr(labelled, name))}


def read_labels(file: Any) -> dict[str, Any]:
    return with_tuples(
        {name: np.asarray(file.attrs[name]).tolist() for name in _LABELS if name in file.attrs}
    )


def with_tuples(values: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}


def write_history(file: Any, history: Sequence[tuple[int, float, float]]) -> None:
    file["history"] = np.array(history, float).reshape(-1, len(_HISTORY))
    file["history"].attrs["columns"] = _HISTORY


def read_history(file: Any) -> list[tuple[int, float, float]]:
    return [(int(row[0]), row[1], row[2]) for row in read_whole(file["history"]).tolist()]
