import json

import numpy as np
import pytest
import torch
from reference import TINY_RUN
from scenarios import CHANNELS

from simtorch import InputError, SIMStack
from simtorch.channels import Rayleigh
from simtorch.experiments.config.checking import checked
from simtorch.learning.training import Data

SHORT = (
    *TINY_RUN,
    "learn.iterations=6",
    "learn.checkpoint_every=2",
    "learn.model.steps=3",
    "learn.batch_size=8",
)


def test_rates_of_a_stack_that_creates_energy_are_marked(command, tmp_path):
    _, output = command("learn", *SHORT, "hardware.thickness_wl=0.4", "hydra.run.dir=a")
    report = json.loads((tmp_path / "a" / "report.json").read_text())
    assert report["creates_energy"]
    assert f"{report['schemes']['learned']['min_rate']:.3f}*" in output


def test_training_resumes_to_the_same_model(command, tmp_path, monkeypatch):
    assert command("learn", *SHORT, "hydra.run.dir=unbroken")[0] == 0
    batch, seen = Data.batch, []

    def interrupted(data, iteration, size):
        seen.append(iteration)
        if seen == [0, 1, 2, 3]:
            raise KeyboardInterrupt
        return batch(data, iteration, size)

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
    data = Data(lambda indices: model.sample(geometry, 2, indices, seed=0), 20, 0)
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


def test_channels_that_cannot_be_kept_apart_are_remarked_on(execute, tmp_path):
    keys = *SHORT, "schemes=[equal_random]", "learn.iterations=1"
    _, output = execute(
        "learn", "a", "channel=line_of_sight", "errors.dead_fraction=0.1", scenario=keys
    )
    assert "6 of the 6 test channels are training channels too" in output
    assert "did not see" not in output
    assert "errors.dead_fraction has no effect" in output
    np.save(tmp_path / "h.npy", np.concatenate([CHANNELS, 2 * CHANNELS]))
    folder, output = execute("learn", "b", "channel.file=h.npy", "realizations=12", scenario=keys)
    assert "do not test the model on a run of that file" in output
    assert len(json.loads((folder / "report.json").read_text())["test_realizations"]) == 2
