"""Angles from a range, a list or a file."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpurecon.errors import InputError
from gpurecon.geometry import look_like_radians
from gpurecon.readers import npy
from gpurecon.readers.recording import MAX_SIZES
from gpurecon.readers.text import counts_up, parse_number, read_table

_NAMES = re.compile("angle|theta|phi|omega|rot|deg|rad|θ|°", re.IGNORECASE)
_HEIGHTS = re.compile(r"height|\bz\b|lift|table|vertical", re.IGNORECASE)


class Angles(NamedTuple):
    values: np.ndarray
    unit: str | None = None  # "deg" or "rad", if their source says

    def degrees(self, unit: str | None) -> np.ndarray:
        """`unit`, from the user, overrules the source's."""
        unit = unit or self.unit
        if unit is None and look_like_radians(self.values):
            raise InputError(
                f"the angles run from {self.values.min():.3g} to {self.values.max():.3g} and have no unit; "
                "they look like radians. Settle it with --angle-unit rad or --angle-unit deg"
            )
        return np.degrees(self.values) if unit == "rad" else self.values


class Span(NamedTuple):
    """Evenly spaced angles, as many as there are views."""

    start: float
    stop: float
    inclusive: bool

    def over(self, views: int) -> Angles:
        return Angles(np.linspace(self.start, self.stop, views, endpoint=self.inclusive))


def unit_named_in(text: str) -> str | None:
    words = set(re.findall("[a-z]+|°", text.lower()))
    degrees, radians = words & {"deg", "degree", "degrees", "°"}, words & {"rad", "radian", "radians"}
    return None if bool(degrees) == bool(radians) else "deg" if degrees else "rad"


def parse_range(text: str) -> Span | Angles | None:
    """0:360 leaves its end out, 0..180 includes it, and 0:360:0.5 states the step."""
    parts = [parse_number(part) for part in re.split(r":|\.\.", text)]
    numbers = [part for part in parts if part is not None]
    if len(numbers) != len(parts) or len(parts) not in (2, 3):
        return None
    start, stop, *step = numbers
    if start != stop and not step:
        return Span(start, stop, ".." in text)
    if not (step and step[0] and 2 <= (stop - start) / step[0] <= MAX_SIZES["views"]):
        raise InputError(f"angles {text!r} is not a usable range; write START:STOP or START:STOP:STEP")
    steps = round((stop - start) / step[0], 6)
    count = int(steps) + 1 if ".." in text else int(np.ceil(steps))
    return Angles(start + step[0] * np.arange(count))


def read_angles(path: Path, what: str = "angle") -> Angles:
    """`what` may be "height", for the views' heights, which are listed in the same ways."""
    if path.suffix.lower() == ".npy":
        return Angles(npy.open_array(path).whole().ravel().astype(float))
    values, names, header = read_table(path)
    if 1 in values.shape:
        return Angles(values.ravel(), unit_named_in(header))
    named = [
        column for column, name in enumerate(names) if (_NAMES if what == "angle" else _HEIGHTS).search(name)
    ]
    columns = named or [column for column in range(values.shape[1]) if not counts_up(values[:, column])]
    if len(columns) != 1:
        raise InputError(
            f"{path} has {values.shape[1]} columns, and it is not clear which holds the {what}s; "
            f"name one of them '{what}' in a header line"
        )
    return Angles(
        values[:, columns[0]], (unit_named_in(names[columns[0]]) if named else None) or unit_named_in(header)
    )
