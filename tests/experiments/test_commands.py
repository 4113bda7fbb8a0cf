"""train, evaluate and export, as a user types them."""

import math
import subprocess
import sys

import numpy as np
import pytest
import reference
from reference import TINY_RUN, results
from scenarios import CHANNELS


def test_stored_solutions_give_the_reported_rates(run):
    folder, output = run("evaluate", "a run é", "chunk_size=4", "bits=3")
    report, channels = results(folder), np.load(folder / "channels.npy")
    assert report["format"] == 1
    assert len(report["schemes"]) == 7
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


@pytest.mark.usefixtures("unrendered", "few_draws")
def test_statistical_table_tells_the_truth_about_the_bound(execute):
    for dbm, verdict in [(-50, "is tight here"), (20, "is not tight here")]:
        folder, output = execute("evaluate", f"at{dbm}", "mode=statistical", f"power_dbm={dbm}")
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


def test_normalised_channels_draw_a_warning(execute, tmp_path):
    np.save(tmp_path / "h.npy", CHANNELS / abs(CHANNELS).mean())
    assert "implausible" in execute("train", "a", "channel.file=h.npy", "schemes=gp_random")[1]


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


@pytest.mark.slow
def test_no_scheme_pays_for_an_import(tmp_path):
    watch = """
import sys
from simtorch.experiments import solving, tools
timed = solving._ChunkSolver.solve
def watched(*arguments):
    before = set(sys.modules)
    result = timed(*arguments)
    print("imported", sorted(set(sys.modules) - before))
    return result
solving._ChunkSolver.solve = watched
tools.main()
"""
    arguments = [sys.executable, "-c", watch, "train", *TINY_RUN, "schemes=[joint,gp_random]"]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.count("imported []") == 2, done.stdout
