"""train, evaluate and export, as a user types them."""

import csv
import json
import math

import numpy as np
import pytest
import reference
from reference import TINY_RUN, contents, results
from scipy.io import loadmat
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from simtorch import SIMStack
from simtorch.channels import Rayleigh
from simtorch.experiments.folder import RunFolder

CHANNELS = Rayleigh().sample(SIMStack(2, 4).geometry, 2, 6, seed=5).numpy()


def test_stored_solutions_give_the_reported_rates(run):
    folder, output = run("evaluate", "a run é", "chunk_size=4", "bits=3")
    report, channels = results(folder), np.load(folder / "channels.npy")
    assert report["format"] == 1
    assert len(report["schemes"]) == 6
    for name, figures in report["schemes"].items():
        solution = np.load(folder / "solutions" / f"{name}.npz")
        rates = reference.rates(channels, solution["phases"], solution["power_w"])
        assert figures["min_rate"] == pytest.approx(rates.min(1).mean())
        assert figures["sum_rate"] == pytest.approx(rates.sum(1).mean())
        assert figures["min_rate_ci95"] == pytest.approx(
            2.5706 * rates.min(1).std(ddof=1) / 6**0.5, rel=1e-4
        )
        assert figures["min_rate"] < report["bounds"]["digital"]
        assert figures["bits"] == (None if name == "gp_gda_continuous" else 3)
        assert f"{figures['min_rate']:.3f}" in output
    assert "tensorboard --logdir 'a run é'" in output
    assert "100%" in output
    assert (folder / "comparison.png").read_bytes().startswith(b"\x89PNG")
    assert not (folder / "chunks").exists()


@pytest.mark.parametrize(
    ("mode", "scheme", "tags"),
    [
        (
            "instantaneous",
            "gp_gda",
            ["rate/user_2", "lambda/user_1", "step_size/phases", "step_size/lambda"],
        ),
        ("statistical", "gp_gd", ["convergence/noise_times_zeta", "convergence/upper_bound"]),
    ],
)
def test_tensorboard_has_curves_maps_and_hyperparameters(run, mode, scheme, tags):
    folder, _ = run("train", "a", f"mode={mode}", "bits=null")
    events = EventAccumulator(str(folder / "tensorboard" / scheme)).Reload()
    assert all(len(events.Scalars(tag)) == 5 for tag in [*tags, "convergence/min_rate"])
    assert events.Scalars("final/min_rate")[0].value == pytest.approx(
        results(folder)["schemes"][scheme]["min_rate"]
    )
    assert events.Images("phases")[0].width > 100
    assert events.PluginTagToContent("hparams")


def test_statistical_table_tells_the_truth_about_the_bound(run):
    for dbm, verdict in [(-50, "is tight here"), (20, "is not tight here")]:
        folder, output = run("evaluate", f"at{dbm}", "mode=statistical", f"power_dbm={dbm}")
        report = results(folder)
        assert report["config"]["bits"] == 3
        assert report["schemes"]["gp_gd"]["min_rate"] < report["schemes"]["gp_gd"]["upper_bound"]
        assert verdict in output
        assert f"time_division  {report['references']['time_division']:.1f}"[:14] in output


def test_a_channel_file_with_a_blocked_user(run, tmp_path):
    channels = CHANNELS.copy()
    channels[2, 0] = 0
    np.save(tmp_path / "Süd (1), neu.npy", channels.transpose(1, 2, 0))
    folder, output = run("train", "a", "channel.file=Süd (1), neu.npy", "realizations=null")
    np.testing.assert_array_equal(np.load(folder / "channels.npy"), channels)
    snr_db = 10 * math.log10(
        (abs(channels) ** 2).sum(-1).mean() * reference.BUDGET_W / reference.NOISE_W
    )
    assert "[2, 4, 6]" in output
    assert f"{snr_db:.1f} dB" in output
    assert "Blocked users (all-zero channels): 1" in output
    assert "implausible" not in output
    for name, figures in results(folder)["schemes"].items():
        rates = np.load(folder / "solutions" / f"{name}.npz")["rates"]
        assert rates[2, 0] == figures["failed"] == 0 < rates[2, 1]
        assert figures["min_rate"] == pytest.approx(rates.min(1).mean())


def test_normalised_channels_draw_a_warning(run, tmp_path):
    np.save(tmp_path / "h.npy", CHANNELS / abs(CHANNELS).mean())
    assert "implausible" in run("train", "a", "channel.file=h.npy", "schemes=gp_random")[1]


