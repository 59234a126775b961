"""Tables of slabs and of vials, a basis, and a detector's response, from files."""

import re
from pathlib import Path

import numpy as np

from gpurecon.errors import InputError, warn_of
from gpurecon.materials import Basis, DetectorResponse, material
from gpurecon.metrics.regions import Circle
from gpurecon.readers import formats, tables
from gpurecon.readers.table_parser import read_matrix_table, read_table
from gpurecon.readers.text import parse_number
from gpurecon.readers.units import millimetres_in, name_and_unit

_LEAST_KEV = 5
_PLACES = {
    "x": "column",
    "y": "row",
    "column": "column",
    "row": "row",
    "radius": "radius",
    "label": "label",
    "first slice": "first",
    "last slice": "last",
}
_CURRENT = re.compile(r"current|\b[muµμ]A\b", re.IGNORECASE)
_FILE_COLUMNS = ("file", "files", "folder", "path", "scan")
_MG_PER_ML = {
    "mg/ml": 1,
    "mg/cc": 1,
    "mg/cm3": 1,
    "g/l": 1,
    "mgi/ml": 1,
    "g/ml": 1e3,
    "ug/ml": 1e-3,
    "mg/l": 1e-3,
}


def read_matrix(path: Path, usual: str) -> np.ndarray:
    return formats.open_array(path, usual=(usual,)).whole()


def _are_energies(values: np.ndarray) -> bool:
    """No row or column of a response rises evenly from end to end."""
    steps = np.diff(values)
    return len(values) > 3 and bool(
        steps.min() >= 0.01 and steps.max() < 3 * np.median(steps) and values[-1] > 3
    )


def _energies(path: Path, stated: np.ndarray | None, count: int) -> np.ndarray:
    if stated is not None and stated[0] == 0 and tables.counts_up(stated):
        warn_of([f"{path} numbers its energies from 0; index k is read as k + 1 keV"])
        stated = None
    return np.arange(1.0, count + 1) if stated is None else stated


def read_response(path: Path) -> DetectorResponse | np.ndarray:
    """A table may state the incident energies in its first row, and the recorded ones in its first column."""
    if path.suffix.lower() not in tables.SUFFIXES:
        return read_matrix(path, "response")
    table = read_matrix_table(path, _are_energies)
    values = table.values
    header = np.array([parse_number(re.sub("(?i) ?kev", "", name)) for name in table.names], float)
    if _are_energies(values[0, 1:]) and len(values) > 1:
        header, values = values[0], values[1:]
    recorded = None
    if _are_energies(values[:, 0]):
        recorded, values, header = values[:, 0], values[:, 1:], header[1:]
    incident = header if _are_energies(header) else None
    if recorded is None and incident is None:
        return values
    if recorded is None and len(values) == len(header):
        recorded = incident
    if incident is None and len(values) == values.shape[1]:
        incident = recorded
    return DetectorResponse(
        _energies(path, recorded, len(values)), _energies(path, incident, values.shape[1]), values
    )


def _named_columns(path: Path) -> tables.Table:
    return read_table(path, named=True).without_numbering()


