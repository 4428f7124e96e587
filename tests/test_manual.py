"""The manual's code runs."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import jax_ngmres as ng

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    names = {"__name__": "page"}
    for code, shown in re.findall(
        r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", text, re.DOTALL
    ):
        exec(code, names)
        printed = capsys.readouterr().out
        assert not shown or printed == shown
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), (name, anchor)


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: (.*)", (ROOT / "docs" / "reference.md").read_text(), re.MULTILINE)
    names = {f"{m.__name__}.{name}" for m in (ng, ng.cp, ng.methods) for name in m.__all__}
    listed = [name for name in listed if "._" not in name]  # the classes of results
    assert set(listed) == names - {"jax_ngmres.cp", "jax_ngmres.methods"}


@pytest.mark.slow
def test_the_recipe_for_a_cache_spares_a_second_process_its_compiling(tmp_path):
    page = (ROOT / "docs" / "waiting.md").read_text(encoding="utf-8")
    program = re.findall(r"```py\n(.*?)```", page, re.DOTALL)[0] + (
        "import jax_ngmres as ng\n"
        "jax.monitoring.register_event_listener(lambda event, **_: print(event))\n"
        "assert ng.least_squares(lambda x: x**2 - 2, 1.0).success"
    )
    first, second = (
        subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
        for _ in range(2)
    )
    assert "cache_misses" in first and "cache_misses" not in second and "cache_hits" in second
