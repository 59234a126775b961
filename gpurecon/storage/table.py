"""Tables as CSV, for spreadsheets."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

from gpurecon.errors import plain_text
from gpurecon.storage.writing import new_file


def as_text(cell: str) -> str:
    """A spreadsheet takes what begins so as a formula, unless an apostrophe comes first."""
    cell = plain_text(cell)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) or cell[:1] in ("\t", "\r") else cell


def write(rows: Sequence[Sequence[str]], path: Path, overwrite: bool) -> None:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    content = text.getvalue()
    with new_file(path, overwrite) as file:
        file.write(content.encode("ascii" if content.isascii() else "utf-8-sig"))  # Excel needs the mark