@pytest.mark.parametrize(
    "arguments",
    [
        ["channel=rician", "channel.k_factor_db=3", "atom=formula", "hardware.loss_db=[1,2]"],
        ["channel=line_of_sight", "channel.region_m=[[-1,1],[-1,1],[2,3]]", "precision=double"],
        [
            "hardware.shape=[[3,3],[1,4]]",
            "hardware.gaps_wl=[1,2]",
            "N=3",
            "solvers.joint.weights=[1,2]",
        ],
        ["atom=table", "atom.file=atom.csv", "schemes=[sum_rate,maximize,exhaustive]"],
        ["mode=statistical", "channel=local_scattering", "channel.azimuth_deg=[-30,30]"],
        ["mode=statistical", "channel=gaussian", "channel.covariance=r.npy"],
        ["mode=statistical", "channel.file=h.npy"],
    ],
)
def test_configured_scenarios_can_be_evaluated_later(run, tmp_path, arguments):
    (tmp_path / "atom.csv").write_text("0,-1\n120,-3\n240,-0.5\n")
    np.save(tmp_path / "r.npy", 1e-8 * np.eye(4))
    np.save(tmp_path / "h.npy", CHANNELS)
    first, _ = run("train", "first", *arguments)
    for name in ("atom.csv", "h.npy"):
        (tmp_path / name).unlink()
    no_errors = [
        "errors.phase_std_deg=0",
        "errors.dead_fraction=0",
        "errors.estimation_nmse_db=-300",
    ]
    schemes = results(first)["schemes"]
    second, _ = run(
        "evaluate", "second", "run=first", f"schemes=[{','.join(schemes)}]", *no_errors, scenario=[]
    )
    assert results(second)["schemes"] == schemes
    for name, figures in schemes.items():
        assert results(second)["robustness"][name]["all"] == pytest.approx(
            figures["min_rate"], rel=1e-4
        )


def test_evaluating_a_run_adds_benchmarks_and_leaves_it_alone(run, command):
    first, _ = run("train", "first", "seed=3")
    before = contents(first)
    second, output = run("evaluate", "second", "run=first", "errors.dead_fraction=1", scenario=[])
    direct, _ = run("evaluate", "direct", "seed=3")
    assert contents(first) == before
    for name, figures in results(direct)["schemes"].items():
        assert results(second)["schemes"][name]["min_rate"] == pytest.approx(figures["min_rate"])
        assert results(second)["robustness"][name]["dead_atoms"] == 0
    assert "5 deg phase error" in output
    assert "are for L=2, not 3" in command("evaluate", "run=first", "L=3")[1]
    assert "joint.effort=0.05, not 8" in command("evaluate", "run=first", "effort=8")[1]


def test_errors_have_the_stated_size(run):
    first, _ = run("train", "first", "schemes=[joint]", "realizations=400")
    errors = ["errors.phase_std_deg=20", "errors.estimation_nmse_db=-10"]
    second, _ = run("evaluate", "second", "run=first", "schemes=[joint]", *errors, scenario=[])
    solution, rng = np.load(first / "solutions" / "joint.npz"), np.random.default_rng(0)
    H, phases, power = (
        a.repeat(4, 0)
        for a in (np.load(first / "channels.npy"), solution["phases"], solution["power_w"])
    )
    white = (
        rng.standard_normal((*H.shape, 2))
        @ [1, 1j]
        * np.sqrt((abs(H) ** 2).mean(-1, keepdims=True) / 2)
    )
    expected = {
        "phase_errors": reference.rates(
            H, phases + np.radians(20) * rng.standard_normal(phases.shape), power
        ),
        "estimation_error": reference.rates(0.9**0.5 * H + 0.1**0.5 * white, phases, power),
    }
    for kind, rates in expected.items():
        assert results(second)["robustness"]["joint"][kind] == pytest.approx(
            rates.min(1).mean(), rel=0.06
        )


