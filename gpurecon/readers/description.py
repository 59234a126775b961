"""What a user adds to a scanner's files: arguments of `gr.load`, flags, or a TOML file. All share names."""

import difflib
import numbers
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError, brief, check_choice, check_count, check_flag, check_number, check_type
from gpurecon.readers.angles import Angles, Span, parse_range
from gpurecon.readers.recording import AXES
from gpurecon.readers.text import check_not_grouped, parse_number
from gpurecon.scan import check_bin_edges

_ALIASES = {"slices": "rows", "angles": "views", "columns": "detectors", "energies": "channels"}
_IN_VECTORS = (
    *("angles", "heights", "reverse", "source_to_axis", "source_to_detector"),
    *("pitch", "row_pitch", "offset", "centre", "row_offset", "roll"),
)


def _number(name: str, value: Any, **limits: float) -> float:
    if isinstance(value, str) and (parsed := parse_number(value)) is not None:
        check_not_grouped(name, value)
        value = parsed
    return check_number(name, value, **{"most": 1e9} | limits)


def _offset(name: str, value: Any) -> float | str:
    return (
        value
        if isinstance(value, str) and value == "auto"
        else _number(f"{name}, unless it is 'auto',", value)
    )


def _text(name: str, value: Any) -> str:
    check_type(name, value, str, "text")
    return value


def _column(name: str, value: Any) -> str:
    return value if isinstance(value, str) else str(check_count(name, value, least=0, most=10**6))


def _items(value: Any) -> list[Any]:
    """A list, or text with semicolons, spaces or commas between its items."""
    if isinstance(value, str):
        if re.fullmatch(r"\s*[1-9]\d{0,2}(,0\d\d)(,\d{3})*\s*", value):
            check_not_grouped("a value", value)
        return [part for part in re.split(r"[;\s]+" if ";" in value else r"[,\s]+", value) if part]
    return list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value]


def _bins(name: str, value: Any) -> tuple[float, ...]:
    return check_bin_edges([_number(name, item) for item in _items(value)])


def _axes(name: str, value: Any) -> tuple[str, ...]:
    plural = (re.sub("(?<!s)$", "s", re.sub("y$", "ies", str(item).lower())) for item in _items(value))
    axes = tuple(_ALIASES.get(axis, axis) for axis in plural)
    if len(set(axes)) != len(axes) or not {"views", "detectors"} <= set(axes) <= set(AXES):
        raise InputError(
            f"{name} must list views, detectors and any of rows and channels, in order; got {brief(value)}"
        )
    return axes


