"""Sweeps, shards, and processes that are really killed."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf
from reference import TINY_RUN, results, table

from simtorch.experiments import sweep
from simtorch.runs.folder import RunFolder

pytestmark = pytest.mark.usefixtures("unrendered")

TRAIN = [sys.executable, str(Path(__file__).parents[2] / "train.py")]
LONG_RUN = (*TINY_RUN, "realizations=16", "chunk_size=2", "bits=null")


def assert_same_run(first, second):
    np.testing.assert_array_equal(np.load(first / "channels.npy"), np.load(second / "channels.npy"))
    assert results(first)["bounds"] == pytest.approx(results(second)["bounds"])
    for scheme in results(first)["schemes"]:
        for name, key in [("solutions", "phases"), ("solutions", "rates"), ("history", "min_rate")]:
            arrays = (np.load(folder / name / f"{scheme}.npz")[key] for folder in (first, second))
            np.testing.assert_allclose(*arrays, rtol=1e-12)


def stop_once(folder, pattern, how, arguments):
    """Starts train.py, and signals it once a file matches. Returns exit code and output."""
    with (folder / "log.txt").open("w") as log:
        process = subprocess.Popen(
            [*TRAIN, *arguments],
            cwd=folder,
            stdout=log,
            stderr=log,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        try:
            deadline = time.monotonic() + 200
            while (
                not any(folder.glob(pattern))
                and process.poll() is None
                and time.monotonic() < deadline
            ):
                time.sleep(0.005)
            process.send_signal(how)
            return process.wait(100), (folder / "log.txt").read_text()
        finally:
            process.kill()


@pytest.mark.pictures
def test_a_sweep_is_named_by_what_differs_and_gathered_into_pictures(command, tmp_path):
    code, output = command(
        "train", *TINY_RUN, "-m", "L=1,2", "bits=1,null", "schemes=[gp_random]", "hydra.sweep.dir=s"
    )
    names = {path.parent.name for path in tmp_path.glob("s/*/tensorboard")}
    assert code == 0
    assert names == {"L=1,bits=1", "L=1,bits=null", "L=2,bits=1", "L=2,bits=null"}
    points, _, summary = output.partition("== Summary ==")
    assert ("baseline:" in points, summary.count("baseline:")) == (False, 2)
    for name in names:
        rate = results(tmp_path / "s" / name)["schemes"]["gp_random"]["min_rate"]
        cells = [*(part.partition("=")[2] for part in name.split(",")), f"{rate:.3f}"]
        assert cells in [line.split()[:3] for line in summary.splitlines()]
    assert (
        command("gather", "s", "--x", "bits", "--y", "jain", "sum_rate", "--name", "mine")[0] == 0
    )
    for name in ("sweep", "mine"):
        rows = [
            row for row in table(tmp_path / "s" / f"{name}.csv") if row["scheme"] == "gp_random"
        ]
        assert len(rows) == 4
        for row in rows:
            stored = results(tmp_path / "s" / f"L={row['L']},bits={row['bits']}")["schemes"][
                "gp_random"
            ]
            assert float(row["min_rate"]) == pytest.approx(stored["min_rate"])
        assert (tmp_path / "s" / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    code, output = command("train", *TINY_RUN, "-m", "seed=1,2", "hydra.sweep.dir=s")
    assert code == 1
    assert "different configuration" in output


def test_one_failed_point_loses_no_other(command, tmp_path):
    (tmp_path / "in").mkdir()
    for name in ("a", "c"):
        np.save(tmp_path / "in" / f"{name}.npy", 1e-4j * np.random.default_rng(0).random((6, 2, 4)))
    files = "channel.file=in/a.npy,in/b.npy,in/c.npy"
    code, output = command(
        "train", "-m", *TINY_RUN, files, "schemes=[equal_random]", "hydra.run.dir=s"
    )
    assert code == 1
    assert "failed: Cannot read in/b.npy" in output
    assert {row["channel.file"] for row in table(tmp_path / "s" / "sweep.csv")} == {
        "in/a.npy",
        "in/c.npy",
    }


def test_a_sweep_can_grow_but_not_change_its_data(command, tmp_path):
    channels = 1e-4j * np.random.default_rng(0).random((6, 2, 4))
    np.save(tmp_path / "h.npy", channels)
    same = [
        "train",
        "-m",
        *TINY_RUN,
        "channel.file=h.npy",
        "schemes=equal_random",
        "hydra.sweep.dir=s",
    ]
    assert command(*same, "power_dbm=0,10")[0] == command(*same, "power_dbm=20")[0] == 0
    assert {row["power_dbm"] for row in table(tmp_path / "s" / "sweep.csv")} == {"0", "10", "20"}
    np.save(tmp_path / "h.npy", 2 * channels)
    assert "data have changed" in command(*same, "power_dbm=30,40")[1]


def test_merged_shards_equal_one_run(command, tmp_path):
    scenario = (*LONG_RUN, "realizations=6")
    command("train", *scenario, "hydra.run.dir=whole")
    command("train", "-m", *scenario, "shards=3", "shard=0,1,2", "hydra.sweep.dir=parts")
    assert "got [0, 2]" in command("merge", "parts/shard=2", "parts/shard=0", "--out", "merged")[1]
    assert "differ in shards" in command("merge", "parts", "whole", "--out", "merged")[1]
    assert command("merge", "parts", "--out", "merged")[0] == 0
    assert_same_run(tmp_path / "whole", tmp_path / "merged")
    assert results(tmp_path / "whole")["config"] == results(tmp_path / "merged")["config"]


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_parallel_launchers_give_the_serial_result(command, tmp_path, launcher):
    arguments = [
        "-m",
        *TINY_RUN,
        "seed=1,2",
        "schemes=[joint]",
        f"hydra/launcher={launcher}",
        "hydra.sweep.dir=s",
    ]
    code, output = command("train", *arguments)
    assert (code, output.count("== Summary =="), output.count("baseline:")) == (0, 1, 2)
    command("train", *TINY_RUN, "seed=2", "schemes=[joint]", "hydra.run.dir=serial")
    assert_same_run(tmp_path / "serial", tmp_path / "s" / "seed=2")


def test_the_slurm_config_composes(command):
    _, output = command("train", "hydra/launcher=slurm", "--cfg", "hydra", "-p", "hydra.launcher")
    launcher = OmegaConf.create(output)
    assert launcher._target_.endswith("SlurmLauncher")
    assert sweep.threads_for(launcher) == 2


@pytest.mark.parametrize(("jobs", "threads"), [(-1, 1), (2, 4), (3, 2), (16, 1)])
def test_parallel_jobs_share_the_cores(monkeypatch, jobs, threads):
    monkeypatch.setattr("joblib.cpu_count", lambda: 8)
    assert (
        sweep.threads_for(OmegaConf.create({"_target_": "a.joblib.Launcher", "n_jobs": jobs}))
        == threads
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "how", [signal.SIGKILL, pytest.param(signal.SIGINT, marks=pytest.mark.slow)]
)
def test_a_stopped_run_resumes_from_its_last_chunk(command, tmp_path, monkeypatch, how):
    arguments = [*LONG_RUN, "hydra.run.dir=run"]
    code, output = stop_once(tmp_path, "run/chunks/000000004-*/solutions/joint.npz", how, arguments)
    assert code == (130 if how == signal.SIGINT else -how)
    assert "Traceback" not in output
    assert ("repeat the command with hydra.run.dir=" in output) == (how == signal.SIGINT)
    assert not (tmp_path / "run" / "results.json").exists()

    kept = len(list(tmp_path.glob("run/chunks/*/solutions/*.npz")))
    solved, write = [], RunFolder.write_solution
    monkeypatch.setattr(RunFolder, "write_solution", lambda *given: solved.append(write(*given)))
    assert command("train", *arguments)[0] == 0
    assert len(solved) == 16 - kept
    command("train", *LONG_RUN, "hydra.run.dir=unbroken")
    assert_same_run(tmp_path / "run", tmp_path / "unbroken")


@pytest.mark.slow
def test_a_sweep_killed_while_it_writes_a_result_resumes(command, tmp_path):
    arguments = ["-m", *TINY_RUN, "seed=0,1,2", "hydra.sweep.dir=s"]
    assert (
        stop_once(tmp_path, "s/seed=1/channels.npy", signal.SIGKILL, arguments)[0]
        == -signal.SIGKILL
    )
    finished = (tmp_path / "s" / "seed=0" / "results.json").stat().st_mtime_ns
    assert command("train", *arguments)[0] == 0
    assert (tmp_path / "s" / "seed=0" / "results.json").stat().st_mtime_ns == finished
    written = [path for path in tmp_path.glob("s/seed=1/**/events.*") if path.stat().st_size]
    assert sorted(path.parent.name for path in written) == ["gp_gda", "joint", "upper-bound"]
    command("train", *TINY_RUN, "seed=1", "hydra.run.dir=unbroken")
    assert_same_run(tmp_path / "s" / "seed=1", tmp_path / "unbroken")
