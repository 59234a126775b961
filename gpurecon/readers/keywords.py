"""The settings of a scan as keyword arguments, for editors and type checkers."""

import inspect
from collections.abc import Callable
from typing import Any, Literal, TypedDict, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


class ScanSettings(TypedDict, total=False):
    """docs/your-own-scan.md explains each."""

    beam: Literal["parallel", "fan", "curved", "cone", "curved-cone"] | None
    pitch: float | None
    source_to_axis: float | None
    source_to_detector: float | None
    offset: float | Literal["auto"] | None
    centre: float | None
    row_pitch: float | None
    row_offset: float | None
    roll: float | Literal["auto"] | None
    heights: Any
    angles: Any
    angle_lines: slice | int | str | None
    angle_column: int | str | None
    angle_unit: Literal["deg", "rad"] | None
    reverse: bool | None
    dataset: str | None
    axes: Any
    values: Literal["counts", "transmission", "line-integrals"] | None
    flat: Any
    dark: Any
    bins: Any
    thresholds: bool | None
    rows: slice | int | str | None
    views: slice | int | str | None
    binning: int | None
    rings: bool | None
    repair: bool | None
    vectors: Any
    slant: float | None
    tilt: float | None
    lean: float | None
    axis_shift: float | None
    shifts: Any
    alternate: int | None
    line_up: bool | None
    top_first: bool | None


def listing_settings(function: Function) -> Function:
    """So that `help` and a notebook's completion name the settings too."""
    signature = inspect.signature(function)
    *before, rest = signature.parameters.values()
    named = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in ScanSettings.__annotations__.items()
    ]
    function.__signature__ = signature.replace(parameters=[*before, *named, rest])  # type: ignore[attr-defined]
    return function
