"""A colleague's folder runs no code, changes nothing elsewhere, and its text stays text."""

import csv
import errno
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from reference import TINY_RUN, contents, results
from saving import DATA

from simtorch import InputError
from simtorch.runs import writing
from simtorch.runs.export import export
from simtorch.runs.folder import RunFolder

QUICK = (*TINY_RUN, "schemes=[equal_random]")
SCRIPT = Path(sys.executable).with_name("simtorch")


@pytest.fixture
def stored(tmp_path):
    """A copy of a finished run of joint, in the folder a."""
    return shutil.copytree(DATA / "037fa7b" / "table", tmp_path / "a")


@pytest.fixture
def mine(tmp_path):
    """A folder of the user's own, which must not change."""
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "thesis.npz").write_text("years of work")
    before = contents(tmp_path / "mine")
    yield tmp_path / "mine"
    assert contents(tmp_path / "mine") == before


@pytest.mark.parametrize(
    "arguments",
    [
        [SCRIPT, "evaluate", "run=.", "schemes=[gp_random,flat]"],
        pytest.param(
            [
                sys.executable,
                "-m",
                "simtorch",
                "train",
                *TINY_RUN,
                "schemes=[gp_random,flat]",
                "-m",
                "seed=1,2",
                "hydra/launcher=joblib",
            ],
            marks=pytest.mark.slow,
        ),
    ],
    ids=["script", "workers"],
)
def test_only_a_module_that_is_named_is_imported_from_the_working_folder(run, arguments):
    folder, _ = run("train", "theirs", *QUICK)
    (folder / "hydra_plugins").mkdir()
    for name in ("jax", "hydra_plugins/x", "mlx", "tensorflow", "joblib", "cloudpickle", "psutil"):
        (folder / f"{name}.py").write_text(f"open({str(folder / 'sprung')!r}, 'a').write(__name__)")
    (folder / "named.py").write_text("from beside import flat")
    (folder / "beside.py").write_text(
        "def flat(problem): return problem.solution(problem.zero_phases(), problem.equal_shares())"
    )
    done = subprocess.run(
        [*arguments, "+solvers.flat._target_=named.flat"],
        cwd=folder,
        capture_output=True,
        text=True,
    )
    assert not (folder / "sprung").exists(), (folder / "sprung").read_text()
    assert done.returncode == 0, done.stderr


def test_links_in_place_of_files_are_replaced(stored, command, mine):
    (stored / "export").mkdir()
    for name in ("sweep.csv", "sweep.png", "export/run.mat", "export/joint_users.csv"):
        for path in (stored / name, (stored / name).with_name(f".{Path(name).name}.tmp")):
            path.symlink_to(mine / "thesis.npz")
    assert command("gather", "a")[0] == command("export", "a")[0] == 0
    assert "joint" in (stored / "sweep.csv").read_text()


@pytest.mark.parametrize("name", ["solutions", "history", "chunks", "tensorboard", ".lock"])
def test_a_folder_is_not_claimed_through_a_link(stored, mine, name):
    if (stored / name).exists():
        (stored / name).rename(stored / "aside")
    (stored / name).symlink_to(mine / "thesis.npz" if name == ".lock" else mine)
    claim = RunFolder(stored).claim(json.loads((stored / "config.json").read_text()), {})
    with pytest.raises(InputError, match=f"{name} is a link"), claim:
        pass


def test_a_run_is_not_resumed_through_a_link(run, command, mine):
    folder, _ = run("train", "a", *QUICK)
    (folder / "results.json").unlink()
    (folder / "chunks").symlink_to(mine)
    assert "chunks is a link" in command("train", *QUICK, "hydra.run.dir=a")[1]


@pytest.mark.parametrize("name", ["multirun.yaml", "failures", "L=2"])
def test_a_sweep_is_not_resumed_through_a_link(command, tmp_path, mine, name):
    (tmp_path / "s").mkdir()
    (tmp_path / "s" / name).symlink_to(mine / "thesis.npz" if "." in name else mine)
    assert f"{name} is a link" in command("train", "-m", *QUICK, "L=1,2", "hydra.sweep.dir=s")[1]


def test_an_export_does_not_follow_a_link(stored, mine):
    (stored / "export").symlink_to(mine)
    with pytest.raises(InputError, match="is a link"):
        export(stored, None, ["mat", "csv"])


@pytest.mark.parametrize("absolute", [False, True])
def test_a_stored_name_that_is_a_path_is_refused(stored, command, mine, absolute):
    name = str(mine / "thesis") if absolute else "../../mine/thesis"
    for path in (stored / "results.json", stored / "config.json"):
        path.write_text(path.read_text().replace("joint", name))
    for arguments in (["export", "a"], ["merge", "a", "--out", "b"], ["evaluate", "run=a"]):
        code, output = command(*arguments)
        assert code == 1
        assert "letters, digits and underscores" in output


def test_stored_values_stay_text(stored, command, tmp_path):
    values = ["=1+1", "a\nb", "$_$", "@x;-y", r"\$x$"]
    for seed, value in enumerate(values):
        edited = results(shutil.copytree(stored, tmp_path / "s" / f"seed={seed}"))
        edited["config"] |= {"seed": value, "=$_$": value[0] * (seed > 2)}
        (tmp_path / "s" / f"seed={seed}" / "results.json").write_text(json.dumps(edited))
    assert command("gather", "s")[0] == command("gather", "s", "--x", "L")[0] == 0
    header, *rows = csv.reader((tmp_path / "s" / "sweep.csv").read_text().splitlines())
    assert "'=$_$" in header
    assert {row[0] for row in rows} == {"'=1+1", r"a\nb", "$_$", "'@x;'-y", r"\$x$"}


def test_a_file_system_without_flock(run, command, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", unsupported)
    folder, _ = run("train", "a", *QUICK)
    (folder / "results.json").unlink()
    with writing.locked(folder):
        assert f"delete {folder / '.busy'}" in command("train", *QUICK, "hydra.run.dir=a")[1]
    assert results(run("train", "a", *QUICK)[0])["schemes"]
