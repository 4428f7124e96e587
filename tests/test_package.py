"""The package as a whole: its map in docs/contributing.md, its version, and its import."""

import ast
import importlib.metadata
import re
import subprocess
import sys
from pathlib import Path

import jax_ngmres as ng

PACKAGE = Path(ng.__file__).parent
TESTS = Path(__file__).parent
MAP = (TESTS.parent / "docs" / "contributing.md").read_text(encoding="utf-8").split("## Map")[1]
ROWS = [line.split("|")[1] for line in MAP.splitlines() if line.startswith("| ")][1:]
DEPTH = {name: i for i, name in enumerate(re.findall(r"`(\w+)/?`", "".join(ROWS)))}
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


def test_each_folder_of_tests_is_one_of_the_package():
    folders = {path.parent.name for path in TESTS.glob("*/test_*.py")}
    assert folders
    assert folders <= set(DEPTH)


def test_the_version_is_the_installed_one():
    assert ng.__version__ == importlib.metadata.version("jax_ngmres")


def test_importing_changes_no_configuration_and_starts_no_backend():
    program = (
        "import sys, jax, optax; before = dict(jax.config.values); import jax_ngmres;"
        "assert jax.config.values == before; assert 'matplotlib' not in sys.modules;"
        "jax.config.update('jax_num_cpu_devices', 2)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
