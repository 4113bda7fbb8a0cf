import csv
import json
import math

import numpy as np
import pytest
from reference import TINY_RUN, contents
from scenarios import CHANNELS
from scipy.io import loadmat

from simtorch.runs.folder import RunFolder


def test_a_folder_is_never_mixed_or_overwritten(run, command, tmp_path):
    np.save(tmp_path / "h.npy", CHANNELS)
    same = [*TINY_RUN, "channel.file=h.npy", "hydra.run.dir=a"]
    folder, _ = run("train", "a", "channel.file=h.npy")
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
def test_a_damaged_run_is_named(run, command, name):
    folder, _ = run("train", "a", "schemes=[joint]")
    (folder / name).write_bytes((folder / name).read_bytes()[:200])
    for arguments in (["evaluate", "run=a"], ["export", "a"]):
        code, output = command(*arguments)
        assert code == 1
        assert f"{name} is damaged" in output


def test_a_newer_format_is_refused(run, command):
    folder, _ = run("train", "a", "schemes=[equal_random]")
    (folder / "results.json").write_text(json.dumps({"format": 2}))
    assert "Upgrade" in command("evaluate", "run=a")[1]


def test_export_gives_the_levels(run, command):
    folder, _ = run("train", "a", "bits=3", "schemes=[joint,gp_gda_continuous]")
    assert command("export", "a")[0] == 0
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
