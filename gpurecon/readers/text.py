"""Text files as people save them: any usual encoding, line ending, separator and decimal mark."""

import codecs
import csv
import itertools
import re
import statistics
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpurecon.errors import InputError
from gpurecon.storage.reading import check_readable, reading

MAX_TEXT_BYTES = 2**26
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_UNIT_ONLY = re.compile(r"\W*(in )?(deg|degrees?|rad|radians?)?\W*", re.IGNORECASE)


def read_text(path: Path) -> str:
    with reading(check_readable(path), "text"):
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(f"{path} is over the limit of {MAX_TEXT_BYTES:,} bytes for a text file")
        data = path.read_bytes()
        encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
        if encoding is None and 0 in data[:2]:
            encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            text = data.decode(encoding or "cp1252")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return re.sub("\r+\n|\r", "\n", re.sub("[\ufeff\u200b\x1a]", "", text)).replace("\u00a0", " ")


def parse_number(text: str) -> float | None:
    text = unicodedata.normalize("NFKC", text.strip(" \t\"'°")).replace("−", "-")
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def counts_up(column: np.ndarray) -> bool:
    """Whether this only numbers the rows."""
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())


class Table(NamedTuple):
    values: np.ndarray  # (rows, columns)
    names: list[str]  # of the columns, if the header has one for each
    header: str  # all that stands before the numbers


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
    if len(lines) < 2 or not all(re.fullmatch(r"[+-]?\d+,\d+", line) for line in bare):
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
            if len(names := _fields(line, marks)) == columns:
                return [name.strip(' "') for name in names]
    return []


def read_table(path: Path) -> Table:
    """Rows of numbers, below any title and header. `#` and `%` begin comments. Text columns are left out."""
    raw = [
        (number, line) for number, line in enumerate(read_text(path).split("\n"), 1) if line.strip(",; \t")
    ]
    lines = [(number, re.split(r"(?:^|\s)[#%]", line)[0].strip().strip("[]")) for number, line in raw]
    words = [_words(line) for _, line in lines]
    if not (counts := [count for count in words if count is not None]):
        raise InputError(f"{path} has no numbers")
    usual_words = statistics.mode(reversed(counts))
    start = next(at for at, count in enumerate(words) if count is not None and count <= usual_words)
    header = [line.strip("#% \t") for _, line in raw[:start]]
    body = [(number, line) for number, line in lines[start:] if line]
    separator = _separator(path, [line for _, line in body], header[-1] if header else "")
    # A first row with a bad value must not pass for a header.
    above = lines[start - 1] if start and words[start - 1] is not None else (0, "")
    if len(_fields(above[1], separator)) == len(_fields(body[0][1], separator)) > 1:
        body.insert(0, above)
    rows = [[parse_number(field) for field in _fields(line, separator)] for _, line in body]
    usual = statistics.mode(tuple(value is not None for value in row) for row in rows)
    for (number, line), row in zip(body, rows, strict=True):
        if tuple(value is not None for value in row) != usual or not any(usual):
            raise InputError(
                f"{path}, line {number}: expected {sum(usual) or 1} number(s), found {line[:60]!r}"
            )
    names = list(itertools.compress(_names(header, len(usual)), usual))
    return Table(np.array(rows, float)[:, usual], names, " ".join(header))


def read_columns(path: Path) -> dict[str, np.ndarray]:
    """The columns of numbers in a table that has a header, by name. A name may hold digits and spaces."""
    raw = enumerate(read_text(path).split("\n"), 1)
    lines = [(number, line) for number, line in raw if line.strip(",; \t") and line != "sep=" + line[-1]]
    if not (data := [line for _, line in lines if not re.match(r"\s*(%|#(?![A-Z/0]+[!?]|N/A))", line)]):
        raise InputError(f"{path} has no numbers")
    mark = next((mark for mark in "\t;,|" if sum(mark in line for line in data) > len(data) / 2), " ")
    rows = [
        (number, [cell.strip() for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True))])
        for number, line in lines
    ]
    numeric = [(at, cells) for at, (_, cells) in enumerate(rows) if lines[at][1] in data]
    width = statistics.mode(sum(map(bool, cells)) for _, cells in reversed(numeric))
    first = next(at for at, (_, cells) in enumerate(rows) if sum(map(bool, cells)) >= width)
    body, columns = [rows[at] for at, _ in numeric if at > first], {}
    for index, name in enumerate(name.strip("#% ") for name in rows[first][1]):
        cells = [own[index] if index < len(own) else "" for _, own in body]
        values = [parse_number(cell) for cell in cells]
        if values.count(None) == len(values):
            continue
        if None in values:
            at = values.index(None)
            raise InputError(f"{path}, line {body[at][0]}: {name} is {cells[at]!r}, which is not a number")
        if name in columns:
            raise InputError(f"{path} has two columns named {name!r}")
        columns[name] = np.array(values, float)
    if not columns or any(any(cells[len(rows[first][1]) :]) for _, cells in body):
        raise InputError(f"{path} needs a header with a name for each column, and rows of numbers below it")
    return {name: values for name, values in columns.items() if name or not counts_up(values)}
