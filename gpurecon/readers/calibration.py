"""Tables of slabs and of vials, and a detector's response, from files."""

from pathlib import Path

import numpy as np

from gpurecon.errors import InputError
from gpurecon.materials import material
from gpurecon.metrics.regions import Circle
from gpurecon.readers import formats, text

TABLES = (".txt", ".csv", ".tsv")
_PLACES = {"x": "column", "y": "row", "column": "column", "row": "row", "radius": "radius", "label": "label"}


def read_matrix(path: Path, usual: str) -> np.ndarray:
    if path.suffix.lower() in TABLES:
        return text.read_table(path).values
    return formats.open_array(path, usual=(usual,)).whole()


def _is_material(name: str) -> bool:
    try:
        return name.isalpha() and bool(material(name))
    except InputError:
        return False


def read_slabs(path: Path, channels: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each material's thicknesses, and the (channels, stacks) line integrals that follow them."""
    named = text.read_columns(path)
    names, columns = list(named), np.array(list(named.values()))
    if (count := len(names) - channels) < 1:
        raise InputError(
            f"{path} has {len(names)} columns; it needs one for each material, then the {channels} channels"
        )
    for name in names[:count]:
        try:
            material(name)
        except InputError as error:
            raise InputError(
                f"{path}: all but the last {channels} columns must be materials; {error}"
            ) from error
    if len(names[count]) > 1 and _is_material(names[count]):
        raise InputError(
            f"{path} has too few columns of numbers after {names[count]} for {channels} channels"
        )
    return dict(zip(names[:count], columns[:count], strict=True)), columns[count:]


def read_vials(path: Path) -> tuple[dict[str, dict[str, float]], dict[str, Circle]]:
    """Each vial's contents in mg/mL, and its circle if the table has them."""
    named = {name: values.tolist() for name, values in text.read_columns(path).items()}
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
