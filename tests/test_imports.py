"""Imports point down: between files, and between folders in the order of docs/architecture.md."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("gpurecon/**/*.py")
}


def imported_by(path):
    """Imports inside functions count too."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            wanted = (f"{node.module}.{each.name}" for each in node.names)
            names |= {each if each in MODULES else node.module for each in wanted}
        elif isinstance(node, ast.Import):
            names |= {each.name for each in node.names}
    return names & set(MODULES)


GRAPH = {name: imported_by(path) for name, path in MODULES.items()}


def test_no_files_form_a_cycle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES) > 50


def test_each_folder_imports_only_those_listed_after_it():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    cells = re.findall(r"^\| (`.*?) \|", page, re.MULTILINE)
    order = ["__main__", "", *re.findall(r"`(\w+)(?:/|\.py)`", " ".join(cells))]

    def place(module):
        return order.index(f"{module}.".split(".")[1])

    assert [(name, used) for name in GRAPH for used in GRAPH[name] if place(used) < place(name)] == []
