"""A program written against a release keeps working: released_names.txt only ever grows.

A line is a name, with its arguments if it has any (`=` marks a default), or a command with its flags.
"""

import functools
import inspect
from pathlib import Path

import pytest
import typer.main

import gpurecon as gr
from gpurecon.cli import app

LINES = (Path(__file__).parent / "released_names.txt").read_text().splitlines()


def breaks(function, released):
    """Why a call with the `released` arguments might fail now; empty if none can."""
    now = {name: each for name, each in inspect.signature(function).parameters.items() if name != "self"}
    faults, positional = [], True
    for place, written in enumerate(filter(None, released.split(", "))):
        name, positional = written.strip("*="), positional and not written.startswith("*")
        if name and name not in now:
            faults.append(f"{name} is gone")
        elif written.endswith("=") and now[name].default is inspect.Parameter.empty:
            faults.append(f"{name} lost its default")
        elif positional and (list(now).index(name) != place or now[name].kind == now[name].KEYWORD_ONLY):
            faults.append(f"{name} moved")
    known = {written.strip("*=") for written in released.split(", ")}
    required = (n for n, each in now.items() if each.default is each.empty and "VAR" not in each.kind.name)
    return faults + [f"{name} is new and required" for name in required if name not in known]


def test_released_names_and_arguments_are_kept():
    faults = {}
    for line in (line for line in LINES if line.startswith("gr.")):
        path, called, arguments = line.removesuffix(")").partition("(")
        found = functools.reduce(getattr, path.split(".")[1:], gr)
        faults[line] = called and breaks(found, arguments)
    assert len(faults) > 150
    assert {path: causes for path, causes in faults.items() if causes} == {}


@pytest.mark.parametrize(
    "line", [line for line in LINES if line.startswith("gpurecon ")], ids=lambda line: line.split()[1]
)
def test_released_flags_are_kept(line):
    _, name, *flags = line.split()
    offered = typer.main.get_command(app).commands[name].params
    assert set(flags) <= {flag for each in offered for flag in each.opts + each.secondary_opts}


def test_each_kind_of_break_is_seen():
    assert breaks(lambda a, b=1, *, c=2, new=3: None, "a, b=, *, c=") == []
    assert breaks(lambda b, new, *, c: None, "a, b=, c") == [
        "a is gone", "b lost its default", "c moved", "new is new and required",
    ]  # fmt: skip
