from types import SimpleNamespace

import pytest
from omegaconf import OmegaConf
from reference import table

from simtorch.experiments.paper import figures


@pytest.mark.parametrize("name", figures.experiments())
def test_every_figure_is_a_sweep_with_a_name_of_its_own(command, name):
    config = OmegaConf.create(command("train", f"experiment={name}", "--cfg", "all")[1])
    assert config.figure.name == name
    assert config.figure.x in [*config.hydra.sweeper.params, "step"]


def test_figures_that_share_their_runs(command, tmp_path, monkeypatch):
    def in_this_process(arguments, **_):
        assert arguments[1:3] == ["-m", "simtorch"]
        return SimpleNamespace(returncode=command(*arguments[3:])[0])

    monkeypatch.setattr(figures, "subprocess", SimpleNamespace(run=in_this_process))
    small = ["hydra/launcher=basic", "K=2,3", "realizations=3", "schemes=[gp_random,equal_random]"]
    assert (
        command("figures", "--only", "fig5_users", "--only", "fig6_fairness", "--out", "f", *small)[
            0
        ]
        == 0
    )
    assert [path.name for path in (tmp_path / "f" / "runs").iterdir()] == ["fig5_users"]
    rows = table(tmp_path / "f" / "fig6_fairness.csv")
    assert [float(row["jain"]) for row in rows if row["scheme"] == "gp_random"] == pytest.approx(
        [1, 1]
    )
