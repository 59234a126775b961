"""The one parser of tables in text files. What might be a spoiled row is refused, and never dropped."""

import csv
import re
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers.tables import Table, counts_up
from gpurecon.readers.text import parse_number, read_text, words_of
from gpurecon.readers.units import is_only_a_unit

_SPREADSHEET_ERROR = r"#(?:[¡¿]?[^\W\d_a-z][^\Wa-z]*+(?:/0)?[!?]|N/?[ABDV]\b|#{2,}(?=[,;\t|]))"
_COMMENT = re.compile(rf"^\s*%|(?<=\d\s)\s*%|(?:^|(?<=\s))(?!{_SPREADSHEET_ERROR})#")
_NO_VALUE = re.compile(
    rf"(?i:[+-]?(nan|inf(inity)?)|n/?a|n\.a\.|null|none|error|missing|true|false)|[?–—-]+|{_SPREADSHEET_ERROR}|#+"
)
_MISTYPED = re.compile(r"(?=.*\d)[~≈<>+-]?[\dO.,]+[?*]?")
_TOTAL = re.compile(r"(sub)?totals?|sum|summe|gesamt|mean|average|avg|mittelwert|median|std|stdev")
_WORD_AND_VALUE = re.compile(r"[^\W\d]+\.? [+-]?\d+[.,]\d+")
_REMARKS = re.compile("(?i)note|comment|remark|descr|name|bemerk|kommentar")
_SPACE = " "


class _Line(NamedTuple):
    number: int
    text: str  # without its comment
    whole: str  # without the marks of a comment


def _lines(text: str) -> list[_Line]:
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip(',; \t|"') and not re.fullmatch(r'"?sep=."?|[-|:+ ]*---[-|:+ ]*\|', line):
            if re.match(r"\s*#[,;\t]\w", line):  # a column that is named #
                line = line.replace("#", "no", 1)
            content = _COMMENT.split(line, 1)[0].strip(" ")
            if parse_number(content.strip("[]\t").split(",")[0].split(" ")[0]) is not None:
                content = content.strip("[]")
            is_comment = not content.strip()
            lines.append(
                _Line(number, "" if is_comment else content, line.strip("#% " if is_comment else "# "))
            )
    return lines


def _has_number(line: str) -> bool:
    return any(parse_number(field) is not None for field in re.split(r"[,;|\s]", line))


def _mark(path: Path, lines: list[_Line]) -> str:
    """What separates the cells. A comma does so only where it cannot be the decimal mark."""
    first = next(at for at, line in enumerate(lines) if _has_number(line.text))
    rows = [
        re.sub('"[^"]*"', "0", line.text).lstrip().rstrip(", \t") for line in lines if _has_number(line.text)
    ]
    rows = rows[len(rows) // 2 :] if len(rows) > 4 else rows  # clear of any title
    for mark in "\t;|":
        if 2 * sum(mark in row for row in rows) >= len(rows):
            return mark
    ends_empty = lines[-1].text.endswith(",") and not any(re.search(r"[,\s]", row) for row in rows)
    if ends_empty or any(row.startswith(",") for row in rows):
        return ","
    if 2 * sum("," in row for row in rows) < len(rows):
        return _SPACE
    fields = [field for row in rows[-3:] for field in row.split() if "," in field]
    if not all(re.fullmatch(r"[+−–-]?\d+,\d+([eE][+-]?\d+)?°?", field) for field in fields):
        return ","
    headers = [line.whole for line in lines[: first + 1] if re.search(r"[^\W\d]", line.whole)]
    names = headers[-1].rstrip(",").split(",") if headers else []
    if len(names) == 2 and not is_only_a_unit(names[1]) and rows[-1].count(",") == 1:
        return ","
    pairs = [line.text.strip(", ").split(",") for line in lines if re.fullmatch(r"\d+,\d+,* *", line.text)]
    if len(pairs) > 1 and len(pairs) >= len(rows):
        whole, rest = np.array(pairs, float).T
        if counts_up(whole) and np.ptp(rest):
            raise InputError(
                f"{path}: {rows[-1]!r} may be two columns or one number with a decimal comma; "
                "add a header such as index,angle, or use decimal points"
            )
    return _SPACE


def _cells(path: Path, line: str, mark: str) -> list[str]:
    """Empty cells keep their places."""
    if mark == _SPACE:
        glued = re.findall(r'"[^"]*"|[^\s"]+(?: +[(\[][^\d)\]]*+[)\]])?', line.strip(",; \t"))
        return [cell.strip('"') for cell in glued]
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])]
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}") from error
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numeric_places(cells: Sequence[str]) -> tuple[int, ...]:
    return tuple(at for at, cell in enumerate(cells) if parse_number(cell) is not None)