def test_ones_own_scheme_and_channel_model(run, command, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "mine.py").write_text(
        "import simtorch\n"
        "def flat(problem, phase):\n"
        "    return problem.solution(problem.zero_phases() + phase, problem.equal_shares())\n"
        "class Twice(simtorch.nn.MetasurfaceLayer):\n"
        "    def response(self, phase):\n"
        "        return super().response(2 * phase)\n"
        "class White(simtorch.channels.ChannelModel):\n"
        "    def draw(self, geometry, users, draws):\n"
        "        return 1e-4 * draws.normal('white', users, geometry.sizes[-1])\n"
    )
    folder, _ = run(
        "train",
        "a",
        "schemes=[flat]",
        "+solvers.flat={_target_:mine.flat,phase:3.1}",
        "bits=1",
        "atom._target_=mine.Twice",
        "channel=custom",
        "channel._target_=mine.White",
    )
    np.testing.assert_allclose(np.load(folder / "solutions" / "flat.npz")["phases"], math.pi)
    assert abs(np.load(folder / "channels.npy")).mean() == pytest.approx(0.886e-4, rel=0.2)
    assert "never runs code" in command("evaluate", "run=a")[1]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_config_files_saved_on_windows(run, tmp_path, encoding):
    (tmp_path / "mine" / "experiment").mkdir(parents=True)
    text = "# @package _global_\r\n# für Süd\r\npower_dbm: 23\r\nschemes: [equal_random]\r\n"
    (tmp_path / "mine" / "experiment" / "loud.yaml").write_bytes(text.encode(encoding))
    folder, _ = run("train", "a", "experiment=loud", scenario=["--config-dir", "mine"])
    assert results(folder)["config"]["power_dbm"] == 23


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("powr_dbm=3", "Did you mean 'power_dbm'"),
        ("+bitz=3", "Did you mean 'bits'"),
        ("+hardware.pich_wl=1", "Did you mean 'pitch_wl'"),
        ("channel.fle=x", "Did you mean 'channel.file'"),
        ("channel=rican", "Did you mean 'rician'"),
        ("schemes=[gp_gda,jiont]", "Did you mean 'joint'"),
        ("schemes=[]", "list of names"),
        ("mode=statistic", "Did you mean 'statistical'"),
        ("mode=statistical schemes=[joint]", "mode=instantaneous"),
        ("L=0", "from 1 to 64"),
        ("L=two", "whole number"),
        ("L=1,2", "Add -m"),
        ("L", "Cannot parse"),
        ("power_dbm=10,5", "takes a point: power_dbm=10.5"),
        ("hardware.frequency_hz=28", "in hertz"),
        ("atom.file=x.csv", "belongs to atom=table"),
        ("+atom.file=x.csv", "belongs to atom=table"),
        ("atom.steepness=2", "belongs to atom=formula"),
        ("channel.k_factor_db=3", "belongs to channel=rician"),
        ("+channel.spread_deg=3", "belongs to channel=local_scattering"),
        ("channel.file=h.npy K=2 M=4 channel.index=1", "Mark it I"),
        ("M=35", "shape=[5,7]"),
        ("M=40000", "16384"),
        ("K=5 N=4", "N=4"),
        ("K=65", "from 1 to 64"),
        ("bits=0", "from 1 to 16"),
        ("power_dbm=nan", "finite"),
        ("precision=half", "single"),
        ("device=cuda:99", "device=cpu"),
        ("atom=table", "atom.file"),
        ("channel.file=absent.npy", "no such file"),
        ("channel.file=h.npy", "K=2 and M=4"),
        ("channel.file=h.npy K=2 M=4 realizations=7", "only 6"),
        ("schemes=[gp_gda,exhaustive]", "would not finish"),
        ("mode=statistical schemes=[gp_gd,exhaustive]", "would not finish"),
        ("schemes=[gp_gda,joint] solvers.joint.weights=[1,2]", "each user"),
        ("solvers.gp_gda.steps=0", "steps"),
        ("solvers.joint=3", "is a section"),
        ("+solvers.jiont.effort=3", "Did you mean 'joint'"),
        ("channel.conjugate=true", "no effect"),
        ("channel.file=h.npy channel.reference_gain_db=-60", "no effect"),
        ("-m L=1,2 figure.y=[minrate]", "Did you mean 'min_rate'"),
        ("L=40", "precision=double"),
        ("realizations=1000000000000", "disk"),
        ("realizations=1000000000000 chunk_size=1000000000000", "memory"),
        ("run=absent", "no run folder"),
        ("hydra.run.dir=h.npy/inside", "h.npy"),
    ],
)
def test_bad_input_gets_one_message_before_any_work(command, tmp_path, arguments, message):
    np.save(tmp_path / "h.npy", CHANNELS)
    code, output = command("evaluate", *arguments.split())
    assert code == 1
    assert output.count("Error") == 1
    assert message in output.partition("Error: ")[2]
    assert "%|" not in output
    assert list(contents(tmp_path)) == [tmp_path / "h.npy"]


def test_a_folder_is_never_mixed_or_overwritten(run, command, tmp_path):
    np.save(tmp_path / "h.npy", CHANNELS)
    same = [*TINY_RUN, "channel.file=h.npy", "hydra.run.dir=a"]
    folder, _ = run("train", "a", "channel.file=h.npy")
    before = contents(folder)
    assert command("train", *same)[0] == 0
    assert "seed is 0 there and 1 here" in command("train", *same, "seed=1")[1]
    assert "different configuration" in command("train", "-m", *same, "seed=1,2")[1]
    with RunFolder(folder).claim(json.loads((folder / "config.json").read_text())):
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
