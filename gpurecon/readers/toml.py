"""A scan's description in a TOML file."""

import re
import tomllib
from pathlib import Path
from typing import Any

from gpurecon.errors import InputError, one_line
from gpurecon.readers.description import Description
from gpurecon.readers.patterns import exists, expand
from gpurecon.readers.text import check_not_grouped, read_text

_DECIMAL_COMMA = re.compile(r"\s*+([+-]?\d++,\d++(?:[eE][+-]?\d+)?)\s*+(?:#.*)?")


def _mended(line: str) -> str:
    """With what word processors and decimal commas do to a line undone."""
    key, _, value = line.partition("=")
    if not (number := _DECIMAL_COMMA.fullmatch(value)):
        return re.sub("[“”]", '"', line)
    check_not_grouped(key.strip(), number[1])
    return f"{key}= {number[1].replace(',', '.')}"


def _document(text: str) -> dict[str, Any]:
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads("\n".join(map(_mended, text.split("\n"))))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        advice = "; write a name with backslashes between single quotes" * ("\\" in text)
        raise InputError(f"this is not valid TOML: {one_line(error)[:200]}{advice}") from error


def _settings(document: dict[str, Any]) -> dict[str, Any]:
    """Tables only group the settings."""
    settings: dict[str, Any] = {}
    for key, value in document.items():
        for written, each in value.items() if isinstance(value, dict) else [(key, value)]:
            if settings.setdefault(name := written.lower().replace("-", "_"), each) not in (each,):
                raise InputError(f"{name} is given twice, with different values; keep one")
    return settings


def read_description(path: Path) -> tuple[list[Path], dict[str, Any]]:
    """The files that a description lists, and its settings. Names are relative to its folder."""
    text = read_text(path)
    try:
        settings = _settings(_document(text))
        if settings.pop("format_version", 1) != 1:
            raise InputError("its format_version is other than 1; upgrade gpurecon")
        files = settings.pop("files", [])
        files = [files] if isinstance(files, str) else files
        if not isinstance(files, list) or not all(isinstance(name, str) for name in files):
            raise InputError("files must be a list of names")
        checked = Description.of(settings)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error

    def located(name: str | Path) -> Path:
        place = path.parent / name
        if not exists(place) and exists(windows := path.parent / str(name).replace("\\", "/")):
            return windows
        return Path(name) if str(name).startswith("~/") else place

    def beside(name: str | Path) -> str:
        """What is not there may name a dataset, but never a file in the working folder."""
        place = located(name)
        return str(place if exists(expand(place)[0]) or exists(expand(name)[0]) else name)

    for part in ("angles", "heights", "vectors", "shifts"):
        if isinstance(listed := getattr(checked, part), Path):
            settings[part] = Path(beside(listed))
    for part in ("flat", "dark"):
        if isinstance(names := getattr(checked, part), tuple):
            settings[part] = names if names == ("air",) else tuple(map(beside, names))
    return [found for name in files for found in expand(located(name))], settings