def _is_like_a_value(cell: str) -> bool:
    """A name may hold digits too, as I0 or 'scan 7' does."""
    if _NO_VALUE.fullmatch(cell) or parse_number(cell) is not None:
        return True
    rest = re.sub(r"\d+([.,]\d*)?", " ", cell)
    is_name = re.fullmatch(r"[^\W\d]+[ _]?\d+", cell) and not is_only_a_unit(rest)
    is_near_a_number = is_only_a_unit(rest) or len("".join(words_of(rest))) <= 3
    return rest != cell and not is_name and is_near_a_number


def _is_spoiled_row(cells: Sequence[str], usual: tuple[int, ...], width: int, *, has_header: bool) -> bool:
    own = [cells[at] for at in usual if at < len(cells)]
    if len(cells) > width or not own:
        return False
    if len(cells) < width and (width > 2 * len(cells) or not has_header):  # a title, unless it is all numbers
        return all(parse_number(cell) is not None for cell in cells if cell) and len(cells) > width / 2
    if width == 1:
        return _is_like_a_value(own[0])
    has_number = any(parse_number(cell) is not None for cell in own)
    return has_number or all(_NO_VALUE.fullmatch(cell) or _MISTYPED.fullmatch(cell) for cell in own)


def _names(path: Path, above: list[_Line], mark: str, width: int) -> list[str]:
    """From the last line that has one for each column. A line of units adds to the names above it."""

    def names_in(line: _Line) -> list[str]:
        if width == 1:
            return [line.whole.strip(' ",;\t')]
        marks: tuple[str, ...] = (mark, "\t", ",", ";", _SPACE)
        if mark != _SPACE and line.text.count(mark) >= width - 1:  # then they are apart as the numbers are
            marks = (mark,)
        ways = [*(_cells(path, line.whole, own) for own in marks), re.split(r"\s{2,}", line.whole.strip())]
        if 0 < len(ways[0]) < width and line.whole.count(mark) == width - 1:  # the last have no unit
            ways.append(ways[0] + [""] * (width - len(ways[0])))
        return next((cells for cells in ways if len(cells) == width), [])

    candidates = [names_in(line) for line in above[-3:]]
    last = next((at for at in reversed(range(len(candidates))) if candidates[at]), None)
    if last is None:
        return []
    names = candidates[last]
    if last and candidates[last - 1] and all(is_only_a_unit(name) for name in names):
        pairs = zip(candidates[last - 1], (unit.strip("()[]- ") for unit in names), strict=True)
        return [f"{name} ({unit})" if unit else name for name, unit in pairs]
    return names


def _check_no_total(path: Path, table: Table, last: _Line) -> None:
    values = table.values
    is_named = any(_TOTAL.fullmatch(" ".join(words_of(cells[-1]))) for cells in table.texts.values())
    sums = values[:-1].sum(axis=0)
    is_even = len(values) < 4 or np.allclose(np.diff(values, 2, axis=0), 0, atol=1e-3 * np.abs(values).max())
    is_sum = (
        sums.all() and np.allclose(values[-1], sums, rtol=1e-4) and (values[:-1] > 0).sum(axis=0).min() > 2
    )
    if len(values) > 1 and (is_named or (is_sum and not is_even)):
        raise InputError(f"{path}, line {last.number}: {last.text[:60]!r} looks like a total; remove it")


def _refuse(path: Path, line: _Line, numbers: int, cell: str = "") -> InputError:
    return InputError(
        f"{path}, line {line.number}: expected {numbers} number(s), found {(line.text or line.whole)[:60]!r}"
        + cell
    )


