"""What preparation found wrong with a scan."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Repairs:
    """Columns, views and channels count from 0. A column is listed if it is bad in any channel or slice."""

    dead_columns: tuple[int, ...] = ()
    hot_columns: tuple[int, ...] = ()
    empty_channels: tuple[int, ...] = ()
    non_finite: int = 0  # single readings that were NaN or infinite
    outliers: int = 0  # single readings far from their neighbours
    zero_counts: int = 0  # readings with no photons, kept with little weight
    masked: int = 0  # all readings that were given no weight and filled in
    dead_rows: tuple[int, ...] = ()  # of a cone's detector
    blank_views: tuple[int, ...] = ()
    rescaled_views: tuple[int, ...] = ()  # whose open beam, as the air shows it, is not the flat's

    def __bool__(self) -> bool:
        return self != Repairs()

    def __add__(self, other: "Repairs") -> "Repairs":
        pairs = zip(astuple(self), astuple(other), strict=True)
        joined: list[Any] = [tuple(sorted({*a, *b})) if isinstance(a, tuple) else a + b for a, b in pairs]
        return Repairs(*joined)

    def among(self, channels: Sequence[int], views: Sequence[int]) -> "Repairs":
        """For a scan of which these were the channels and views."""
        return replace(
            self,
            empty_channels=tuple(channels[each] for each in self.empty_channels),
            blank_views=tuple(views[each] for each in self.blank_views),
            rescaled_views=tuple(views[each] for each in self.rescaled_views),
        )

    def __str__(self) -> str:
        listed = {
            "dead columns": self.dead_columns,
            "dead rows": self.dead_rows,
            "hot columns": self.hot_columns,
            "empty channels": self.empty_channels,
            "blank views": self.blank_views,
            "views scaled by their air": self.rescaled_views,
        }
        counted = {
            "non-finite readings": self.non_finite,
            "outliers": self.outliers,
            "zero counts": self.zero_counts,
            "readings masked in all": self.masked,
        }
        parts = [f"{name}: {len(at)} ({_first_few(at)})" for name, at in listed.items() if at]
        parts += [f"{name}: {count}" for name, count in counted.items() if count]
        return "; ".join(parts) or "nothing to repair"


def _first_few(indices: tuple[int, ...]) -> str:
    return ", ".join(map(str, indices[:8])) + (", …" if len(indices) > 8 else "")
