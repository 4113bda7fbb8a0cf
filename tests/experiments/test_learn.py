import json
import shutil
import socket
import subprocess
import sys

import numpy as np
import pytest
import torch
from reference import TINY_RUN
from scenarios import CHANNELS

from simtorch import InputError, SIMStack, load_dataframe, load_run, solve
from simtorch.channels import Rayleigh
from simtorch.experiments.config.checking import checked
from simtorch.learning import UnrolledNewton, as_scheme, load_scheme
from simtorch.learning.training import Data

SHORT = (
    *TINY_RUN,
    "learn.iterations=6",
    "learn.checkpoint_every=2",
    "learn.model.steps=3",
    "learn.batch_size=8",
)
QUICK = *SHORT, "schemes=[equal_random]"
NETWORKS = """
    import torch

    class Dense(torch.nn.Module):
        def __init__(self, stack, budget_w, noise_w, shape=(2, 4), fails_at=-1, shares=False):
            super().__init__()
            self.stack, self.dense = stack, torch.nn.Linear(16, 10)
            self.turn = torch.nn.Parameter(torch.tensor(1j))
            self.shape, self.left, self.shares = tuple(shape), fails_at, shares

        def forward(self, channels):
            found = self.dense(1e4 * torch.view_as_real(self.turn * channels).flatten(1))
            self.left -= self.training
            phases = found[:, :8].view(-1, *self.shape) * (1 if self.left else torch.nan)
            return (phases, found[:, 8:].softmax(1)) if self.shares else phases
"""
OWN = "learn.model._target_=networks.Dense", "learn.model.steps=16"


@pytest.fixture(autouse=True)
def _few_efforts(monkeypatch, unrendered, few_draws):
    for module in "learn", "benchmark":
        monkeypatch.setattr(f"simtorch.experiments.{module}.EFFORTS", (0.01, 0.02))


def weights(folder):
    return torch.load(folder / "checkpoint.pt", weights_only=True)["model"]


def test_rates_of_a_stack_that_creates_energy_are_marked(command, tmp_path):
    _, output = command("learn", *SHORT, "hardware.thickness_wl=0.4", "hydra.run.dir=a")
    report = json.loads((tmp_path / "a" / "report.json").read_text())
    assert report["creates_energy"]
    assert f"{report['schemes']['learned']['min_rate']:.3f}*" in output


def test_training_resumes_to_the_same_model(command, tmp_path, monkeypatch):
    assert command("learn", *SHORT, "hydra.run.dir=unbroken")[0] == 0
    batch, seen = Data.batch, []

    def interrupted(data, iteration, *rest):
        seen.append(iteration)
        if seen == [0, 1, 2, 3]:
            raise KeyboardInterrupt
        return batch(data, iteration, *rest)

    monkeypatch.setattr(Data, "batch", interrupted)
    assert [command("learn", *SHORT, "hydra.run.dir=resumed")[0] for _ in range(2)] == [130, 0]
    assert seen == [0, 1, 2, 3, 2, 3, 4, 5]
    first, second = (
        torch.load(tmp_path / n / "checkpoint.pt", weights_only=True)
        for n in ("unbroken", "resumed")
    )
    torch.testing.assert_close(first["model"], second["model"], rtol=0, atol=0)
    report = json.loads((tmp_path / "resumed" / "report.json").read_text())["schemes"]
    assert list(report) == ["learned", "joint_same_time", "joint", "gp_gda", "gp_random"]
    assert report["learned"]["min_rate"] > report["gp_random"]["min_rate"]


def test_training_sees_no_channel_of_any_run():
    geometry, model = SIMStack(1, 4).geometry, Rayleigh(region_m=[[0, 1], [0, 1], [5, 6]])
    data = Data(lambda at, *dtype: model.sample(geometry, 2, at, 0, *dtype), 20, 0, torch.cfloat)
    of_a_run = model.sample(geometry, 2, 3000, seed=0)
    assert torch.equal(data.test, of_a_run[:20])
    seen = torch.cat([data.validation, *(data.batch(iteration, 50) for iteration in range(9))])
    assert len(np.unique(torch.cat([seen, of_a_run])[:, 0, 0])) == len(seen) + len(of_a_run)


def test_no_run_reaches_the_training_stream():
    with pytest.raises(InputError, match="realizations must be"):
        checked({"realizations": 2**41, "shards": 2**40}, "train")


def test_a_mode_that_cannot_be_learned_is_named():
    with pytest.raises(InputError, match="mode=mimo is not supported with learn"):
        checked({"mode": "mimo"}, "learn")


