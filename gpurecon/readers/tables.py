"""A table of numbers, and which of its columns only label the rows."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers.text import words_of
from gpurecon.readers.units import angle_unit_in, millimetres_in, name_and_unit

SUFFIXES = (".txt", ".csv", ".tsv")
_INDEX = re.compile(
    "(index|idx|id|i|n|no|nr|num|number|unnamed|step|frame|file|image|img|view|proj|projection|radiograph|"
    "line|stack|slab|vial|sample|scan|run|measurement)s?"
)
_CHANNEL = re.compile(r"(index|idx|no|nr|unnamed|bin|channel|energy|energies|kev|kv|kvp|threshold)s?")
_TOTAL = re.compile("totals?|sum|summe|gesamt")
_PIXELS = ("px", "pixel", "pixels", "cell", "cells")


def counts_up(column: np.ndarray) -> bool:
    """Whether this only numbers the rows."""
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())


def names_an_index(name: str) -> bool:
    return all(_INDEX.fullmatch(word) for word in words_of(name))


class Table(NamedTuple):
    values: np.ndarray  # (rows, columns)
    names: list[str]  # of the columns, if the header has one for each
    title: list[str]  # all the lines before the numbers
    texts: dict[str, list[str]]  # the columns that hold no numbers

    @property
    def columns(self) -> dict[str, np.ndarray]:
        return dict(zip(self.names, self.values.T, strict=True))

    def _keeping(self, kept: Sequence[bool]) -> "Table":
        return self._replace(values=self.values[:, kept], names=list(itertools.compress(self.names, kept)))

    def without_numbering(self) -> "Table":
        """A name such as I may be an element's, so it takes values that count up too."""
        names = self.names or [""] * self.values.shape[1]
        kept = [
            not (names_an_index(name) and (counts_up(own) or (len(name) > 1 and not (own % 1).any())))
            for name, own in zip(names, self.values.T, strict=True)
        ]
        return self._keeping(kept) if any(kept) else self

    def without_channel_labels(self, path: Path) -> "Table":
        """For a table with a row for each channel: without the columns that number or name the rows."""
        rows, columns = self.values.shape
        if columns == 1 and not counts_up(self.values[:, 0]) and not self.texts:
            return self
        for name in (name for name in self.names if columns > 2 and _TOTAL.fullmatch(name.lower())):
            raise InputError(f"{path}: the column {name} looks like a total; remove it")
        if self.names:
            kept = [
                bool(name)
                and not any(map(_CHANNEL.fullmatch, words_of(re.sub("(?i)ke[ _]?v", "kev", name))))
                and not (len(name) > 1 and name.isalpha() and names_an_index(name) and counts_up(own))
                for name, own in zip(self.names, self.values.T, strict=True)
            ]
        else:
            kept = [not (at == 0 and rows > 2 and counts_up(self.values[:, 0])) for at in range(columns)]
        if not any(kept) and self.names:
            raise InputError(f"{path} has no column of plain numbers beside {', '.join(self.names)}")
        return self._keeping(kept) if any(kept) else self

    def _in_order(self, order: Sequence[str]) -> "Table":
        """Unchanged, unless each of these patterns fits the name of a column of its own."""
        names = [" ".join(words_of(name_and_unit(name)[0])) for name in self.names]
        places = [at for pattern in order for at, name in enumerate(names) if re.fullmatch(pattern, name)]
        if len(order) != len(names) or sorted(places) != list(range(len(order))):
            return self
        return self._replace(values=self.values[:, places], names=[self.names[at] for at in places])

    def lengths_mm(self, path: Path, order: Sequence[str] = ()) -> np.ndarray:
        """With a row for each view: without the columns that number the rows or give their angles."""
        table = self
        if self.names:
            table = self.without_numbering()
            table = table._keeping([not (angle_unit_in(n) or "angle" in n.lower()) for n in table.names])
            table = table._in_order(order)
        elif len(self.values) > 2 and self.values.shape[1] > 1 and counts_up(self.values[:, 0]):
            table = self._replace(values=self.values[:, 1:])
        scales = []
        for name in table.names:
            unit = name_and_unit(name)[1]
            if unit.lower() in _PIXELS:
                raise InputError(f"{path}: the column {name} is in pixels; give it in mm")
            scales.append(millimetres_in(unit) or 1.0)
        return table.values * (scales or 1.0)
