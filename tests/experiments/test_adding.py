"""Adding a scheme to what is finished."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from reference import TINY_RUN, contents, results, table

from simtorch import load_run
from simtorch.runs.folder import RunFolder

pytestmark = pytest.mark.usefixtures("unrendered", "few_draws")

FEW, MORE = "schemes=[equal_random]", "schemes=[equal_random,gp_random]"


@pytest.fixture
def solved(monkeypatch):
    """The schemes that have been written, once for each chunk."""
    names, write = [], RunFolder.write_solution

    def note(folder, name, *rest):
        names.append(name)
        write(folder, name, *rest)

    monkeypatch.setattr(RunFolder, "write_solution", note)
    return names


def rates(folder):
    return {name: own["min_rate"] for name, own in results(folder)["schemes"].items()}


@pytest.mark.parametrize(("mode", "new"), [("instantaneous", "joint"), ("statistical", "gp_gd")])
def test_only_the_new_one_is_solved_and_as_if_it_had_been_there(execute, solved, mode, new):
    more = f"schemes=[equal_random,{new}]"
    folder, _ = execute("evaluate", "a", FEW, f"mode={mode}")
    before = contents(folder / "solutions")
    execute("evaluate", "a", more, f"mode={mode}")
    assert solved == ["equal_random", new]
    assert before.items() < contents(folder / "solutions").items()
    at_once, _ = execute("evaluate", "b", more, f"mode={mode}")
    assert rates(folder) == rates(at_once)
    assert results(folder)["robustness"] == results(at_once)["robustness"]
    assert (folder / "tensorboard" / "equal_random").is_dir()


def test_a_sweep_gains_it_at_each_point(command, solved, tmp_path):
    for schemes in FEW, MORE:
        assert command("train", *TINY_RUN, "-m", "L=1,2", schemes, "hydra.sweep.dir=s")[0] == 0
    assert solved == ["equal_random"] * 2 + ["gp_random"] * 2
    rows = [row for row in table(tmp_path / "s" / "sweep.csv") if row["scheme"] == "gp_random"]
    assert [row["L"] for row in rows] == ["1", "2"]


def test_a_sweep_that_was_scored_under_errors_keeps_those(command, tmp_path):
    sweep = "evaluate", *TINY_RUN, "-m", "hydra.sweep.dir=s"
    command(*sweep, "L=1,2", FEW)
    before = contents(tmp_path / "s")
    code, output = command(*sweep, "L=1,2,3", MORE, "errors.phase_std_deg=20")
    assert (code, contents(tmp_path / "s")) == (1, before)
    assert "errors.phase_std_deg" in output


def test_an_export_is_said_to_lack_it(command, execute):
    command("export", str(execute("train", "a", FEW)[0]))
    assert "export again" in execute("train", "a", MORE)[1]


def test_merged_shards_gain_it(command, execute, solved):
    command("train", *TINY_RUN, "-m", "shards=2", "shard=0,1", FEW, "hydra.sweep.dir=s")
    assert command("merge", "s", "--out", "merged")[0] == 0
    solved.clear()
    folder, _ = execute("train", "merged", MORE)
    assert solved == ["gp_random"]
    assert rates(folder) == pytest.approx(rates(execute("train", "whole", MORE)[0]))


def test_a_run_of_format_1_gains_it_on_its_own_channels(run, solved, tmp_path):
    source = Path(__file__).parents[1] / "data" / "format1" / "instantaneous"
    shutil.copytree(source, tmp_path / "old")
    same = "L=2", "M=4", "K=2", "realizations=3", "effort=0.05", "solvers.gp_gda.rounds=1"
    same += "solvers.gp_gda.steps=3", "schemes=[joint,gp_gda,gp_random]"
    folder, _ = run("train", "old", scenario=same)
    assert solved == ["gp_random"]
    assert rates(source).items() < rates(folder).items()
    np.testing.assert_array_equal(load_run(folder).channels, np.load(source / "channels.npy"))


def test_the_earlier_ones_stay_readable_if_it_is_interrupted(command, execute, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    folder, _ = execute("train", "a", FEW)
    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "join_solutions", stop)
        assert command("train", *TINY_RUN, MORE, "hydra.run.dir=a")[0] == 130
    assert list(load_run(folder).solutions) == ["equal_random"]
    assert list(rates(execute("train", "a", MORE)[0])) == ["equal_random", "gp_random"]


def test_nothing_else_may_change_with_it(command, execute):
    folder, _ = execute("train", "a", "schemes=[gp_gda]")
    before = contents(folder)
    for change, said in {
        "schemes=[gp_random]": "list them all: 'schemes=[gp_gda,gp_random]'",
        "schemes=[gp_gda,gp_random] solvers.gp_gda.steps=6": "solvers.gp_gda.steps",
        "schemes=[gp_gda,gp_random] power_dbm=0": "power_dbm",
        "schemes=[gp_random] power_dbm=0": "Repeat its command",
    }.items():
        code, output = command("train", *TINY_RUN, *change.split(), "hydra.run.dir=a")
        assert (code, contents(folder)) == (1, before), change
        assert said in output
