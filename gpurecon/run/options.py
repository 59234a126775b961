"""What a run is told, and what it tells."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from gpurecon.arrays import Array
from gpurecon.methods import Method
from gpurecon.solver.loop import Record

OnFit: TypeAlias = Callable[[float], None]


@dataclass(frozen=True)
class Progress:
    """What a callback is given after each iteration. The callback returns True to stop.

    iteration: counted from 1.
    change: the RMS change of the image in this iteration, over its RMS.
    seconds: since the first iteration began.
    """

    iteration: int
    change: float
    seconds: float
    _image: Callable[[], Any] = field(repr=False)

    @property
    def image(self) -> Any:
        """A copy of the current image, like `Result.image`."""
        return self._image()


class Options(NamedTuple):
    """The arguments of `reconstruct` that say how to run."""

    backend: str = "auto"
    callback: Callable[[Progress], Any] | None = None
    checkpoint: str | os.PathLike[str] | None = None
    threads: int | None = None
    projector: str = "native"
    progress: bool = True
    for_maps: bool = False
    checked: bool = True  # whether to look for what may be wrong
    on_fit: OnFit | None = None  # is given the residual over the noise
    start: Array | None = None
    piece: bool = False  # of a streamed volume: its grid has been fitted, and its slices are one problem


class Solved(NamedTuple):
    image: Array
    method: Method
    history: list[Record]
    warnings: dict[str, str]  # by their kinds
    notes: tuple[str, ...] = ()
