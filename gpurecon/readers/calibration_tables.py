"""Tables of slabs and of vials, a basis, and a detector's response, from files."""

from pathlib import Path

import numpy as np

from gpurecon.errors import InputError
from gpurecon.materials import Basis, material
from gpurecon.metrics.regions import Circle
from gpurecon.readers import formats, tables

_LEAST_KEV = 5
_PLACES = {"x": "column", "y": "row", "column": "column", "row": "row", "radius": "radius", "label": "label"}


def read_matrix(path: Path, usual: str) -> np.ndarray:
    return formats.open_array(path, usual=(usual,)).whole()


def _why_no_material(name: str) -> str | None:
    try:
        material(name)
    except InputError as error:
        return str(error)
    return None


def read_basis(path: Path) -> Basis | np.ndarray:
    """From `Basis.save`, or a (channels, materials) matrix in 1/mm, which a table's header may name."""
    if path.suffix.lower() not in tables.SUFFIXES:
        return Basis.load(path) if formats.format_of(path) == "gpurecon basis" else read_matrix(path, "basis")
    table = tables.read_table(path).without_channel_labels(path)
    if any(len(label) > 2 and label.isalpha() and not _why_no_material(label) for label in table.labels[:16]):
        raise InputError(f"{path} has a row for each material; give it a row for each channel instead")
    for name in (name for name in table.text_names if len(name) > 2 and not _why_no_material(name)):
        raise InputError(f"{path}: the column {name} holds text, and not plain numbers")
    first = table.values[:, 0]
    unknown = not table.names or _why_no_material(table.names[0])
    if unknown and len(first) > 1 and first[0] >= _LEAST_KEV and (np.diff(first) >= 1).all():
        raise InputError(
            f"the first column of {path} may be energies or a material; name the columns in a header line, "
            "such as keV,water,iodine"
        )
    return Basis(table.values, tuple(table.names)) if table.names else table.values


def read_slabs(path: Path, channels: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each material's thicknesses, and the (channels, stacks) line integrals that follow them."""
    named = tables.read_columns(path)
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
    named = {name: values.tolist() for name, values in tables.read_columns(path).items()}
    numbers = range(1, len(next(iter(named.values()), ())) + 1)
    places = {_PLACES[name.lower()]: named.pop(name) for name in list(named) if name.lower() in _PLACES}
    circled = {"row", "column", "radius"} <= places.keys()
    if not named or not (circled or "label" in places):
        raise InputError(f"{path} needs the columns x, y and radius, or label; and one for each agent")
    vials = [f"{label:g}" for label in places.pop("label", numbers)]
    if len(set(vials)) < len(vials):
        raise InputError(f"{path} has the same label in two rows")
    contents = {vial: {agent: own[at] for agent, own in named.items()} for at, vial in enumerate(vials)}
    return contents, {
        vial: Circle(row=places["row"][at], column=places["column"][at], radius=places["radius"][at])
        for at, vial in enumerate(vials if circled else ())
    }
