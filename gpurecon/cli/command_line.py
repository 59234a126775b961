"""A command that is put together from parts, as a panel does."""

import os
import shlex
import subprocess
from dataclasses import dataclass
from typing import Any

import typer

from gpurecon.cli import app, options
from gpurecon.errors import InputError
from gpurecon.geometry import Grid

_GRID_FLAGS = ("size", "pixel", "slices", "slice_spacing", "height")


def words_of(text: str) -> list[str]:
    """Quotes hold a name with spaces together. A backslash is a letter, as in a path on Windows."""
    reader = shlex.shlex(text, posix=True)
    reader.whitespace_split = True
    reader.commenters = reader.escape = ""
    try:
        return list(reader)
    except ValueError as error:
        raise InputError(f"{error} in {text}") from error


def line_of(words: list[str]) -> str:
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _without(words: list[str], *flags: str) -> list[str]:
    before = ["", *words]
    return [
        word
        for word, last in zip(words, before, strict=False)
        if not {word.partition("=")[0], last} & {*flags}
    ]


@dataclass(frozen=True, kw_only=True)
class CommandLine:
    """`materials` if the flags name a model, and otherwise `reconstruct`."""

    files: list[str]
    flags: list[str]
    output: str
    offset: float | None = None
    strength: float | None = None
    overwrite: bool = False

    @property
    def words(self) -> list[str]:
        flags = self.flags
        if self.offset is not None:
            flags = [*_without(flags, "--offset", "--centre"), f"--offset={self.offset:.6g}"]
        if self.strength is not None:
            flags = [*_without(flags, "--strength"), "--strength", f"{self.strength:.3g}"]
        name = "materials" if _without(flags, "--model") != flags else "reconstruct"
        return [name, *self.files, *flags, "-o", self.output, *["--overwrite"] * self.overwrite]

    def __str__(self) -> str:
        return line_of(["gpurecon", *self.words])

    def _parsed(self) -> dict[str, Any]:
        name, *words = self.words
        command = typer.main.get_command(app).commands[name]  # type: ignore[attr-defined]
        try:
            return command.make_context(name, words, help_option_names=[]).params
        except Exception as error:
            if not hasattr(error, "format_message"):  # Typer does not export its usage errors' class
                raise
            raise InputError(error.format_message()) from error

    def scan_settings(self) -> dict[str, Any]:
        return options.scan_settings_in(self._parsed())

    def grid(self) -> Grid:
        values = self._parsed()
        return options.grid_of(*(values[name] for name in _GRID_FLAGS), middle=values["middle"])
