"""Networks, the environment and pilots from the commands: scoring, resuming, merging, export."""

import numpy as np
import pytest
import reference
import torch
from reference import results, table
from scenarios import CHANNELS
from scipy.io import loadmat, savemat

import simtorch
from simtorch import InputError
from simtorch.runs.folder import RunFolder

pytestmark = pytest.mark.usefixtures("unrendered", "few_draws")

LINKS = {
    "network": ("mode=network", "network.access_points=3"),
    "environment": ("mode=environment", "N=3"),
    "pilots": ("pilots.slots=1", "pilots.coherence_symbols=10"),
}
SCHEMES = "schemes=[hybrid,equal_random]"


@pytest.fixture(autouse=True)
def _short_references(monkeypatch):
    monkeypatch.setattr("simtorch.solvers.network.STEPS_FOR_REFERENCES", 4)


def arrays(folder):
    found = {path.name: np.load(path) for path in folder.glob("*.npy")}
    for path in [*folder.glob("*.npz"), *folder.glob("solutions/*.npz")]:
        found |= {(path.name, k): v for k, v in np.load(path).items() if k != "seconds"}
    return found


def assert_same_run(folder, other):
    found, expected = arrays(folder), arrays(other)
    assert found.keys() == expected.keys()
    for key, values in found.items():
        np.testing.assert_allclose(values, expected[key], rtol=1e-5, atol=1e-12, err_msg=str(key))


@pytest.mark.slow
@pytest.mark.parametrize("kind", LINKS)
def test_a_killed_run_and_merged_shards_are_the_whole_run(execute, command, monkeypatch, kind):
    keys = *LINKS[kind], SCHEMES, "chunk_size=3"
    whole, _ = execute("train", "whole", *keys)
    store, calls = RunFolder.write_solution, iter(range(99))

    def interrupted(*arguments):
        if next(calls) == 3:
            raise KeyboardInterrupt
        store(*arguments)

    monkeypatch.setattr(RunFolder, "write_solution", interrupted)
    with pytest.raises(KeyboardInterrupt):
        execute("train", "killed", *keys)
    assert_same_run(execute("train", "killed", *keys)[0], whole)
    for shard in "01":
        execute("train", shard, *keys, "shards=2", f"shard={shard}")
    assert command("merge", "0", "1", "--out", "merged")[0] == 0
    assert_same_run(whole.with_name("merged"), whole)


@pytest.mark.slow
@pytest.mark.parametrize("kind", LINKS)
def test_a_run_is_reopened_and_scored_under_errors(execute, kind):
    first, _ = execute("train", "first", *LINKS[kind], SCHEMES)
    second, _ = execute(
        "evaluate", "second", f"run={first}", "schemes=[hybrid,robust]", scenario=()
    )
    kept = {key: values for key, values in arrays(first).items() if "equal" not in key[0]}
    for key, values in kept.items():
        np.testing.assert_allclose(arrays(second)[key], values, rtol=1e-9)
    found = results(second)
    assert 0 < found["robustness"]["hybrid"]["all"] < found["schemes"]["hybrid"]["min_rate"]
    assert ("estimation_error" in found["robustness"]["robust"]) == (kind != "pilots")


def test_a_networks_run_holds_what_numpy_and_a_controller_need(execute, command):
    folder, output = execute("train", "run", *LINKS["network"], "schemes=[hybrid,sum_rate]")
    assert "3 access points: L=2, M=4, K=2, 10 dBm each" in output
    assert "layout.png" in output
    assert results(folder)["references"].keys() == {
        *("full_digital", "no_stack", "full_digital_sum", "no_stack_sum")
    }
    assert command("export", folder)[0] == 0
    mat, run = loadmat(folder / "export/run.mat", simplify_cells=True), simtorch.load_run(folder)
    own = mat["hybrid"]
    expected = reference.network_rates(mat["H"], own["phases"], own["power_w"], own["precoder"])
    np.testing.assert_allclose(own["rates"], expected, rtol=1e-6)
    assert (mat["users_m"].shape, mat["access_points_m"].shape) == ((6, 2, 3), (3, 3))
    assert run.solutions["hybrid"].mode == "network"
    row = table(folder / "export/hybrid_levels.csv")[-3]
    assert [row[key] for key in ("realization", "access_point", "layer")] == ["5", "1", "1"]
    assert int(row["atom_3"]) == own["levels"][5, 1, 1, 3]
    row = table(folder / "export/hybrid_access_points.csv")[-2]
    assert float(row["power_w"]) == pytest.approx(own["power_w"][5, 2, 0])


def test_a_networks_file_and_listed_positions(execute, tmp_path):
    listed = "network.positions_m=[[0,0,9],[9,0,9],[0,9,9]]", "network.access_points=2"
    keys = "mode=network", "schemes=[joint]"
    drawn, _ = execute("train", "drawn", *keys, *listed)
    loaded, _ = execute("train", "loaded", *keys, listed[1], f"channel.file={drawn}/channels.npy")
    assert (
        results(loaded)["schemes"]["joint"]["min_rate"]
        == results(drawn)["schemes"]["joint"]["min_rate"]
    )
    with pytest.raises(InputError, match=r"is not \[B, A=4"):
        execute("train", "other", *keys, f"channel.file={drawn}/channels.npy")


