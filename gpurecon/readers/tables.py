"""Tables of numbers in text files, with any usual separator and header."""

import csv
import itertools
import re
import statistics
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers.text import parse_number, read_text, words_of
from gpurecon.readers.units import angle_unit_in, millimetres_in

SUFFIXES = (".txt", ".csv", ".tsv")
_UNIT_ONLY = re.compile(r"\W*+(in )?(deg|degrees?|rad|radians?)?\W*+", re.IGNORECASE)
_COMMENT = "(?:%|#(?![A-Z/0]{1,9}[!?]|N/A))"  # a spreadsheet's error is none
_LIKE_A_VALUE = re.compile(r"[+-]?[.,]?\d\S*|[+-]?(nan|inf)|#?n/?a|#\w+[!?]|[?-]+", re.IGNORECASE)
_INDEX = re.compile(
    r"(index|idx|id|i|n|no|nr|num|number|unnamed|step|frame|file|image|img|view|proj|projection|radiograph)s?"
)
_CHANNEL = re.compile(r"(index|idx|no|nr|unnamed|bin|channel|energy|energies|kev|kv|kvp|threshold)s?")


def counts_up(column: np.ndarray) -> bool:
    """Whether this only numbers the rows."""
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())


def names_an_index(name: str) -> bool:
    return all(_INDEX.fullmatch(word) for word in words_of(name))


class Table(NamedTuple):
    values: np.ndarray  # (rows, columns)
    names: list[str]  # of the columns, if the header has one for each
    header: str  # all that stands before the numbers
    labels: list[str]  # of the rows, from the first column of text
    text_names: list[str]  # of the columns that are left out

    def without_channel_labels(self, path: Path) -> "Table":
        """For a table with a row for each channel: without the columns that number or name the rows."""
        rows, columns = self.values.shape
        if self.names:
            kept = [
                bool(name) and not any(map(_CHANNEL.fullmatch, words_of(re.sub("(?i)ke[ _]?v", "kev", name))))
                for name in self.names
            ]
        else:
            kept = [not (at == 0 and rows > 2 and counts_up(self.values[:, 0])) for at in range(columns)]
        if not any(kept) and not self.names:
            return self
        if not any(kept):
            raise InputError(f"{path} has no column of plain numbers beside {', '.join(self.names)}")
        return self._replace(values=self.values[:, kept], names=list(itertools.compress(self.names, kept)))

    def lengths_mm(self, path: Path, width: int) -> np.ndarray:
        """Of at most so many lengths: without the columns that number the rows or give angles."""
        names = self.names or [""] * self.values.shape[1]
        is_too_wide = len(names) > width
        kept = [
            not (
                counts_up(own) and names_an_index(name) and (name or (is_too_wide and at == 0) or width == 2)
            )
            and not angle_unit_in(name)
            and "angle" not in name.lower()
            for at, (name, own) in enumerate(zip(names, self.values.T, strict=True))
        ]
        scales = []
        for name in itertools.compress(names, kept):
            if {"px", "pixel", "pixels", "cell", "cells"} & set(words_of(name)[1:][-1:]) and width == 2:
                raise InputError(f"{path}: the column {name} is in pixels; give it in mm")
            scales.append(next(filter(None, map(millimetres_in, words_of(name)[1:])), 1.0))
        return self.values[:, kept] * scales


def _fields(line: str, separator: str) -> list[str]:
    return [field for field in re.findall(f'"[^"]*"|[^"{separator}]+', line) if field.strip(' \t"')]


