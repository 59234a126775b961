"""Angles, and a helix's heights, from a range, a list or a table."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpurecon.errors import InputError, brief
from gpurecon.geometry import look_like_radians
from gpurecon.readers.recording import MAX_SIZES
from gpurecon.readers.table_parser import read_table
from gpurecon.readers.tables import Table, counts_up, names_an_index
from gpurecon.readers.text import parse_number, words_of
from gpurecon.readers.units import angle_unit_in, millimetres_in, statements_of_units

_NAMES = {
    "angle": re.compile(r"(rot(ation)?|tilt)?angles?(deg|rad)?|theta|phi|omega|rot(ation|pos)?|winkel|θ|φ"),
    "height": re.compile("heights?|z|lift|table|vertical"),
}
_NOT_ANGLES = re.compile("speed|velocity|step|error|time")
_LEAST_ARC = 90  # degrees; an unnamed column that spans less is doubted, unless it has few rows
_FEW_ROWS = 20


class Angles(NamedTuple):
    values: np.ndarray
    unit: str | None = None  # if their source says
    origin: str = ""  # the file, for messages
    note: str = ""  # what had to be assumed

    def degrees(self, unit: str | None) -> np.ndarray:
        """`unit`, from the user, overrules the source's."""
        unit = unit or self.unit
        which = f"the angles in {self.origin}" if self.origin else "the angles"
        if unit is None and look_like_radians(self.values):
            raise InputError(
                f"{which} run from {self.values.min():.3g} to {self.values.max():.3g} and have no unit; "
                "they look like radians. Settle it with --angle-unit rad or --angle-unit deg"
            )
        if unit not in (None, "deg", "rad"):
            raise InputError(f"{which} are in {unit}; convert them, or give --angle-unit deg or rad")
        return np.degrees(self.values) if unit == "rad" else self.values


class Span(NamedTuple):
    """Evenly spaced angles, as many as there are views."""

    start: float
    stop: float
    inclusive: bool

    def over(self, views: int) -> Angles:
        return Angles(np.linspace(self.start, self.stop, views, endpoint=self.inclusive))


def parse_range(text: str) -> Span | Angles | None:
    """0:360 leaves its end out, 0..180 includes it, and 0:360:0.5 states the step."""
    parts = [parse_number(part) for part in re.split(r":|\.\.", text)]
    numbers = [part for part in parts if part is not None]
    if len(numbers) != len(parts) or len(parts) not in (2, 3):
        return None
    if max(map(abs, numbers)) > 1e9:
        raise InputError(f"the range {brief(text)} has a number of over 1e9")
    start, stop, *step = numbers
    if start != stop and not step:
        return Span(start, stop, ".." in text)
    if not (step and step[0] and 2 <= (stop - start) / step[0] <= MAX_SIZES["views"]):
        raise InputError(f"angles {brief(text)} is not a usable range; write START:STOP or START:STOP:STEP")
    steps = round((stop - start) / step[0], 6)
    count = int(steps) + 1 if ".." in text else int(np.ceil(steps))
    return Angles(start + step[0] * np.arange(count))


def _named_columns(names: list[str], what: str) -> list[int]:
    words = [words_of(name) for name in names]
    possible = [at for at, own in enumerate(words) if not any(map(_NOT_ANGLES.fullmatch, own))]
    named = [at for at in possible if any(map(_NAMES[what].fullmatch, words[at]))]
    return named or [at for at in possible if what == "angle" and angle_unit_in(names[at])]


def _beside_index(table: Table, what: str) -> list[int]:
    """The columns that do not just number the rows. Whole degrees count up too, so this takes evidence."""
    names = table.names or [""] * table.values.shape[1]
    others = [
        at for at, own in enumerate(table.values.T) if not (counts_up(own) and names_an_index(names[at]))
    ]
    values = table.values[:, others[0] if others else 0]
    plausible = np.ptp(values) >= _LEAST_ARC or look_like_radians(values) or len(values) < _FEW_ROWS
    return others if plausible or what != "angle" else []


def _given_column(path: Path, table: Table, column: str) -> int:
    names = [name.lower() for name in table.names]
    if column.lower() in names:
        return names.index(column.lower())
    if re.fullmatch(r"\d{1,6}", column) and int(column) < table.values.shape[1]:
        return int(column)
    raise InputError(
        f"{path} has no column {brief(column)}; it has {', '.join(table.names) or table.values.shape[1]}, "
        "counted from 0"
    )


def _check_no_lost_row(path: Path, title: list[str], values: np.ndarray) -> None:
    """A line that ends the title may hold the value that comes before the first."""
    if not title or len(values) < 3:
        return
    before = 2 * values[0] - values[1]
    for text in re.findall(r"[−–-]?\d+(?:[.,]\d+)?", title[-1])[:1]:
        is_telling = before != 0 or len(text) > 1 or title[-1].startswith(text)
        if is_telling and abs((parse_number(text) or 0) - before) < 0.01 * abs(values[1] - values[0]):
            raise InputError(f"{path}: {title[-1][:60]!r} may be a title or the first value; make it either")


def angles_in(path: Path, table: Table, what: str = "angle", column: str | None = None) -> Angles:
    """`what` may be "height", for the views' heights in mm, which are listed in the same ways."""
    note = ""
    other = "height" if what == "angle" else "angle"
    if column is None and not _named_columns(table.names, what):
        for at in _named_columns(list(table.texts), what):
            raise InputError(f"{path}: the column {list(table.texts)[at]} holds text, and not plain numbers")
        name = " ".join(table.names or table.title * (what == "height"))
        if table.values.shape[1] == 1 and any(map(_NAMES[other].fullmatch, words_of(name))):
            raise InputError(f"{path} has {other}s, but no column of {what}s")
    if column is None and 1 in table.values.shape:
        values = table.values.ravel()
        _check_no_lost_row(path, table.title, values)
        name = ""
    else:
        found = _named_columns(table.names, what) if column is None else [_given_column(path, table, column)]
        guessed = not found
        found = found or _beside_index(table, what)
        if len(found) != 1:
            raise InputError(
                f"{path} has {table.values.shape[1]} columns, and it is not clear which holds the {what}s; "
                + "give --angle-column with its name or its number from 0, or " * (what == "angle")
                + f"name one of them '{what}' in a header line"
            )
        values = table.values[:, found[0]]
        name = table.names[found[0]] if table.names else ""
        if guessed and name:
            note = f"{path.name}: the column {name!r} is taken as the {what}s"
    others = " ".join(each for each in table.names if each != name and name)
    title = " ".join(statements_of_units(table.title, _NAMES[what]))
    if what == "angle":  # a unit in the header counts unless it is another column's
        unit = angle_unit_in(name) or (None if angle_unit_in(others) else angle_unit_in(title))
        return Angles(values, unit, path.name, note)
    scales = filter(None, map(millimetres_in, words_of(name or title)))
    return Angles(values * next(scales, 1.0), None, path.name, note)


def read_angles(path: Path, what: str = "angle", column: str | None = None) -> Angles:
    return angles_in(path, read_table(path), what, column)
