import csv
import json
import math
import shutil

import numpy as np
import pytest
from reference import TINY_RUN, contents
from saving import DATA
from scenarios import CHANNELS
from scipy.io import loadmat

from simtorch import InputError
from simtorch.runs.export import export
from simtorch.runs.folder import RunFolder, mean_history
from simtorch.runs.writing import write_json


@pytest.fixture
def stored(tmp_path):
    """A copy of a finished run of joint, in the folder a."""
    return shutil.copytree(DATA / "037fa7b" / "table", tmp_path / "a")


def test_a_folder_is_never_mixed_or_overwritten(run, command, tmp_path):
    np.save(tmp_path / "h.npy", CHANNELS)
    same = [*TINY_RUN, "channel.file=h.npy", "schemes=gp_random", "hydra.run.dir=a"]
    folder, _ = run("train", "a", "channel.file=h.npy", "schemes=gp_random")
    before = contents(folder)
    assert command("train", *same)[0] == 0
    assert "seed is 0 there and 1 here" in command("train", *same, "seed=1")[1]
    assert "different configuration" in command("train", "-m", *same, "seed=1,2")[1]
    with RunFolder(folder).claim(json.loads((folder / "config.json").read_text()), {}):
        assert "Another process" in command("train", *same)[1]
    np.save(tmp_path / "h.npy", 2 * CHANNELS)
    assert "data have changed" in command("train", *same)[1]
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["results.json", "channels.npy", "solutions/joint.npz"])
def test_a_damaged_run_is_named(stored, command, name):
    (stored / name).write_bytes((stored / name).read_bytes()[:200])
    for arguments in (["evaluate", "run=a"], ["export", "a"]):
        code, output = command(*arguments)
        assert code == 1
        assert f"{name} is damaged" in output


def test_a_newer_format_is_refused(stored):
    (stored / "results.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(InputError, match="Upgrade"):
        RunFolder(stored).results()


def test_results_are_read_again_once_they_change(stored):
    folder = RunFolder(stored)
    write_json(stored / "results.json", folder.results() | {"engines": {"joint": "other"}})
    assert folder.results()["engines"] == {"joint": "other"}


def test_export_gives_the_levels(execute):
    folder, _ = execute("train", "a", "bits=3", "schemes=[joint,gp_gda_continuous]")
    export(folder, None, ["mat", "csv"])
    stored, mat = (
        np.load(folder / "solutions" / "joint.npz"),
        loadmat(folder / "export" / "run.mat", simplify_cells=True),
    )
    # MATLAB would round 2*pi*levels/2^bits to an integer type.
    assert mat["joint"]["levels"].dtype == mat["joint"]["status"].dtype == float
    np.testing.assert_allclose(mat["joint"]["radiated_w"], stored["power_w"] * 10**0.5)
    np.testing.assert_allclose(mat["joint"]["levels"] * math.tau / 8, stored["phases"])
    np.testing.assert_array_equal(mat["H"], np.load(folder / "channels.npy"))
    levels = np.loadtxt(folder / "export" / "joint_levels.csv", int, delimiter=",", skiprows=1)
    np.testing.assert_array_equal(levels[:, 2:].reshape(6, 2, 4), mat["joint"]["levels"])
    users = csv.DictReader((folder / "export" / "joint_users.csv").read_text().splitlines())
    assert [float(row["power_w"]) for row in users] == stored["power_w"].ravel().tolist()
    assert (folder / "export" / "gp_gda_continuous_phases.csv").exists()


def test_curves_of_other_lengths_are_matched_by_the_share_done():
    short = {"step": np.array([0, 5, 10]), "rates": np.array([[0, 0], [1, 2], [2, 4.0]])}
    long = {"step": np.array([0, 40]), "rates": np.array([[4, 4], [6, 8.0]])}
    mean = mean_history([short, long], [3, 1])
    np.testing.assert_array_equal(mean["step"], short["step"])
    np.testing.assert_allclose(mean["rates"], [[1, 1], [2, 3], [3, 5]])
