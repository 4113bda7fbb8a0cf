"""Programs and files of the releases: commit b94cffc made data/format1, and 037fa7b the other."""

import inspect
import json
import pkgutil
import runpy
import shutil
import warnings
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch
from reference import TINY_RUN, contents, results, table

import simtorch
from simtorch.experiments.config.defaults import usual_values

pytestmark = pytest.mark.usefixtures("unrendered", "few_draws")

ROOT = Path(__file__).parents[1]
FORMAT_1 = ROOT / "tests" / "data" / "format1"
SECOND = ROOT / "tests" / "data" / "037fa7b"
COMMANDS = {  # that made its run folders, each with SMALL
    "states": "evaluate atom=states atom.file=cell.csv "
    "schemes=[hybrid,robust,uplink,energy_efficiency]",
    "band": "train band.width_hz=4e8 band.subcarriers=2 channel.delay_spread_s=2e-9 "
    "schemes=[hybrid,carrier]",
    "mimo": "train mode=mimo receive.L=1",
    "table": "train atom=table atom.file=table.csv schemes=[joint]",
    "statistical": "train mode=statistical channel=rician statistical.samples=20 schemes=[exact]",
}
NONE_ACTS_AS_BEFORE = (
    ".sample.seed",
    ":load_channels.conjugate*",
    ":load_channels.order*",
    ":optimize.problems",
    ":field.plane_deg*",
)
SMALL = "L=2", "M=4", "K=2", "realizations=3", "effort=0.02"
LEARN = (
    *(*SMALL, "schemes=[gp_random]", "learn.iterations=4", "learn.checkpoint_every=2"),
    *("learn.model.steps=2", "learn.batch_size=4"),
)
OWN_HYBRID = """
    def hybrid(problem, effort=2.0, rate=1.0):
        return problem.solution(problem.zero_phases() + effort * rate, problem.equal_shares())
"""


@pytest.mark.parametrize(("release", "share"), [(FORMAT_1, 0.995), (SECOND, 0.95)])
def test_a_program_gives_the_same_numbers(release, share):
    """Of what a search finds, it gives at least that share."""
    now = runpy.run_path(str(release / "program.py"))["main"]()
    then = json.loads((release / "program.json").read_text())
    assert now["same"] == pytest.approx(then["same"], rel=1e-4)
    np.testing.assert_array_less(share * np.array(then["at_least"]), now["at_least"])


@pytest.mark.parametrize("release", [FORMAT_1, SECOND])
def test_every_public_name_takes_the_arguments_that_it_took(release):
    """A signature is written as ``name``, with ``*`` if keyword-only, and ``=default``."""
    for name, signature in json.loads((release / "signatures.json").read_text()).items():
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
            as_before = f"{name}.{key}".endswith(NONE_ACTS_AS_BEFORE) and parameter.default is None
            assert as_before or default in ("", "...", repr(parameter.default)), name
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


def test_every_config_key_is_still_there():
    assert set(json.loads((SECOND / "keys.json").read_text())) <= set(usual_values())


@pytest.mark.parametrize("name", COMMANDS)
def test_a_run_of_037fa7b_opens_whole_and_belongs_to_its_command(run, command, tmp_path, name):
    shutil.copytree(SECOND, tmp_path, dirs_exist_ok=True)
    with warnings.catch_warnings(action="error"):
        opened = simtorch.load_run(name)
    assert list(opened.solutions) == list(results(SECOND / name)["schemes"])
    for scheme, solution in opened.solutions.items():
        for key, stored in np.load(SECOND / name / "solutions" / f"{scheme}.npz").items():
            if stored.ndim:
                np.testing.assert_array_equal(getattr(solution, key).ravel(), stored.ravel())
    verb, *arguments = COMMANDS[name].split()
    assert "Reusing the finished run" in run(verb, name, *arguments, scenario=SMALL)[1]
    schemes = f"schemes=[{','.join(opened.solutions)}]"
    again, _ = run("evaluate", "again", f"run={name}", schemes, scenario=())
    for scheme, figures in results(again)["schemes"].items():
        assert figures["min_rate"] == opened.results["schemes"][scheme]["min_rate"]
    assert command("export", name)[0] == 0
    assert set(simtorch.load_dataframe(name).scheme) > set(opened.solutions)


