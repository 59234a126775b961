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


def _named_columns(path: Path, example: str) -> tuple[list[str], np.ndarray]:
    table = text.read_table(path)
    if len(set(table.names)) != table.values.shape[1]:
        raise InputError(f"{path} needs a header with another name for each column, such as {example}")
    return table.names, table.values.T


def read_slabs(path: Path, channels: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each material's thicknesses, and the (channels, stacks) line integrals that follow them."""
    names, columns = _named_columns(path, "water,Al,bin1,bin2")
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
    return dict(zip(names[:count], columns[:count], strict=True)), columns[count:]


def read_vials(path: Path) -> tuple[dict[str, dict[str, float]], dict[str, Circle]]:
    """Each vial's contents in mg/mL, and its circle if the table has them."""
    names, columns = _named_columns(path, "x,y,radius,iodine or label,iodine")
    named = dict(zip(names, columns.tolist(), strict=True))
    places = {_PLACES[name.lower()]: named.pop(name) for name in names if name.lower() in _PLACES}
    circled = {"row", "column", "radius"} <= places.keys()
    if not named or not (circled or "label" in places):
        raise InputError(f"{path} needs the columns x, y and radius, or label; and one for each agent")
    vials = [f"{label:g}" for label in places.pop("label", range(1, columns.shape[1] + 1))]
    if len(set(vials)) < len(vials):
        raise InputError(f"{path} has the same label in two rows")
    contents = {vial: {agent: own[at] for agent, own in named.items()} for at, vial in enumerate(vials)}
    return contents, {
        vial: Circle(row=places["row"][at], column=places["column"][at], radius=places["radius"][at])
        for at, vial in enumerate(vials if circled else ())
    }
