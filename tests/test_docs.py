"""The manual stays true."""

import re
import runpy
import shlex
from dataclasses import replace
from pathlib import Path

import pytest

from simtorch import load_dataframe
from simtorch.experiments.paper import claims_table
from simtorch.search.plan import LEAST_EFFORT, Plan

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


@pytest.fixture(params=["short", pytest.param("as written", marks=pytest.mark.slow)])
def _searches(monkeypatch, request):
    """The quick tests keep every part of a search, but at the least effort."""
    sized = Plan.sized

    def shortened(plan, options, *rest, **keywords):
        return sized(plan, replace(options, effort=LEAST_EFFORT), *rest, **keywords)

    if request.param == "short":
        monkeypatch.setattr(Plan, "sized", shortened)


@pytest.mark.usefixtures("_searches")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_lead_somewhere(page, command):
    text = page.read_text("utf-8")
    if page.name == "results.md":  # its snippet opens what its commands have made
        for line in re.findall(r"^python (?:-m simtorch )?(.*)", text, re.MULTILINE):
            assert command(*shlex.split(line.replace(".py", "")))[0] == 0
    exec("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in anchors(target), anchor


@pytest.mark.slow
def test_the_way_from_a_formula_to_a_figure(command, module, tmp_path):
    text = (ROOT / "docs" / "your-own-problem.md").read_text("utf-8")
    code, keys, line = (
        re.search(f"```{k}\n(.*?)```", text, re.S)[1] for k in ("python", "yaml", "sh")
    )
    module("limit", code)
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "limit.yaml").write_text(keys)
    small = "realizations=2", "hydra.sweep.dir=s"
    code, output = command("train", *shlex.split(line)[1:], *small)
    assert code == 0, output
    frame = load_dataframe("s").set_index("scheme")
    ratios = frame.min_rate["limited"].to_numpy() / frame.min_rate["turned_down"].to_numpy()
    assert ratios[:3].min() > 1.5  # where the limit binds
    assert ratios[-1] == pytest.approx(1, abs=0.04)  # and where it is slack
    assert (frame.sent_db["limited"] < frame["solvers.limited.limit_db"]["limited"] + 1e-3).all()


def test_the_api_page_is_that_of_the_docstrings():
    written = runpy.run_path(str(ROOT / "docs" / "api.py"))["page"]()
    assert written == (ROOT / "docs" / "api.md").read_text("utf-8"), "Run make docs-api."
    assert "`solve(stack, channels, scheme='joint', *, bits=8," in written
    assert "- `channels`: H, `[..., K, M]`" in written


def test_the_table_of_combinations_is_the_librarys():
    written = runpy.run_path(str(ROOT / "docs" / "api.py"))["systems_page"]()
    assert written == (ROOT / "docs" / "systems.md").read_text("utf-8"), "Run make docs-api."
    assert "The total power | `instantaneous`, `environment`, `mimo` | Yes | Yes | No |" in written


def test_the_claims_come_from_the_figures():
    assert claims_table(ROOT / "docs" / "figures") in (ROOT / "docs" / "reproduction.md").read_text(
        "utf-8"
    )
