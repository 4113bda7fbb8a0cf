"""The same settings, as people spell them on the command line and in experiment files."""

import numpy as np
import pytest
import torch
import yaml
from reference import TINY_RUN, results

from simtorch.experiments.config.checking import checked
from simtorch.experiments.config.defaults import defaults

pytestmark = pytest.mark.usefixtures("unrendered")

QUICK = (*TINY_RUN, "schemes=[equal_random]")


@pytest.fixture
def experiment(tmp_path):
    (tmp_path / "experiment").mkdir()
    for name in "ab":
        np.save(tmp_path / f"{name}.npy", 1e-4j * np.random.default_rng(0).random((6, 2, 4)))
    return tmp_path / "experiment" / "x.yaml"


@pytest.fixture
def config(command):
    """Return the checked config of a ``train`` command, without running it."""

    def compose(*arguments):
        code, output = command("train", *QUICK, *arguments, "--cfg", "job", "--resolve")
        assert code == 0, output
        return checked(yaml.safe_load(output), "train")

    return compose


def test_none_is_null():
    spelt = {"bits": "None", "N": "none", "channel": defaults()["channel"] | {"file": "None"}}
    assert checked(spelt, "train") == checked({"bits": None}, "train")


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        (
            "channel.file: a.npy\nchannel.conjugate: true",
            "channel.file=a.npy channel.conjugate=true",
        ),
        ("channel: rician\nchannel.k_factor_db: 3", "channel=rician channel.k_factor_db=3"),
        ("atom: table\natom.file: atom.csv\nbits: None", "atom=table atom.file=atom.csv bits=null"),
        ("defaults:\n- paper\n- _self_\natom: formula", "experiment=paper atom=formula"),
        ("solvers: {joint.starts: 2}", "solvers.joint.starts=2"),
    ],
)
def test_an_experiment_file_takes_the_command_lines_keys(config, experiment, text, arguments):
    experiment.write_text(text)
    assert config("--config-dir", ".", "experiment=x") == config(*arguments.split())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("atom: {file: atom.csv}", "'atom: table'"),
        ("channel: {k_factor_db: 3}", "'channel: rician'"),
        ("channel.file: a.npy\nchannel: {file: b.npy}", "twice"),
        ("power_dbm: 10,5", "decimal point"),
    ],
)
def test_an_experiment_file_is_told_the_spelling_that_works(command, experiment, text, message):
    experiment.write_text(text)
    code, output = command("train", "-cd", ".", "experiment=x")
    assert code == 1
    assert message in output


@pytest.mark.parametrize(
    "arguments",
    [
        "hydra.mode=MULTIRUN channel.file=a.npy,b.npy",
        "channel.file=choice(a.npy,b.npy) -m",
        "-m channel.file='a.npy','b.npy'",
        "-cd . experiment=x channel.file=a.npy,b.npy",
    ],
)
def test_sweeps_over_files(command, experiment, tmp_path, arguments):
    experiment.write_text("hydra.mode: MULTIRUN")
    code, output = command("train", *QUICK, *arguments.split(), "hydra.sweep.dir=s")
    assert code == 0, output
    files = {
        results(path.parent)["config"]["channel"]["file"]
        for path in tmp_path.glob("s/*/results.json")
    }
    assert files == {"a.npy", "b.npy"}


def test_a_network_of_ones_own_gets_only_its_own_keys(run, module):
    module(
        "net",
        """
        import torch
        class Fixed(torch.nn.Module):
            def __init__(self, stack, budget_w, noise_w, width=4):
                super().__init__()
                self.phases = torch.nn.Parameter(torch.zeros(2, width))
            def forward(self, channels):
                return self.phases.expand(len(channels), -1, -1)
        """,
    )
    folder, _ = run("learn", "a", *QUICK, "learn.iterations=2", "learn.model._target_=net.Fixed")
    assert torch.load(folder / "checkpoint.pt", weights_only=True)["model"]["phases"].any()
