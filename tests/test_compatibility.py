import shutil
from pathlib import Path

import pytest
import torch
from reference import results

import simtorch

ROOT = Path(__file__).parents[1]
FORMAT_1 = ROOT / "tests" / "data" / "format1"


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
    assert (
        "Reusing the finished run"
        in run("train", "old", "realizations=3", "effort=0.05", *steps)[1]
    )
