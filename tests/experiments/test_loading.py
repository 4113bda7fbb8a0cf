"""Run folders and sweeps, opened from Python."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import reference
from matplotlib.figure import Figure
from reference import contents, results, table
from scipy.io import loadmat

import simtorch
from simtorch import InputError, load_dataframe, load_run
from simtorch.experiments.config import schema
from simtorch.experiments.gather import gather
from simtorch.runs.export import export
from simtorch.runs.folder import RunFolder

FORMAT_1 = Path(__file__).parents[1] / "data" / "format1"
MIMO = "mode=mimo", "receive.L=1", "receive.M=9", "effort=0.01"
TWICE = """
    import simtorch

    open("imported", "w").close()

    class Twice(simtorch.nn.MetasurfaceLayer):
        def response(self, phase):
            return super().response(2 * phase)
"""


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(FORMAT_1 / "instantaneous", tmp_path / "old run")


def test_a_run_of_format_1_opens_whole_and_is_only_read(old):
    before, run, report = contents(old), load_run(str(old)), results(old)
    assert list(run.solutions) == ["joint", "gp_gda"]
    assert run.config == report["config"]
    for name, solution in run.solutions.items():
        rates = reference.rates(run.channels, solution.phases, solution.power_w)
        np.testing.assert_allclose(solution.rates, rates)
        assert rates.min(1).mean() == pytest.approx(report["schemes"][name]["min_rate"])
        assert (solution.min_rate < run.bounds["digital"]).all()
        assert f"{rates.min(1).mean():.3f}" in repr(run)
        beams = run.stack.set_phases(solution[1]).beamformer().detach()
        np.testing.assert_allclose(beams, reference.beamformer(solution.phases[1], 2), atol=1e-6)
    assert run.bounds["digital"].mean() == pytest.approx(report["bounds"]["digital"])
    assert contents(old) == before


def test_a_policy_comes_with_its_model():
    run = load_run(FORMAT_1 / "statistical")
    policy, samples = run.solutions["exact"], run.channels.sample(run.stack.geometry, 2, 4000)
    sampled = policy.under_errors(run.stack, samples, simtorch.Errors(), draws=1).min_rate
    assert sampled.mean() == pytest.approx(float(policy.min_rate), rel=0.06)
    assert policy.phases.shape == (2, 4)
    assert run.bounds["paper"] == run.results["bounds"]["paper"]


def test_a_band_and_two_stacks_give_their_rates_again(execute):
    keys = "band.width_hz=6e8", "band.subcarriers=3", "schemes=[joint]"
    band = load_run(execute("train", "a", *keys)[0])
    own = band.solutions["joint"]
    rates = reference.band_rates(band.channels, own.frequencies_hz, own.phases, own.power_w)
    np.testing.assert_allclose(own.rates, rates)

    two = load_run(execute("train", "b", *MIMO)[0])
    own = two.solutions["sum_rate"]
    effective = reference.between_stacks(two.channels, own.phases, own.receive_phases, 2)
    sinr = reference.sinr(effective, own.radiated_w, 10 ** (own.noise_dbm / 10 - 3))
    np.testing.assert_allclose(own.rates, np.log2(1 + sinr), atol=1e-12)
    assert two.receive.set_phases(own.receive_phases[0]).geometry.sizes == (9,)


def test_two_stacks_keep_a_precoder_an_uplink_and_the_power_spent(execute):
    keys = "N=3", "schemes=[min_power,hybrid,uplink]", "solvers.min_power.rate=1e-4", "chunk_size=4"
    folder, output = execute("train", "a", *MIMO, *keys)
    export(folder, None, ["mat", "csv"])
    two, matlab = load_run(folder), loadmat(folder / "export" / "run.mat", simplify_cells=True)
    least, hybrid, uplink = two.solutions.values()
    spent_dbm = 10 * np.log10(least.power_w.sum(1).mean().item()) + 30
    assert spent_dbm < 5
    assert f"{spent_dbm:.2f}" in output.partition("dBm spent")[2]
    assert least.rates.numpy() == pytest.approx(1e-4)
    assert (uplink.uplink, matlab["uplink"]["uplink"], hybrid.uplink) == (True, 1, False)
    np.testing.assert_array_equal(matlab["hybrid"]["precoder"], hybrid.precoder)
    assert len(table(folder / "export" / "hybrid_precoder.csv")) == 6 * 3 * 2
    for name, own in two.solutions.items():
        np.testing.assert_array_equal(matlab[name]["receive_phases"], own.receive_phases[:, 0])


def test_two_stacks_converge_in_their_sum_rate(tmp_path, unrendered):
    folder = shutil.copytree(FORMAT_1.with_name("037fa7b") / "mimo", tmp_path / "a")
    gather(folder, schema.FigureConfig(x="step"))
    two, curve = load_run(folder), np.load(folder / "history" / "sum_rate.npz")["rates"].sum(-1)
    drawn = simtorch.plot.convergence(two, ax=Figure().add_subplot()).lines[0].get_ydata()
    np.testing.assert_allclose(drawn, curve)
    rows = [row for row in table(folder / "sweep.csv") if row["scheme"] == "sum_rate"]
    assert float(rows[-1]["sum_rate"]) == pytest.approx(curve[-1])
    with pytest.raises(InputError, match="two stacks"):
        simtorch.plot.phases(two.receive, two.solutions["sum_rate"])


def test_code_runs_only_if_it_is_named_again(execute, module, tmp_path):
    module("mine", TWICE)
    folder, _ = execute("train", "a", "atom._target_=mine.Twice", "schemes=gp_random")
    (tmp_path / "imported").unlink()
    module("mine", TWICE)
    for trust in (), "mine", ["mine.Other"]:
        with pytest.raises(InputError, match=r"trust=\['mine.Twice'\]"):
            load_run(folder, trust=trust)
    assert len(load_dataframe(folder)) == 5
    assert not (tmp_path / "imported").exists()
    assert type(load_run(folder, trust="mine.Twice").stack.layers[0]).__name__ == "Twice"


@pytest.mark.parametrize("harm", ["missing", "cut short", "pickled", "other content"])
@pytest.mark.parametrize(
    "name",
    ["results.json", "channels.npy", "bounds.npz", "solutions/joint.npz", "history/joint.npz"],
)
def test_a_damaged_file_is_named(old, name, harm):
    path, data = old / name, (old / name).read_bytes()
    path.unlink()
    if harm == "cut short":
        path.write_bytes(data[: len(data) // 2])
    elif harm != "missing":
        value = np.array([{}] if harm == "pickled" else [1.0])
        with path.open("wb") as file:
            if name.endswith("npz"):
                np.savez(file, phases=value, digital=value, min_rate=value)
            else:
                np.save(file, value)
    with pytest.raises(InputError, match=name):
        load_run(old)


def test_a_compressed_file_that_does_not_unpack_is_named(old):
    np.savez_compressed(path := old / "bounds.npz", digital=np.ones(3))
    data = bytearray(path.read_bytes())
    name, extra = np.frombuffer(data, "<u2", 2, offset=26)  # their lengths, in the zip's header
    data[30 + name + extra] = 0xFF  # no kind of block that deflate has
    path.write_bytes(data)
    with pytest.raises(InputError, match=r"bounds\.npz is damaged"):
        load_run(old)


@pytest.mark.parametrize(
    ("folder", "said"), [("sweep", "sweep"), ("unfinished", "resume"), ("none", "none")]
)
def test_what_is_no_finished_run_is_told_apart(folder, said):
    with pytest.raises(InputError, match=said):
        load_run(FORMAT_1 / folder)


def test_a_half_copied_run_is_not_called_fine(execute):
    folder, _ = execute("train", "a", "schemes=gp_random")
    (folder / "solutions" / "gp_random.npz").write_bytes(b"PK")
    assert "gp_random.npz is damaged" in execute("train", "a", "schemes=gp_random")[1]


def test_a_table_keeps_continuous_phases_and_names_what_it_leaves_out(execute, tmp_path):
    (tmp_path / "all").mkdir()
    folder, _ = execute("train", "all/a", "schemes=gp_random", "bits=null")
    shutil.copytree(folder, tmp_path / "all" / "day" / "b")
    with pytest.warns(UserWarning, match="deeper folders, such as .*day.b"):
        assert list(load_dataframe(tmp_path / "all").groupby("bits").groups) == [0]


@pytest.mark.filterwarnings("ignore:.*no digital baselines")
def test_a_sweep_is_one_table():
    sweep = FORMAT_1 / "sweep"
    means, each, steps = (load_dataframe(sweep, per) for per in ("scheme", "realization", "step"))
    assert set(means.query("kind == 'scheme'").scheme) == {"joint", "hybrid"}
    assert set(means.query("kind == 'bound'").scheme) == {"digital"}
    for dbm in 0, 10:
        point, chosen = sweep / f"power_dbm={dbm}", f"power_dbm == {dbm} and scheme == 'joint'"
        stored = np.load(point / "solutions" / "joint.npz")["min_rate"]
        assert means.query(chosen).min_rate.item() == pytest.approx(stored.mean())
        assert means.query(chosen).folder.item() == str(point)
        assert each.query(chosen).min_rate.tolist() == pytest.approx(stored)
        history = np.load(point / "history" / "joint.npz")["min_rate"]
        assert steps.query(chosen).min_rate.iloc[-1] == pytest.approx(history[-1])
    with pytest.raises(InputError, match="realization"):
        load_dataframe(sweep, per="user")


@pytest.mark.filterwarnings("ignore:.*no digital baselines")
def test_each_runs_results_are_read_once(monkeypatch):
    names, read = [], RunFolder.read_json
    monkeypatch.setattr(RunFolder, "read_json", lambda *at: names.append(at[1]) or read(*at))
    load_dataframe(FORMAT_1 / "sweep")
    assert names.count("results.json") == 2
