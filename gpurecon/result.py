"""What a reconstruction gives."""

from dataclasses import dataclass, field
from typing import Any

from gpurecon.geometry import Geometry, Grid
from gpurecon.methods import Method
from gpurecon.notebook import Shown
from gpurecon.solver.loop import Record


@dataclass(frozen=True, eq=False, repr=False)
class Result(Shown):
    """What `gr.reconstruct` returns.

    image: ([slices,] channels, rows, columns) in 1/mm, of the same kind as the scan's arrays.
    method: with every value filled in. Given back to `reconstruct`, it gives the same image.
    history: one record for each iteration; for a stack, of the slice that chose the settings.
    grid, geometry, backend: those that were used. The rest are the scan's labels.
    length_unit: if it is "cell", the pitch was not known, and a detector cell stands for the mm.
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
    notes: tuple[str, ...] = field(default=(), repr=False)
    length_unit: str = "mm"

    def held_array(self) -> Any:
        return self.image

    def __repr__(self) -> str:
        unit = self.length_unit
        shape = tuple(self.image.shape)
        pixel = f"pixels of {self.grid.pixel or 1:.4g} {unit}"
        return f"Result({shape} in 1/{unit}, {pixel}; {self.method.name} on {self.backend})"
