"""Imports point down: between files, and between folders in the order of docs/architecture.md."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("gpurecon/**/*.py")
}


# These import only the names that their callers give them, which are of other libraries.
FORWARDERS = {"cluster_module"}
IMPORTERS = {"import_module", "__import__"} | FORWARDERS


def name_of(node):
    return getattr(node, "attr", getattr(node, "id", None))


def imported_by_name(tree):
    """What is imported through importlib. A name that is computed could hide anything, so it is refused."""
    forwarded = {
        inner
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef) and node.name in FORWARDERS
        for inner in ast.walk(node)
    }
    nodes = [node for node in ast.walk(tree) if node not in forwarded]
    given = {node.func: node.args[0] for node in nodes if isinstance(node, ast.Call) and node.args}
    names = [given.get(node) for node in nodes if name_of(node) in IMPORTERS]
    assert all(isinstance(name, ast.Constant) for name in names), "an import's name is computed"
    return {name.value for name in names}


def imported_by(source):
    """Imports inside functions count too."""
    tree = ast.parse(source)
    names = imported_by_name(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "an import is relative"
            wanted = (f"{node.module}.{each.name}" for each in node.names)
            names |= {each if each in MODULES else node.module for each in wanted}
        elif isinstance(node, ast.Import):
            names |= {each.name for each in node.names}
    return names & set(MODULES)


GRAPH = {name: imported_by(path.read_text(encoding="utf-8")) for name, path in MODULES.items()}


def test_imports_through_importlib_are_seen():
    assert imported_by("importlib.import_module('gpurecon.plot').zoom") == {"gpurecon.plot"}
    for hidden in ("import_module(f'gpurecon.{name}')", "map(importlib.import_module, names)"):
        with pytest.raises(AssertionError, match="computed"):
            imported_by(hidden)


def test_no_files_form_a_cycle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES) > 50


def test_each_folder_imports_only_those_listed_after_it():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    cells = re.findall(r"^\| (`.*?) \|", page, re.MULTILINE)
    order = ["__main__", "", *re.findall(r"`(\w+)(?:/|\.py)`", " ".join(cells))]

    def place(module):
        return order.index(f"{module}.".split(".")[1])

    assert [(name, used) for name in GRAPH for used in GRAPH[name] if place(used) < place(name)] == []


def test_no_shared_code_probes_a_method():
    probe = re.compile(r"\b(getattr|hasattr|isinstance)\((\w+\.)?(method|asked)\b|method\.name (==|!=|in) ")
    untyped = re.compile(r"\b(method|geometry|cone|self): Any\b")
    sources = {name: path.read_text(encoding="utf-8") for name, path in MODULES.items()}
    assert [name for name, text in sources.items() if probe.search(text) or untyped.search(text)] == []


def test_only_the_plugin_imports_qt_or_napari():
    importing = re.compile(r"^\s*(?:from|import) (?:napari|qtpy|superqt|PyQt|PySide)", re.MULTILINE)
    found = {
        name.split(".")[1]
        for name, path in MODULES.items()
        if importing.search(path.read_text(encoding="utf-8"))
    }
    assert found == {"viewer"}
