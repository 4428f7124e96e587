"""The map in docs/contributing.md is complete, and imports run down it."""

import ast
import re
from pathlib import Path

import jax_ngmres as ng

PACKAGE = Path(ng.__file__).parent
MAP = (Path(__file__).parents[1] / "docs" / "contributing.md").read_text(encoding="utf-8")
ROWS = [line.split("|")[2] for line in MAP.splitlines() if line.startswith("| ")][1:]
DEPTH = {name: i for i, row in enumerate(ROWS) for name in re.findall(r"`(\w+)/?`", row)}
MODULES = [p for p in PACKAGE.rglob("*.py") if not (p.parent == PACKAGE and p.stem[:2] == "__")]


def top_name(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jax_ngmres"):
            yield from (f"{node.module}.{alias.name}".split(".")[1] for alias in node.names)


def test_the_map_names_every_module():
    assert set(DEPTH) == set(map(top_name, MODULES))


def test_imports_run_down_the_map():
    pairs = {(top_name(path), name) for path in MODULES for name in imported(path)}
    assert pairs
    assert [(user, used) for user, used in pairs if DEPTH[used] < DEPTH[user]] == []