def _parsed(path: Path, lines: list[_Line], mark: str, *, named: bool) -> Table:
    rows = {line: _cells(path, line.text, mark) for line in lines if line.text}
    places = {line: _numeric_places(cells) for line, cells in rows.items()}
    if not any(places.values()):
        raise InputError(f"{path} has no plain numbers; a cell is like {next(reversed(rows)).text[:40]!r}")
    usual = statistics.mode(filter(None, reversed(places.values())))
    start = next(at for at, line in enumerate(lines) if places.get(line) == usual)
    body = [line for line in lines[start:] if line.text]
    width = max(len(rows[line]) for line in body)

    header = rows.get(lines[start - 1], []) if start else []
    if mark != _SPACE and width < len(header) == body[0].text.count(mark) + 1:
        width = len(header)
    names = _names(path, lines[:start], mark, width)
    if named and not names and len(body) > 1 and 0 not in places[body[0]]:
        names = rows[body.pop(0)]
    above = [line for line in lines[:start] if line.text][-1:]
    has_header = bool(above and _names(path, lines[: lines.index(above[0])], mark, width)) and width > 1
    for line in above:
        if named and not has_header:  # a header's first name is no number
            is_spoiled = len(rows[line]) >= width and 0 in places[line]
        else:
            is_spoiled = _is_spoiled_row(rows[line], usual, width, has_header=has_header)
        is_below_title = width == 1 and any(each.text for each in lines[: lines.index(line)])
        if is_spoiled or (is_below_title and _WORD_AND_VALUE.fullmatch(line.text)):
            raise _refuse(path, line, len(usual))
    for line in lines[start:]:
        if line.text and places[line] != usual:
            at = min(set(places[line]) ^ set(usual))
            raise _refuse(path, line, len(usual), f", in the column {names[at]}" if at < len(names) else "")
        if not line.text and not line.whole and line.number < body[-1].number and width == 1:
            raise _refuse(
                path, line._replace(whole="#"), 1
            )  # as a spreadsheet shows a number that is too wide

    values = np.array([[parse_number(rows[line][at]) for at in usual] for line in body], float)
    if not (np.abs(values) < 1e30).all():
        raise InputError(f"{path} has a number of over 1e30")
    columns = {
        at: [(*rows[line], *[""] * width)[at] for line in body] for at in range(width) if at not in usual
    }
    for at, own in columns.items():
        if len(names) == width and names[at] and not any(own) and not _REMARKS.search(names[at]):
            raise InputError(f"{path}: the column {names[at]} is empty; fill it or remove it")
    table = Table(
        values=values,
        names=[names[at] for at in usual] if len(names) == width else [],
        title=[line.whole for line in lines[:start]],
        texts={
            names[at] if len(names) == width else f"column {at}": own
            for at, own in columns.items()
            if any(own)
        },
    )
    _check_no_total(path, table, body[-1])
    return table


def parse_table(path: Path, text: str, *, named: bool = False) -> Table:
    """Rows of numbers, below any title and header. `#` and `%` begin comments.

    A `named` table must have a header, whose names may then be numbers.
    """
    lines = _lines(text)
    if not any(_has_number(line.text) for line in lines):
        raise InputError(f"{path} has no numbers")
    mark = _mark(path, lines)
    try:
        table = _parsed(path, lines, mark, named=named)
    except InputError:
        if named or mark != "\t" or "\t\t" not in text:
            raise
        aligned = [line._replace(text=re.sub("\t+", "\t", line.text.strip())) for line in lines]
        table = _parsed(path, aligned, mark, named=named)
    if named and not table.names:
        raise InputError(f"{path} needs a header with a name for each column, and rows of numbers below it")
    for name in (name for name in table.names if named and name and table.names.count(name) > 1):
        raise InputError(f"{path} has two columns named {name!r}")
    return table


def read_table(path: Path, *, named: bool = False) -> Table:
    return parse_table(path, read_text(path), named=named)


def read_matrix_table(path: Path, fit_as_names: Callable[[np.ndarray], bool]) -> Table:
    """Its header may be a word or nothing, and then numbers that `fit_as_names`."""
    try:
        return read_table(path)
    except InputError as error:
        try:
            table = read_table(path, named=True)
        except InputError:
            raise error from None
        if not fit_as_names(np.array([parse_number(name) for name in table.names[1:] or "x"], float)):
            raise
        return table
