"""What a reconstruction gives."""

from dataclasses import dataclass, field
from typing import Any

from gpurecon.geometry import Geometry, Grid
from gpurecon.methods import Method
from gpurecon.methods.loop import Record


@dataclass(frozen=True, eq=False)
class Result:
    """`image` is (channels, rows, columns) in 1/mm; a stack of slices adds a leading axis.

    `method` has every value filled in: given back to `reconstruct`, it gives the same image.
    `history` has one record for each iteration; for a stack, of the slice that chose the settings.
    """

    image: Any = field(repr=False)
    method: Method
    history: list[Record] = field(repr=False)
    grid: Grid
    geometry: Geometry = field(repr=False)
    backend: str
    bin_edges_kev: tuple[float, ...] | None = None
    channel_names: tuple[str, ...] | None = None
    slice_spacing: float | None = None