def _thicknesses_mm(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """By material, from headers that may state a unit."""
    parts = {header: name_and_unit(header) for header in columns}
    scales = {header: millimetres_in(unit) for header, (_, unit) in parts.items()}
    return {
        parts[header][0] if scales[header] else header: values * (scales[header] or 1)
        for header, values in columns.items()
    }


def _why_no_material(name: str) -> str | None:
    try:
        material(name)
    except InputError as error:
        return str(error)
    return None


def _check_no_text_amounts(path: Path, table: tables.Table) -> None:
    for name in table.texts:
        if not tables.names_an_index(name) and not _why_no_material(name_and_unit(name)[0]):
            raise InputError(f"{path}: the column {name} holds text, and not plain numbers")


def read_basis(path: Path) -> Basis | np.ndarray:
    """From `Basis.save`, or a (channels, materials) matrix in 1/mm, which a table's header may name."""
    if path.suffix.lower() not in tables.SUFFIXES:
        return Basis.load(path) if formats.format_of(path) == "gpurecon basis" else read_matrix(path, "basis")
    table = read_table(path).without_channel_labels(path)
    labels = next(iter(table.texts.values()), [])
    if any(len(label) > 2 and label.isalpha() and not _why_no_material(label) for label in labels[:16]):
        raise InputError(f"{path} has a row for each material; give it a row for each channel instead")
    _check_no_text_amounts(path, table)
    first = table.values[:, 0]
    unknown = not table.names or _why_no_material(table.names[0])
    if unknown and len(first) > 1 and first[0] >= _LEAST_KEV and (np.diff(first) >= 1).all():
        raise InputError(
            f"the first column of {path} may be energies or a material; name the columns in a header line, "
            "such as keV,water,iodine"
        )
    return Basis(table.values, tuple(table.names)) if table.names else table.values


def read_slab_files(path: Path) -> tuple[dict[str, np.ndarray], list[Path]] | None:
    """Each material's thicknesses and each stack's file, if the table has a column of files."""
    table = _named_columns(path)
    named = _thicknesses_mm(table.columns)
    files = next((cells for name, cells in table.texts.items() if name.lower() in _FILE_COLUMNS), None)
    others = [name for name in named if _why_no_material(name)]
    if files is None or len(others) > 1:  # those are its line integrals, and the files only name the stacks
        return None
    for name in others:
        raise InputError(
            f"{path}: beside the files, each column must be a material; {_why_no_material(name)}"
        )
    if "" in files:
        raise InputError(f"{path}: stack {files.index('') + 1} has no file")
    return named, [path.parent / name for name in files]


def read_air_scans(path: Path, channels: int) -> tuple[np.ndarray, np.ndarray]:
    """The tube currents, from the column that is named so or else the first; and the counts of one view."""
    named = _named_columns(path).columns
    current = next((name for name in named if _CURRENT.search(name)), next(iter(named)))
    currents = named.pop(current)
    counts = list(named.values())
    if len(counts) not in (1, channels):
        raise InputError(
            f"{path} needs a column of tube currents, and counts for each of {channels} channels or their sum"
        )
    return currents, np.transpose(counts)


def _in_mg_per_ml(path: Path, header: str, values: list[float]) -> tuple[str, list[float]]:
    """An agent's name and its concentrations, from a header that may state their unit."""
    stated = re.fullmatch(
        r"(.+?)(?:\s*[(\[](.+)[)\]]|[\s_/]+(?:in\s+)?(\S*(?:/|_per_)\S+|[mµμu]?M|%|ppm))", header
    )
    if not stated or not _why_no_material(header):
        return header, values
    agent = stated[1]
    unit = (stated[2] or stated[3]).replace(" ", "").replace("_per_", "/").replace("μ", "u").replace("µ", "u")
    if unit.lower() in _MG_PER_ML:
        return agent, [value * _MG_PER_ML[unit.lower()] for value in values]
    raise InputError(f"{path}: the column {header} is in {stated[2] or stated[3]}; give each agent in mg/mL")


def read_slabs(path: Path, channels: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each material's thicknesses, and the (channels, stacks) line integrals that follow them."""
    table = _named_columns(path)
    _check_no_text_amounts(path, table)
    named = _thicknesses_mm(table.columns)
    names = list(named)
    columns = np.array(list(named.values()))
    if (count := len(names) - channels) < 1:
        raise InputError(
            f"{path} has {len(names)} columns; it needs one for each material, then the {channels} channels"
        )
    for name in names[:count]:
        if cause := _why_no_material(name):
            raise InputError(f"{path}: all but the last {channels} columns must be materials; {cause}")
    if len(names[count]) > 1 and names[count].isalpha() and not _why_no_material(names[count]):
        raise InputError(
            f"{path} has too few columns of numbers after {names[count]} for {channels} channels"
        )
    return dict(zip(names[:count], columns[:count], strict=True)), columns[count:]


def read_vials(path: Path) -> tuple[dict[str, dict[str, float]], dict[str, Circle]]:
    """Each vial's contents in mg/mL, and its circle if the table has them."""
    table = _named_columns(path)
    _check_no_text_amounts(path, table)
    named = {name: values.tolist() for name, values in table.columns.items()}
    numbers = range(1, len(next(iter(named.values()), ())) + 1)
    kinds = {name: _PLACES.get(name_and_unit(name)[0].lower().replace("_", " ")) for name in named}
    for name in (name for name, kind in kinds.items() if kind and millimetres_in(name_and_unit(name)[1])):
        raise InputError(f"{path}: the column {name} is a length; give the vials' places in pixels")
    places = {kind: named.pop(name) for name, kind in kinds.items() if kind}
    circled = {"row", "column", "radius"} <= places.keys()
    if not named or not (circled or "label" in places):
        raise InputError(f"{path} needs the columns x, y and radius, or label; and one for each agent")
    if ("first" in places) != ("last" in places):
        raise InputError(f"{path} needs both of the columns first slice and last slice, or neither")
    vials = [f"{label:g}" for label in places.pop("label", numbers)]
    if len(set(vials)) < len(vials):
        raise InputError(f"{path} has the same label in two rows")
    agents = dict(_in_mg_per_ml(path, header, values) for header, values in named.items())
    if len(agents) < len(named):
        raise InputError(f"{path} has two columns for the same agent")
    contents = {vial: {agent: own[at] for agent, own in agents.items()} for at, vial in enumerate(vials)}

    def circle(at: int) -> Circle:
        slices = (int(places["first"][at]), int(places["last"][at]) + 1) if "first" in places else None
        return Circle(
            row=places["row"][at], column=places["column"][at], radius=places["radius"][at], slices=slices
        )

    return contents, {vial: circle(at) for at, vial in enumerate(vials if circled else ())}
