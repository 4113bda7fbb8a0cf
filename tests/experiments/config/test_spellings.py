"""The same settings, as people spell them on the command line and in experiment files."""

import numpy as np
import pytest
import torch
from reference import TINY_RUN, results

QUICK = (*TINY_RUN, "schemes=[equal_random]")


@pytest.fixture
def experiment(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "atom.csv").write_text("deg,dB\n0,-1\n120,-3\n240,-0.5\n")
    for name in "ab":
        np.save(tmp_path / f"{name}.npy", 1e-4j * np.random.default_rng(0).random((6, 2, 4)))
    return tmp_path / "experiment" / "x.yaml"


def test_none_is_null(run):
    spelt, _ = run("train", "a", *QUICK, "bits=None", "N=none", "channel.file=None")
    assert results(spelt)["config"] == results(run("train", "b", *QUICK, "bits=null")[0])["config"]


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
def test_an_experiment_file_takes_the_command_lines_keys(run, experiment, text, arguments):
    experiment.write_text(text)
    from_file, _ = run("train", "a", *QUICK, "--config-dir", ".", "experiment=x")
    typed, _ = run("train", "b", *QUICK, *arguments.split())
    assert results(from_file)["config"] == results(typed)["config"]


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
