import json

import torch
from reference import TINY_RUN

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
