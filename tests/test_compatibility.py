"""Programs and files of the first release. All of data/format1 was made by commit b94cffc."""

import inspect
import json
import pkgutil
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from reference import TINY_RUN, contents, results, table

import simtorch

ROOT = Path(__file__).parents[1]
FORMAT_1 = ROOT / "tests" / "data" / "format1"
OWN_HYBRID = """
    def hybrid(problem, effort=2.0, rate=1.0):
        return problem.solution(problem.zero_phases() + effort * rate, problem.equal_shares())
"""


def test_a_program_gives_the_same_numbers():
    now = runpy.run_path(str(FORMAT_1 / "program.py"))["main"]()
    then = json.loads((FORMAT_1 / "program.json").read_text())
    assert now["same"] == pytest.approx(then["same"], rel=1e-4)
    assert now["at_least"][0] > 0.995 * then["at_least"][0]


def test_every_public_name_takes_the_arguments_that_it_took():
    """A signature is written as ``name``, with ``*`` if keyword-only, and ``=default``."""
    for name, signature in json.loads((FORMAT_1 / "signatures.json").read_text()).items():
        member = pkgutil.resolve_name(name)
        if signature is None:
            continue
        now = dict(inspect.signature(member).parameters)
        order = [key for key, p in now.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
        for place, written in enumerate(signature.split()):
            key, _, default = written.partition("=")
            parameter = now.pop(key.rstrip("*"))
            assert key.endswith("*") or order[place] == key, name
            assert not default or parameter.default is not parameter.empty, name
            unseeded = name.endswith(".sample") and key == "seed"  # None draws as 0 does
            assert unseeded or default in ("", "...", repr(parameter.default)), name
        variadic = inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL
        assert all(p.default is not p.empty or p.kind in variadic for p in now.values()), name


def test_pickled_stacks_solutions_and_models_work():
    stored = torch.load(FORMAT_1 / "pickled.pt", weights_only=False)
    for name, stack in stored["stacks"].items():
        torch.testing.assert_close(stack.beamformer(), stored["beams"][name])
        H = stored["model"].sample(stack.geometry, 2, 2, seed=0)
        tuned = simtorch.solve(stack, H, "hybrid", bits=2, effort=0.01)
        assert (tuned.min_rate > simtorch.solve(stack, H, "equal_random").min_rate).all()
        assert (tuned.min_rate < tuned.bound).all()
    old = stored["solution"]
    assert (old.precoder, old.uplink) == (None, False)
    again = simtorch.solve(
        stored["stacks"]["ideal"], stored["channels"], effort=0.01, warm_start=old
    )
    assert (again.min_rate > old.min_rate - 1e-4).all()


def test_an_unfinished_run_is_finished_with_what_it_has(run, tmp_path):
    shutil.copytree(FORMAT_1 / "unfinished", tmp_path / "old")
    folder, _ = run("train", "old", "chunk_size=2")
    for scheme, count in {"joint": 4, "gp_gda": 2}.items():
        paths = sorted(FORMAT_1.glob(f"unfinished/chunks/*/solutions/{scheme}.npz"))
        whole = np.load(folder / "solutions" / f"{scheme}.npz")
        for key in ("phases", "power_w", "rates"):
            kept = np.concatenate([np.load(path)[key] for path in paths])
            np.testing.assert_array_equal(whole[key][:count], kept)
        assert whole["min_rate"].shape == (6,)
        assert whole["min_rate"].min() > 0


def test_a_sweep_of_an_own_scheme_with_a_name_that_is_now_ours_goes_on(command, module, tmp_path):
    shutil.copytree(FORMAT_1 / "sweep", tmp_path / "old")
    module("mine", OWN_HYBRID)
    before = contents(tmp_path / "old" / "power_dbm=0" / "solutions")
    own = "+solvers.hybrid._target_=mine.hybrid", "+solvers.hybrid.rate=3.0"
    swept = "schemes=[joint,hybrid]", "power_dbm=0,10,20", "hydra.sweep.dir=old"
    code, output = command("train", "-m", *TINY_RUN, *own, *swept)
    assert code == 0, output
    assert contents(tmp_path / "old" / "power_dbm=0" / "solutions") == before
    old, new = (np.load(f"old/power_dbm={dbm}/solutions/hybrid.npz")["phases"] for dbm in (0, 20))
    np.testing.assert_array_equal(new, old)  # so it got its own effort, not the config's
    rows = table(tmp_path / "old" / "sweep.csv")
    assert list(rows[0])[:2] == ["power_dbm", "scheme"]
    assert [row["power_dbm"] for row in rows if row["scheme"] == "hybrid"] == ["0", "10", "20"]


@pytest.mark.parametrize(
    "keys",
    [
        "solvers: {hybrid: {_target_: mine.hybrid, rate: 0.5}}",
        "solvers.hybrid._target_: mine.hybrid\nsolvers.hybrid.rate: 0.5",
    ],
)
def test_an_experiment_file_may_give_a_scheme_such_a_name_too(run, module, tmp_path, keys):
    module("mine", OWN_HYBRID)
    (tmp_path / "own" / "experiment").mkdir(parents=True)
    (tmp_path / "own" / "experiment" / "x.yaml").write_text(f"schemes: [hybrid]\n{keys}\n")
    scenario = "--config-dir", "own", *TINY_RUN
    folder, _ = run("train", "a", "experiment=x", "bits=null", scenario=scenario)
    assert (np.load(folder / "solutions" / "hybrid.npz")["phases"] == 1).all()


def test_newer_schemes_are_added_to_an_old_run_with_its_budget(run):
    arguments = f"run={FORMAT_1 / 'instantaneous'}", "schemes=[joint,hybrid]"
    found = results(run("evaluate", "a", *arguments, scenario=())[0])
    assert found["config"]["solvers"]["hybrid"]["effort"] == 0.05
    rates = [found["schemes"][name]["min_rate"] for name in ("joint", "hybrid")]
    assert rates[0] < rates[1] < found["bounds"]["hybrid_bound"]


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