@pytest.mark.parametrize("path", sorted(SECOND.glob("stacks/*.npz")), ids=lambda path: path.stem)
def test_a_stack_that_037fa7b_saved_has_its_beamformer(path):
    beams = simtorch.SIMStack.load(path).double().beamformer().detach()
    np.testing.assert_allclose(beams, np.load(path)["beamformer"], atol=1e-10)


def test_what_037fa7b_pickled_works():
    stored = torch.load(SECOND / "pickled.pt", weights_only=False)
    stacks, H, (band, mimo, policy) = (
        stored["stacks"],
        stored["channels"],
        stored["solutions"].values(),
    )
    in_band = {"frequencies_hz": band.frequencies_hz}
    for name, stack in stacks.items():
        torch.testing.assert_close(stack.beamformer(**in_band), stored["beams"][name])
    real, plain = stacks["states"], simtorch.SIMStack(2, 4, 2)
    torch.testing.assert_close(stored["model"].sample(real.geometry, 2, 2, 0, **in_band), H)
    scored = band.under_errors(real, H, stored["errors"], draws=16)
    torch.testing.assert_close(scored.min_rate, band.min_rate_under_errors)
    again = simtorch.solve_mimo(plain, plain, stored["between"], effort=0.01, warm_start=mimo)
    assert (again.rates.sum(-1) > mimo.rates.sum(-1) - 1e-4).all()
    assert "outage" in repr(policy).lower()
    assert [each.mode for each in (band, mimo, policy)] == ["instantaneous", "mimo", "statistical"]
    value = -plain.beamformer(stored["optimum"].phases)[:, 0, 0].real
    torch.testing.assert_close(value, stored["optimum"].loss, check_dtype=False)
    assert stored["fit"].phases.shape[-2:] == (2, 4)
    np.testing.assert_array_equal(stored["atom"].ports(28e9), real.layers[0].atom.ports(28e9))


@pytest.mark.parametrize(
    ("name", "told"), [("learning", "iteration 2"), ("learned", "iteration 4")]
)
def test_training_of_037fa7b_goes_on(run, tmp_path, name, told):
    shutil.copytree(SECOND / name, tmp_path / name)
    folder, output = run("learn", name, scenario=LEARN)
    assert told in output
    assert "on realisations 3 and up of seed=0" in output
    assert torch.load(folder / "checkpoint.pt", weights_only=True)["iteration"] == 4
    stored = simtorch.load_run(folder)
    unknown = pytest.warns(UserWarning, match="did not record the stack")
    with unknown if name == "learned" else nullcontext():
        found = simtorch.solve(stored.stack, stored.channels, simtorch.learning.load_scheme(folder))
    torch.testing.assert_close(found.rates, stored.solutions["learned"].rates)
    if name == "learned":
        assert (folder / "report.json").read_text() == (SECOND / name / "report.json").read_text()
        mean = json.loads((folder / "report.json").read_text())["schemes"]["learned"]["min_rate"]
        assert found.min_rate.mean().item() == pytest.approx(mean, rel=1e-3)


def test_a_run_keeps_the_sign_that_its_table_had(run, tmp_path):
    shutil.copytree(SECOND, tmp_path, dirs_exist_ok=True)
    keys = *COMMANDS["table"].split()[1:], "schemes=[joint,gp_random]"
    old, output = run("train", "table", *keys, scenario=SMALL)
    assert "made with the other sign" in output
    assert results(old)["config"]["atom"]["phase_deg"] == [0, -90, -180, -270]
    new, _ = run("train", "new", *keys, scenario=SMALL)
    assert results(new)["config"]["atom"]["phase_deg"] == [0, 90, 180, 270]