@pytest.mark.slow
def test_channels_that_cannot_be_kept_apart_are_remarked_on(execute, tmp_path):
    keys = *SHORT, "schemes=[equal_random]", "learn.iterations=1"
    _, output = execute("learn", "a", "channel=line_of_sight", scenario=keys)
    assert "6 of the 6 test channels are training channels too" in output
    assert "did not see" not in output
    np.save(tmp_path / "h.npy", np.concatenate([CHANNELS, 2 * CHANNELS]))
    folder, output = execute("learn", "b", "channel.file=h.npy", "realizations=12", scenario=keys)
    assert "do not test the model on a run of that file" in output
    assert len(json.loads((folder / "report.json").read_text())["test_realizations"]) == 2
    with pytest.warns(UserWarning, match="trained on all of h.npy but the test_realizations"):
        solve(SIMStack(2, 4, 2), CHANNELS, load_scheme(folder))


def test_a_trained_folder_is_a_run_and_a_scheme(execute, command):
    folder, _ = execute("learn", "a", "bits=3", scenario=QUICK)
    run = load_run(folder)
    found = solve(run.stack, run.channels, load_scheme(folder), bits=3)
    torch.testing.assert_close(found.rates, run.solutions["learned"].rates)
    model = UnrolledNewton(run.stack, 10**10.5, 1, steps=3)
    model.load_state_dict(weights(folder))
    both = (solve(run.stack, run.channels, s) for s in (load_scheme(folder), as_scheme(model)))
    torch.testing.assert_close(*(each.rates for each in both))  # it is built for the bits at hand
    assert list((folder / "tensorboard" / "learned-training").iterdir())
    assert command("export", "a")[0] == command("gather", "a", "--x", "cdf")[0] == 0
    assert list((folder / "export").glob("learned_*.csv"))
    scored, _ = execute("evaluate", "b", "run=a", "schemes=[learned,gp_random]", scenario=())
    assert "learned" in json.loads((scored / "results.json").read_text())["robustness"]


@pytest.mark.slow
def test_a_network_enters_a_sweep_and_retraining_is_noticed(execute, command, tmp_path):
    execute(
        "learn",
        "my net",
        "learn.model._target_=simtorch.learning.EquivariantNetwork",
        scenario=QUICK,
    )
    keys = *TINY_RUN, "+solvers.net.folder=my net", "schemes=[net,equal_random]", "K=1,2"
    code, output = command("train", "-m", *keys, "hydra.sweep.dir=s")
    assert code == 0, output
    before = load_dataframe("s").query("scheme == 'net'").min_rate.tolist()
    shutil.rmtree(tmp_path / "my net")
    execute("learn", "my net", "learn.lr=0.3", scenario=QUICK)
    _, output = command("train", "-m", *keys, "hydra.sweep.dir=s")
    assert output.count("The network of net has changed") == 2
    assert load_dataframe("s").query("scheme == 'net'").min_rate.tolist() != before


@pytest.mark.parametrize("wrapped", ["network", "lambda channels: network(channels)"])
def test_a_wrapped_module_in_a_run_is_hashed_by_its_weights(execute, module, tmp_path, wrapped):
    module("networks", NETWORKS)
    module(
        "mine",
        f"""
        import simtorch, torch, networks
        network = networks.Dense(None, 1, 1)
        network.load_state_dict(torch.load("w.pt"))
        scheme = simtorch.learning.as_scheme({wrapped})
        """,
    )
    outputs = []
    for value in 0.1, 0.1, 0.2:
        state = {"dense.weight": torch.full((10, 16), value), "dense.bias": torch.arange(10.0)}
        state["turn"] = torch.tensor(1j)
        torch.save(state, tmp_path / "w.pt")
        sys.modules.pop("mine", None)
        outputs.append(execute("train", "a", "solvers.net._target_=mine.scheme", "schemes=net")[1])
    assert ["has changed" in output for output in outputs] == [False, False, True]


def test_another_stack_is_refused(execute, tmp_path):
    folder, _ = execute("learn", "a", scenario=QUICK)
    others = {
        "its layers are 2x2, 2x2, and these are 3x3": SIMStack(2, 9, 2),
        "the gaps or the losses differ": SIMStack(2, 4, 2, loss_db=0.5),
        "antennas are in other places": SIMStack(2, 4, antenna_positions_wl=[[0, 0], [0, 1]]),
    }
    for said, stack in others.items():
        with pytest.raises(InputError, match=f"trained for another stack: .*{said}"):
            solve(stack, Rayleigh().sample(stack.geometry, 2, 1, 0), load_scheme(folder))
    other, _ = execute("learn", "b", "hardware.pitch_wl=0.6", scenario=QUICK)
    shutil.copy(other / "checkpoint.pt", folder)
    (folder / "report.json").unlink()
    with pytest.raises(InputError, match="trained for another stack"):
        execute("learn", "a", scenario=QUICK)
    (folder / "checkpoint.pt").write_bytes(b"PK")
    with pytest.raises(InputError, match=r"checkpoint\.pt is damaged"):
        load_scheme(folder)