def parse_selection(name: str, value: Any) -> slice | int:
    """A whole number, or a slice that may be written as in Python."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    if isinstance(value, slice):
        value = ":".join("" if part is None else str(part) for part in (value.start, value.stop, value.step))
    if isinstance(value, str):
        if re.fullmatch(r"-?\d{1,18}", text := value.strip("[] ")):
            return int(text)
        if re.fullmatch(r"(-?\d{1,18})?:(-?\d{1,18})?(:([1-9]\d{0,17})?)?", text):
            return slice(*(int(part) if part else None for part in text.split(":")))
    raise InputError(f"{name} must be a number or START:STOP[:STEP], counted from 0; got {brief(value)}")


def _angles(name: str, value: Any) -> Angles | Span | Path:
    if isinstance(value, Angles | Span):
        return value
    if isinstance(value, str) and (found := parse_range(value)) is not None:
        return found
    items = _items(value)
    if isinstance(value, os.PathLike) or (isinstance(value, str) and parse_number((*items, "")[0]) is None):
        return Path(value)
    if len(items) < 2 and not isinstance(value, list | tuple | np.ndarray):
        raise InputError(f"{name} must be a range such as 0:360, a list or a file; got {brief(value)}")
    return Angles(np.array([_number(name, parse_number(i) if isinstance(i, str) else i) for i in items]))


def _frames(name: str, value: Any) -> np.ndarray | tuple[str, ...]:
    """Numbers, or the names of files or datasets."""
    items = [value] if isinstance(value, str | os.PathLike) else value
    if isinstance(items, list | tuple) and items and all(isinstance(i, str | os.PathLike) for i in items):
        parsed = [parse_number(part) for item in items for part in _items(str(item))]
        if None in parsed or not parsed:
            return tuple(map(str, items))
        value = parsed
    try:
        return np.array(value, float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be numbers, or the names of files; got {brief(value)}") from error


def _table(name: str, value: Any) -> np.ndarray | Path:
    if isinstance(value, str | os.PathLike):
        return Path(value)
    try:
        return np.array(value, float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be a table of numbers, or its file; got {brief(value)}") from error


def _shifts(name: str, value: Any) -> np.ndarray | Path | str:
    return value if isinstance(value, str) and value == "auto" else _table(name, value)


def _entry(check: Callable[..., Any], **limits: Any) -> Any:
    return field(default=None, metadata={"check": lambda name, value: check(name, value, **limits)})


@dataclass(frozen=True, eq=False)
class Description:
    """None leaves a matter to the files. docs/your-own-scan.md explains each."""

    beam: str | None = _entry(check_choice, choices=("parallel", "fan", "curved", "cone", "curved-cone"))
    pitch: float | None = _entry(_number, above=0)
    source_to_axis: float | None = _entry(_number, above=0)
    source_to_detector: float | None = _entry(_number, above=0)
    offset: float | str | None = _entry(_offset)
    centre: float | None = _entry(_number)
    row_pitch: float | None = _entry(_number, above=0)
    row_offset: float | None = _entry(_number)
    roll: float | str | None = _entry(_offset)
    heights: Angles | Span | Path | None = _entry(_angles)
    angles: Angles | Span | Path | None = _entry(_angles)
    angle_lines: slice | int | None = _entry(parse_selection)
    angle_column: str | None = _entry(_column)
    angle_unit: str | None = _entry(check_choice, choices=("deg", "rad"))
    reverse: bool | None = _entry(check_flag)
    dataset: str | None = _entry(_text)
    axes: tuple[str, ...] | None = _entry(_axes)
    values: str | None = _entry(check_choice, choices=("counts", "transmission", "line-integrals"))
    flat: np.ndarray | tuple[str, ...] | None = _entry(_frames)
    dark: np.ndarray | tuple[str, ...] | None = _entry(_frames)
    bins: tuple[float, ...] | None = _entry(_bins)
    thresholds: bool | None = _entry(check_flag)
    rows: slice | int | None = _entry(parse_selection)
    views: slice | int | None = _entry(parse_selection)
    binning: int | None = _entry(check_count)
    rings: bool | None = _entry(check_flag)
    repair: bool | None = _entry(check_flag)
    vectors: np.ndarray | Path | None = _entry(_table)
    slant: float | None = _entry(_number)
    tilt: float | None = _entry(_number)
    lean: float | None = _entry(_number)
    axis_shift: float | None = _entry(_number)
    shifts: np.ndarray | Path | str | None = _entry(_shifts)
    alternate: int | None = _entry(check_count, most=16)
    line_up: bool | None = _entry(check_flag)
    top_first: bool | None = _entry(check_flag)

    def __post_init__(self) -> None:
        for each in fields(self):
            if (value := getattr(self, each.name)) is not None:
                object.__setattr__(self, each.name, each.metadata["check"](each.name, value))
        if self.offset is not None and self.centre is not None:
            raise InputError("offset and centre say the same thing; give only one")
        for name in _IN_VECTORS if self.vectors is not None else ():
            if (value := getattr(self, name)) is not None and value is not False and str(value) != "auto":
                raise InputError(f"vectors give the whole geometry; leave out {name}")
        if self.vectors is not None and self.beam not in (None, "cone"):
            raise InputError(f"vectors describe a cone with a flat detector, but beam is {self.beam}")

    @classmethod
    def of(cls, settings: dict[str, Any]) -> "Description":
        known = [each.name for each in fields(cls)]
        for name in (name for name in settings if name not in known):
            close = difflib.get_close_matches(name[:50], known, 1)
            advice = f"did you mean {close[0]}?" if close else f"there are {', '.join(known)}"
            raise InputError(f"{brief(name)} is not a setting of a scan; {advice}")
        return cls(**settings)
