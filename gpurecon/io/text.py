"""Text files as people save them: any usual encoding, line ending, separator and decimal mark."""

import codecs
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpurecon.errors import InputError
from gpurecon.files import check_readable, reading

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


def read_table(path: Path) -> Table:
    """Rows of numbers, below any title and header. `#` and `%` begin comments."""
    header: list[str] = []
    numbered: list[tuple[int, str]] = []
    for number, raw in enumerate(read_text(path).split("\n"), 1):
        line = re.split("[#%]", raw)[0].strip().strip("[]")
        fields = _fields(line, r",;|\s")
        if fields and (numbered or all(parse_number(field) is not None for field in fields)):
            numbered.append((number, line))
        elif not numbered and raw.strip(",; \t"):
            header.append(raw.strip("#% \t"))
    if not numbered:
        raise InputError(f"{path} has no line that holds only numbers")
    last = header[-1] if header else ""
    separator = _separator(path, [line for _, line in numbered], last)
    rows: list[list[float | None]] = []
    for number, line in numbered:
        rows.append([parse_number(field) for field in _fields(line, separator)])
        if None in rows[-1] or len(rows[-1]) != len(rows[0]):
            raise InputError(f"{path}, line {number}: expected {len(rows[0])} number(s), found {line[:60]!r}")
    splits = ([name.strip(' "') for name in _fields(last, marks)] for marks in (r";|\t", ",", r"\s"))
    names = next((split for split in splits if len(split) == len(rows[0])), [])
    return Table(np.array(rows, float), names, " ".join(header))
