import re
from types import SimpleNamespace

import pytest
from omegaconf import OmegaConf
from reference import table

from simtorch.experiments import paper


@pytest.mark.parametrize("name", paper.figure_names())
def test_every_figure_is_a_sweep_with_a_name_of_its_own(command, name):
    config = OmegaConf.create(command("train", f"experiment={name}", "--cfg", "all")[1])
    assert config.figure.name == name
    assert config.figure.x in [*config.hydra.sweeper.params, "step"]


@pytest.fixture
def outputs(command, monkeypatch, unrendered):
    """Run each figure's sweep in this process, and collect what it prints."""
    printed = []

    def in_this_process(arguments, **_):
        assert arguments[1:3] == ["-m", "simtorch"]
        code, output = command(*arguments[3:])
        printed.append(output)
        return SimpleNamespace(returncode=code)

    monkeypatch.setattr(paper, "subprocess", SimpleNamespace(run=in_this_process))
    return printed


def test_a_quick_figure_warns_of_the_users_idle_keys_only(command, outputs):
    keys = "hydra/launcher=basic", "L=1", "M=4", "schemes=[joint]", "solvers.gp_gd.slope=0.5"
    assert command("figures", "--quick", "--only", "fig1_layers", *keys)[0] == 0
    assert re.findall("^Warning: (.*) no effect", *outputs, re.M) == ["solvers.gp_gd.slope has"]


@pytest.mark.usefixtures("outputs")
def test_figures_that_share_their_runs(command, tmp_path):
    small = "hydra/launcher=basic", "L=1", "M=16", "K=2,3", "realizations=3"
    figures = "--only", "fig5_users", "--only", "fig6_fairness", "--out", "f"
    assert command("figures", *figures, *small, "schemes=[gp_random,equal_random]")[0] == 0
    assert [path.name for path in (tmp_path / "f" / "runs").iterdir()] == ["fig5_users"]
    rows = table(tmp_path / "f" / "fig6_fairness.csv")
    assert [float(row["jain"]) for row in rows if row["scheme"] == "gp_random"] == pytest.approx(
        [1, 1]
    )
