"""The manual stays true, and what users stored stays readable."""

import importlib
import re
from pathlib import Path

import pytest

import simtorch
from simtorch.experiments.paper.claims import claims_table

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()


def test_the_api_page_lists_what_is_exported():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    rows = re.findall(r"^\| `(simtorch[\w.]*)` \|(.*)", page, re.MULTILINE)
    packages = {name.partition(".")[2] for name, _ in rows}
    assert packages - {""} <= set(simtorch.__all__)
    for name, cell in rows:
        exported = set(importlib.import_module(name).__all__) - packages
        assert set(re.findall(r"`(\w+)`", cell)) == exported


def test_the_claims_come_from_the_figures():
    assert claims_table(ROOT / "docs" / "figures") in (ROOT / "docs" / "reproduction.md").read_text(
        "utf-8"
    )