def test_a_users_model_is_checked_and_only_loaded_on_trust(execute, module, tmp_path):
    module("networks", NETWORKS)
    with pytest.raises(InputError, match=r"= \[\d+, 2, 4\].*Got torch.float32 \[\d+, 8\]"):
        execute("learn", "a", *OWN, "learn.model.shape=[8]", scenario=QUICK)
    with pytest.raises(InputError, match=r"loss is nan at iteration 4\. .* kept, from iteration 2"):
        execute("learn", "b", *OWN, "learn.model.fails_at=4", scenario=QUICK)
    assert all(each.isfinite().all() for each in weights(tmp_path / "b").values())
    with pytest.raises(InputError, match=r"learn\.model\.fails_at must be finite"):
        execute("learn", "c", *OWN, "learn.model.fails_at=.inf", scenario=QUICK)
    with pytest.raises(InputError, match=r"trust=\['networks.Dense'\]"):
        load_scheme("b")
    with pytest.warns(UserWarning, match="at iteration 2 of 6"):
        load_scheme("b", trust="networks.Dense")


@pytest.mark.slow
def test_a_models_own_shares_are_trained_and_kept(execute, module):
    module("networks", NETWORKS)
    folder, _ = execute("learn", "a", *OWN, "learn.model.shares=true", scenario=QUICK)
    run, untrained = load_run(folder), weights(execute("learn", "b", *OWN, scenario=QUICK)[0])
    weight, bias = (weights(folder)[f"dense.{name}"][8:] for name in ("weight", "bias"))
    turn = weights(folder)["turn"]
    assert turn.imag > 0.5  # a complex weight stays complex
    logits = 1e4 * torch.view_as_real(turn * run.channels).flatten(1).float() @ weight.T + bias
    torch.testing.assert_close(run.solutions["learned"].power_w.float(), 0.01 * logits.softmax(1))
    assert (bias != untrained["dense.bias"][8:]).all()


@pytest.mark.slow
def test_training_uses_the_configs_bits_and_errors(execute, module):
    module("networks", NETWORKS)
    cases = (
        [],
        ["bits=1"],
        ["bits=1", "learn.quantizer=straight_through"],
        ["errors.phase_std_deg=5"],
    )
    runs = [execute("learn", str(n), *OWN, *keys, scenario=QUICK) for n, keys in enumerate(cases)]
    assert len({weights(folder)["dense.bias"].sum().item() for folder, _ in runs}) == 4
    assert ["5 deg phase error" in output for _, output in runs] == [False] * 3 + [True]


@pytest.mark.slow
@pytest.mark.pictures
def test_the_benchmark_has_the_runs_rates(execute, command, tmp_path):
    folder, _ = execute("learn", "a", "schemes=[joint]", scenario=SHORT)
    execute("learn", "b", "seed=1", scenario=QUICK)
    code, output = command("benchmark", "a", "b")
    assert (code, "differ in the test channels" in output) == (1, True)
    assert command("benchmark", "a", "--out", "c")[0] == 0
    rows = np.genfromtxt(tmp_path / "c" / "benchmark.csv", delimiter=",", names=True)
    means = [each.min_rate.mean() for each in load_run(folder).solutions.values()]
    np.testing.assert_allclose(rows["min_rate"][[0, 2]], means)
    assert (tmp_path / "c" / "benchmark.png").stat().st_size > 10_000


@pytest.mark.slow
def test_two_processes_train_what_one_does_and_resume(execute, module, tmp_path):
    module("networks", NETWORKS)
    keys = *QUICK, *OWN, "learn.batch_size=7"

    def torchrun(*more):
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        launcher = "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"
        line = sys.executable, *launcher, f"--master-port={port}", "-m", "simtorch", "learn"
        line = [*line, *keys, *more, "hydra.run.dir=two"]
        done = subprocess.run(line, capture_output=True, text=True, timeout=300)
        return done.returncode, done.stdout + done.stderr

    one, _ = execute("learn", "one", scenario=keys)
    code, output = torchrun("+learn.model.fails_at=5")  # the count starts again in a new process
    assert code == 1
    assert output.count("Training diverged") == 1
    code, output = torchrun("+learn.model.fails_at=5")
    assert code == 0, output
    assert output.count("Reusing the checkpoint of iteration 4") == output.count("Checkpoint:") == 1
    assert len(list((tmp_path / "two/tensorboard/learned-training").iterdir())) == 2
    torch.testing.assert_close(weights(tmp_path / "two"), weights(one), atol=1e-4, rtol=0)


def test_torchrun_is_for_training_alone(command, monkeypatch):
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "a")
    monkeypatch.setenv("WORLD_SIZE", "2")
    code, output = command("train", *TINY_RUN)
    assert (code, "torchrun is for a single run of simtorch learn" in output) == (1, True)