def _separator(path: Path, lines: list[str], header: str) -> str:
    """A regular-expression class. A comma separates only where it cannot be the decimal mark."""
    bare = [re.sub('"[^"]*"', "0", line).strip(", ") for line in lines]
    text = "\n".join(bare)
    if all(re.search("[;\t]", line) for line in bare):
        return r";\t"
    if all("," in line and _words(line) for line in bare):  # text may have spaces in it
        return ","
    if "." in text or re.search(r",\s|,[+-]|,\d+,", text.replace("\n", "|")):
        return r",;|\s"
    if len(lines) < 2 or not all(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", line) for line in bare):
        return r";|\s"
    names = header.split(",")
    if len(names) == 2 and not _UNIT_ONLY.fullmatch(names[1]):
        return ","
    whole, rest = np.array([line.split(",") for line in bare], float).T
    if counts_up(whole) and np.ptp(rest):
        raise InputError(
            f"{path}: {lines[-1]!r} may be two columns or one number with a decimal comma; "
            "add a header such as index,angle, or use decimal points"
        )
    return r";|\s"


def _words(line: str) -> int | None:
    """How many of a line's fields are not numbers; None if it has no number."""
    numbers = [parse_number(field) for field in _fields(line, r",;|\s")]
    return numbers.count(None) if numbers.count(None) < len(numbers) else None


def _names(header: list[str], columns: int) -> list[str]:
    """From the header's last line, or from the one before if the last only gives units."""
    for marks, depth in ((r";|\t", 2), (",", 2), (r"\s", 1)):
        for line in header[-depth:]:
            names = [name.strip(' "') for name in _fields(line, marks)]
            if len(names) == columns - 1 and re.match(f'(""|)[{marks}]', line):  # pandas leaves one empty
                return ["", *names]
            if len(names) == columns:
                return names
    return []


def _is_spoiled_row(line: str, row: str) -> bool:
    """Whether `line` has the cells of `row`, and a number as one of them."""
    mark = next((mark for mark in "\t;|," if mark in row), "\n")
    cells = line.split(mark)
    return len(cells) == len(row.split(mark)) > 1 and any(parse_number(cell) is not None for cell in cells)


def read_table(path: Path) -> Table:
    return parse_table(path, read_text(path))


def parse_table(path: Path, text: str) -> Table:
    """Rows of numbers, below any title and header. `#` and `%` begin comments. Text columns are left out."""
    raw = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(",; \t")]
    lines = [(number, re.split(rf"(?:^|\s){_COMMENT}", line)[0].strip().strip("[]")) for number, line in raw]
    words = [_words(line) for _, line in lines]
    if not (counts := [count for count in words if count is not None]):
        raise InputError(f"{path} has no numbers")
    usual_words = statistics.mode(reversed(counts))
    start = next(at for at, count in enumerate(words) if count is not None and count <= usual_words)
    header = [line.lstrip("#% ").rstrip("#% \t") for _, line in raw[:start]]
    body = [(number, line) for number, line in lines[start:] if line]
    separator = _separator(path, [line for _, line in body], header[-1] if header else "")
    # A first row with a bad value must not pass for a header.
    above = lines[start - 1] if start else (0, "")
    width = len(_fields(body[0][1], separator))
    if (
        len(_fields(above[1], separator)) == width
        and (words[start - 1] is not None if width > 1 else _LIKE_A_VALUE.fullmatch(above[1]))
    ) or _is_spoiled_row(above[1], body[0][1]):
        body.insert(0, above)
    cells = [_fields(line, separator) for _, line in body]
    rows = [list(map(parse_number, own)) for own in cells]
    usual = statistics.mode(tuple(value is not None for value in row) for row in rows)
    for (number, line), row in zip(body, rows, strict=True):
        if tuple(value is not None for value in row) != usual or not any(usual):
            raise InputError(
                f"{path}, line {number}: expected {sum(usual) or 1} number(s), found {line[:60]!r}"
            )
    every = _names(header, len(usual))
    names, others = (
        [name for name, own in zip(every, usual, strict=False) if own is kind] for kind in (True, False)
    )
    labels = [] if all(usual) else [own[usual.index(False)].strip(' "') for own in cells]
    return Table(_finite(path, np.array(rows, float)[:, usual]), names, " ".join(header), labels, others)


def _finite(path: Path, values: np.ndarray) -> np.ndarray:
    if not (np.abs(values) < 1e30).all():
        raise InputError(f"{path} has a number of over 1e30")
    return values


def _cells(path: Path, line: str, mark: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True))]
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}") from error


def read_columns(path: Path) -> dict[str, np.ndarray]:
    """The columns of numbers in a table that has a header, by name. A name may hold digits and spaces."""
    return read_columns_and_texts(path)[0]


def read_columns_and_texts(path: Path) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
    raw = enumerate(read_text(path).split("\n"), 1)
    lines = [(number, line) for number, line in raw if line.strip(",; \t") and line != "sep=" + line[-1]]
    data = {at: line for at, (_, line) in enumerate(lines) if not re.match(rf"\s*{_COMMENT}", line)}
    if not data:
        raise InputError(f"{path} has no numbers")
    mark = next(
        (mark for mark in "\t;,|" if sum(mark in line for line in data.values()) > len(data) / 2), " "
    )
    rows = [(number, _cells(path, line, mark)) for number, line in lines]
    numeric = [(at, rows[at][1]) for at in data]
    width = statistics.mode(sum(map(bool, cells)) for _, cells in reversed(numeric))
    first = next(at for at, (_, cells) in enumerate(rows) if sum(map(bool, cells)) >= width)
    body = [rows[at] for at, _ in numeric if at > first]
    columns = {}
    texts = {}
    for index, name in enumerate(name.lstrip("#% ").rstrip("# ") for name in rows[first][1]):
        cells = [own[index] if index < len(own) else "" for _, own in body]
        values = [parse_number(cell) for cell in cells]
        if values.count(None) == len(values):
            texts[name] = cells
            continue
        if None in values:
            at = values.index(None)
            raise InputError(f"{path}, line {body[at][0]}: {name} is {cells[at]!r}, which is not a number")
        if name in columns:
            raise InputError(f"{path} has two columns named {name!r}")
        columns[name] = _finite(path, np.array(values, float))
    if not columns or any(any(cells[len(rows[first][1]) :]) for _, cells in body):
        raise InputError(f"{path} needs a header with a name for each column, and rows of numbers below it")
    return {name: values for name, values in columns.items() if name or not counts_up(values)}, texts