def test_simris_matrices_give_their_own_rates_and_their_damage_is_found(execute, command):
    stack = simtorch.SIMStack(1, 4)
    drawn = simtorch.channels.Environment(antennas=2).sample(stack.geometry, 2, 6, seed=0)
    G, H, D = (each.numpy().astype(complex) for each in drawn)
    savemat("simris.mat", {n: np.moveaxis(v, 0, -1) for n, v in {"H": H, "G": G, "D": D}.items()})
    keys = "mode=environment", "L=1", "channel.file=simris.mat", "schemes=[joint]"
    folder, _ = execute("train", "run", *keys, "channel.source=simris")
    run = simtorch.load_run(folder)
    found = run.solutions["joint"]
    sinr = reference.sinr(D + G * np.exp(1j * found.phases.numpy()) @ H, found.radiated_w)
    np.testing.assert_allclose(found.rates, np.log2(1 + sinr), rtol=1e-6)
    assert list(run.references) == ["direct"]
    assert command("export", folder)[0] == 0
    np.testing.assert_array_equal(loadmat(folder / "export/run.mat")["G"], run.incident)
    (folder / "direct.npy").unlink()
    with pytest.warns(UserWarning, match="no longer give their stored rates"):
        simtorch.load_run(folder)
    with pytest.raises(InputError, match="Set K=2 N=2"):
        execute("train", "other", *keys, "N=3")


def test_a_scheme_gets_the_estimate_and_is_scored_on_the_truth(execute, command, module):
    module(
        "spy",
        """
        SEEN = []
        def scheme(problem):
            SEEN.append(problem.channels / problem.link.snr**0.5)
            return problem.solve("joint", effort=0.1)
        """,
    )
    keys = "schemes=[joint,mine,min_power]", "+solvers.mine._target_=spy.scheme"
    keys += ("solvers.min_power.rate=0.1",)
    folder, output = execute("train", "run", *LINKS["pilots"], *keys)
    run, summary = simtorch.load_run(folder), results(folder)["schemes"]
    estimate = run.pilots.estimate(run.channels, seed=0)
    torch.testing.assert_close(__import__("spy").SEEN[0], estimate.channels, rtol=1e-9, atol=0)
    for name, found in run.solutions.items():
        expected = reference.rates(run.channels, found.phases, found.power_w)
        np.testing.assert_allclose(found.rates, expected, rtol=1e-6)
        assert summary[name]["net_min_rate"] == pytest.approx(0.8 * summary[name]["min_rate"])
    errors = (estimate.channels - run.channels).abs().square().mean((0, 2))
    nmse_db = 10 * np.log10(errors.numpy() / reference.path_gains(2)).max()
    assert summary["joint"]["estimate_nmse_db"] == pytest.approx(nmse_db, abs=1e-3)
    assert summary["min_power"]["spent_dbm"] < 9
    assert output.index("net min rate") < output.index("Jain")
    assert command("export", folder)[0] == 0
    levels = [int(row["atom_0"]) for row in table(folder / "export/pilot_settings.csv")]
    np.testing.assert_allclose(np.multiply(levels, np.pi / 128), run.pilots.phases[0, :, 0])
    assert "net_rate" in table(folder / "export/joint_users.csv")[0]


def test_pilots_for_a_file_do_not_learn_its_channels(execute):
    np.save("h.npy", CHANNELS[:2])
    keys = "channel.file=h.npy", "realizations=2", "schemes=[equal_random]", "pilots.slots=1"
    folder, output = execute("train", "run", *keys)
    assert "assume isotropic fading" in output
    assert results(folder)["schemes"]["equal_random"]["estimate_nmse_db"] > -10


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["network.access_points=3"], "Add mode=network"),
        (["mode=network", "network.access_points=100000"], "from 1 to 256"),
        (["mode=network", "band.subcarriers=2", "band.width_hz=1e8"], "band is not supported"),
        (["mode=environment", "band.subcarriers=2", "band.width_hz=1e8"], "no wideband channels"),
        (["mode=network", "pilots.slots=2"], "not supported with mode=network"),
        (["pilots.slots=100000"], "pilots.slots must be a whole number from 1 to 256"),
        (["pilots.slots=100"], "leaves none of pilots.coherence_symbols=200"),
        (["pilots.slots=1", "pilots.method=ls"], "Use at least 2 slots"),
    ],
)
def test_refusals_leave_nothing_behind(execute, tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        execute("train", "run", *keys)
    assert not any((tmp_path / "run").iterdir())


@pytest.mark.slow
@pytest.mark.pictures
@pytest.mark.parametrize(
    ("name", "swept", "files"),
    [
        ("access_points", "network.access_points=1,3", ["layout.png"]),
        ("environment", "M=4,9", []),
        ("pilots", "pilots.slots=1,2", []),
    ],
)
def test_the_experiments_draw_their_figures(command, tmp_path, name, swept, files):
    keys = "L=1", "K=2", "realizations=3", "effort=0.02", *["M=4"] * (name != "environment")
    code, output = command("train", f"experiment={name}", swept, *keys, "hydra.sweep.dir=s")
    assert (code, "Warning" in output) == (0, False), output
    assert all((tmp_path / "s" / each).stat().st_size > 9999 for each in [f"{name}.png", *files])
