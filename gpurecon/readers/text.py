"""Text files as people save them: any usual encoding, line ending and decimal mark."""

import codecs
import re
import unicodedata
from pathlib import Path

from gpurecon.errors import InputError
from gpurecon.storage.reading import check_readable, reading

MAX_TEXT_BYTES = 2**26
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")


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
            text = data.decode(encoding) if encoding else data.decode("cp1252", "replace")
    if "\0" in (text := re.sub("(?m)(?<!\0)\0++(?=\r?$)", "", text)):  # fixed-width exports pad lines so
        raise InputError(f"{path} is not a text file")
    return re.sub("\r{1,2}\n|\r", "\n", re.sub("[\ufeff\u200b\x1a]", "", text)).replace("\u00a0", " ")


def parse_number(text: str) -> float | None:
    text = unicodedata.normalize("NFKC", text.strip(" \t\"'°"))
    text = re.sub("[−‐‒–]", "-", text)  # as word processors write a minus
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def check_not_grouped(name: str, text: str) -> None:
    """Where one value stands alone, nothing tells a decimal comma from one that marks thousands."""
    if _GROUPED.fullmatch(text := text.strip(" \t\"'")):
        raise InputError(
            f"{name} is {text[:40]}, in which a comma may mark thousands or decimals; write it without a "
            "comma, or with a decimal point"
        )


def words_of(text: str) -> list[str]:
    """In lower case, without digits. A capital after a small letter begins a word."""
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z][a-z])", " ", text).lower())
