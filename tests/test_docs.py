"""The manual stays true, and what users stored stays readable."""

import importlib
import re
import shutil
from pathlib import Path

import pytest
import torch
from reference import results

import simtorch
from simtorch.experiments.claims import claims_table

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FORMAT_1 = ROOT / "tests" / "data" / "format1"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_lead_somewhere(page):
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


@pytest.mark.parametrize("mode", ["instantaneous", "statistical"])
def test_run_folders_of_format_1_open(command, tmp_path, mode):
    stored = results(FORMAT_1 / mode)["schemes"]
    arguments = [
        f"run={FORMAT_1 / mode}",
        f"schemes=[{','.join(stored)}]",
        "errors.phase_std_deg=0",
    ]
    assert command("evaluate", *arguments, "hydra.run.dir=again")[0] == 0
    for name, figures in stored.items():
        rescored = results(tmp_path / "again")["robustness"][name]["phase_errors"]
        assert rescored == pytest.approx(figures["min_rate"], rel=1e-4)
    assert command("export", FORMAT_1 / mode, "--out", "exported")[0] == 0
    assert results(tmp_path / "again")["references"]["no_stack"] > 0
    shutil.copytree(FORMAT_1 / mode, tmp_path / "copy")
    code, output = command("gather", "copy")
    assert code == 0
    assert "no digital baselines" in output


def test_checkpoints_of_format_1_open():
    stored = torch.load(FORMAT_1 / "checkpoint.pt", weights_only=True)["model"]
    model = simtorch.learning.UnrolledSolver(simtorch.SIMStack(2, 4, 2), 1, 1, steps=2)
    model.load_state_dict(stored)
    torch.testing.assert_close(model.state_dict(), stored)


def test_a_run_of_format_1_still_belongs_to_its_command(run, tmp_path):
    shutil.copytree(FORMAT_1 / "instantaneous", tmp_path / "old")
    steps = (f"solvers.{scheme}.steps=3" for scheme in ("gp_gda", "gp_gd"))
    assert "Reusing the finished run" in run("train", "old", "realizations=3", *steps)[1]
